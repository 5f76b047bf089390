"""Names for the rows of a problem."""

from collections.abc import Mapping, Sequence

import numpy as np

from degenjax._certify._point import Point
from degenjax._support._display import checked_names, entry_names

Names = Mapping[str, Sequence[str]]


class Labels:
    """The name of every row and pair of a point, by the user's `names` or else by index."""

    def __init__(self, point: Point, names: Names | None) -> None:
        traced = point.form.traced
        shapes = {"eq": traced.eq, "ineq": traced.ineq, "pairs": traced.g, "x": traced.variables}
        given = checked_names(names, {kind: value.size for kind, value in shapes.items()})

        def listed(kind: str, role: str) -> list[str]:
            if kind not in given:
                return entry_names(role, shapes[kind].unflatten(np.empty(shapes[kind].size)))
            return [str(name) if role == kind else f"{role}({name})" for name in given[kind]]

        layout = traced.layout.boxes
        entries = layout.origins.g
        g, h, pairs = (listed("pairs", role) for role in ("G", "H", "pairs"))
        lower, upper = listed("x", "lower"), listed("x", "upper")
        self.pairs = [pairs[i] for i in entries]
        self.rows = [
            *listed("eq", "eq"),
            *(h[i] for i in layout.free),
            *listed("ineq", "ineq"),
            *(g[i] for i in entries),
            *(h[i] for i in entries),
            *(lower[i] for i in point.has_lower),
            *(upper[i] for i in point.has_upper),
        ]
        # A two-sided entry has two rows for H, and H is zero only if both are.
        first = entries.size - 2 * layout.two_sided.size + np.arange(layout.two_sided.size)
        self._twins = point.pairs[np.stack([first, first + first.size], axis=1), 1]

    def active(self, index: np.ndarray) -> tuple[str, ...]:
        """The user's constraints that are active if these rows are."""
        whole = np.isin(self._twins, index).all(axis=1)
        hidden = np.append(self._twins[~whole, 0], self._twins[:, 1])
        return tuple(self.rows[i] for i in np.setdiff1d(index, hidden))
