"""What the user calls the variables, the constraints and the pairs of a `Site`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from degenjax._support._display import checked_names, entry_names

_GROUPS_SHOWN = 12
_SPELLED_OUT = 3


class Names:
    """The names of `certify`: those given, or else each entry as it is indexed in Python.

    Attributes:
        x: Those of the user's own variables, which come before any auxiliary ones.
        rows: One for each constraint. Both rows for a side of a two-sided pair have the same.
    """

    def __init__(self, form: Any, given: Mapping[str, Sequence[str]] | None) -> None:
        traced, layout = form.traced, form.traced.layout.boxes
        shapes = {"eq": traced.eq, "ineq": traced.ineq, "pairs": traced.g, "x": traced.variables}
        known = checked_names(given, {kind: shape.size for kind, shape in shapes.items()})

        def listed(kind: str, role: str) -> list[str]:
            if kind not in known:
                return entry_names(role, shapes[kind].unflatten(np.empty(shapes[kind].size)))
            return [str(name) if role == kind else f"{role}({name})" for name in known[kind]]

        entries = layout.origins.g
        g, h, pairs = (listed("pairs", role) for role in ("G", "H", "pairs"))
        auxiliary = [pairs[i] for i in layout.two_sided]
        self.x, self.pairs = listed("x", "x"), [pairs[i] for i in entries]
        self.rows = [
            *listed("eq", "eq"),
            *(h[i] for i in layout.free),
            *listed("ineq", "ineq"),
            *(side[i] for side in (g, h) for i in entries),
            *(name for side in ("lower", "upper") for name in listed("x", side) + auxiliary),
        ]

    def of_rows(self, marked: np.ndarray) -> list[str]:
        return _marked(self.rows, marked)

    def of_pairs(self, marked: np.ndarray) -> list[str]:
        return _marked(self.pairs, marked)

    def of_variables(self, marked: np.ndarray) -> list[str]:
        return _marked(self.x, marked[: len(self.x)])


def _marked(names: Sequence[str], marked: np.ndarray) -> list[str]:
    return list(dict.fromkeys(names[i] for i in np.flatnonzero(marked).tolist()))


def listing(names: Iterable[str]) -> str:
    """Many entries of one array are counted. Lone ones come first, since they say the most."""
    groups = defaultdict(list)
    for name in names:
        stem, bracket, rest = name.rpartition("[")
        groups[f"{stem}[...]{rest.partition(']')[2]}" if bracket else name].append(name)
    parts: list[tuple[str, int]] = []
    for stem, group in sorted(groups.items(), key=lambda item: len(item[1]) > _SPELLED_OUT):
        few = len(group) <= _SPELLED_OUT
        parts += [(name, 1) for name in group] if few else [(f"{len(group)} of {stem}", len(group))]
    rest_count = sum(count for _, count in parts[_GROUPS_SHOWN:])
    shown = ", ".join(text for text, _ in parts[:_GROUPS_SHOWN])
    return shown + (f" and {rest_count} more" if rest_count else "")


def largest(names: Sequence[str], values: np.ndarray, shown: int = 4) -> str:
    """The entries of the largest magnitude, with their values."""
    order = np.argsort(-np.abs(values), kind="stable")[: np.count_nonzero(values)]
    text = ", ".join(f"{names[i]}: {values[i]:.4g}" for i in order[:shown])
    return text + (f" and {order.size - shown} more" if order.size > shown else "")
