"""Names the rows and the variables that keep a point from being a solution, and a likely cause."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from degenjax._support._display import cone_names, entry_names
from degenjax._support._pytree import Record, static

_SHOWN = 3
_ROW_ROUNDINGS = 8
_CLEAR = 1e-3  # A relative error above this is more than a want of accuracy.
_FAR = 1e10

CONFLICT = (
    "The constraints may conflict. `diagnose` names those that cannot hold together, and the "
    "least shifts that would mend them."
)
RAY = "The variables seem to run off along a ray. `diagnose` checks that, and gives its direction."
KINK = (
    "Slopes that will not balance are typical of a kink, as of abs, max or a norm at zero. Restate "
    "abs(u) as a variable t with -t <= u <= t, and norm(u) <= t as (t, u) in `cones`. "
    "`diagnose` finds kinks."
)


class Evidence(Record):
    """What a solve knew at its end, as flat vectors of the standard form.

    They are ranked only when they are printed, so a solve compiles next to nothing for them.

    Attributes:
        rows: The values `[eq; ineq; −G; −H]`.
        slopes: The gradient of the Lagrangian.
        outside: How far each variable is outside its bounds, or None if there are none.
        x_sizes: The typical sizes of the variables; likewise `row_sizes` and `objective_size`.
        boxes: The user's entries behind the equations and the pairs that stand for a `Box`.
    """

    rows: Array
    slopes: Array
    outside: Array | None
    x_sizes: Array
    row_sizes: Array
    objective_size: Array
    tol: Array
    boxes: tuple[tuple[int, ...], tuple[int, ...]] | None = static()


def faults(
    evidence: Evidence, multipliers: Any, names: Mapping[str, Sequence[str]] | None = None
) -> dict[str, str]:
    """The worst violations and the worst slopes of one solution, as text under their topics.

    Both are shown in the user's units. Slopes are ranked relative to the typical sizes.

    Args:
        evidence: That of the solution.
        multipliers: Its `Multipliers`, which have the shapes of the user's pytrees.
        names: As for `certify`, with every key.
    """
    names = names or _default_names(multipliers)
    with np.errstate(all="ignore"):
        slopes, errors = np.asarray(evidence.slopes), _slope_errors(evidence)[: len(names["x"])]
        wrong = np.flatnonzero(~(errors <= float(evidence.tol))).tolist()
        found = {
            "violated": _worst([(name, v, abs(v)) for name, v, _ in _violations(evidence, names)]),
            "unbalanced": _worst([(names["x"][i], slopes[i], errors[i]) for i in wrong]),
        }
    return {topic: text for topic, text in found.items() if text}


def farthest(x: Any, names: Mapping[str, Sequence[str]] | None = None) -> str:
    """The variables of the largest magnitude, as text."""
    values = _flat(x)
    labels = names["x"] if names else entry_names("x", x)
    far = np.flatnonzero(np.abs(values) >= _CLEAR * np.abs(values).max())
    return _worst([(labels[i], values[i], abs(values[i])) for i in far.tolist()])


def likely_cause(evidence: Evidence, x: Any, objective: float, multipliers: Any) -> str | None:
    """`CONFLICT`, `RAY` or `KINK`, whichever fits a point at which a long run got stuck."""
    with np.errstate(all="ignore"):
        if np.abs(_flat(x)).max() > _FAR and objective < -_CLEAR * _FAR:
            return RAY
        violations = _violations(evidence, _default_names(multipliers))
        if any(max(abs(value), share) > _CLEAR for _, value, share in violations):
            return CONFLICT
        return KINK if _slope_errors(evidence).max() > _CLEAR else None


def _flat(x: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(x)]).astype(float)


def _default_names(multipliers: Any) -> dict[str, list[str]]:
    fields = {"x": "lower", "eq": "eq", "ineq": "ineq", "pairs": "h"}
    names = {kind: entry_names(kind, getattr(multipliers, of)) for kind, of in fields.items()}
    return names | {"cones": cone_names(multipliers.cones)}


def _slope_errors(evidence: Evidence) -> np.ndarray:
    sizes = np.asarray(evidence.x_sizes, float) / float(evidence.objective_size)
    return np.abs(np.asarray(evidence.slopes, float)) * sizes


def _violations(
    evidence: Evidence, names: Mapping[str, Sequence[str]]
) -> Iterator[tuple[str, float, float]]:
    """The name, the value and the relative size of each."""
    rows, sizes = np.asarray(evidence.rows, float), np.asarray(evidence.row_sizes, float)
    tol, eps = float(evidence.tol), np.finfo(evidence.rows.dtype).eps
    allowed = np.maximum(tol * np.minimum(1, sizes), _ROW_ROUNDINGS * eps * sizes)
    free, paired = evidence.boxes or ((), range(len(names["pairs"])))
    labels = [*names["eq"], *(names["pairs"][i] for i in free)]
    equations = len(labels)
    labels += [*names["ineq"], *names.get("cones", ()), *(names["pairs"][i] for i in paired)]

    # A pair is judged by its smaller side, min(G, H).
    index, first = np.arange(len(labels)), len(labels) - len(paired)
    g, h = (rows / allowed)[first:].reshape(2, len(paired))
    index[first:] += len(paired) * ((h > g) | np.isnan(h))
    values = rows[index]
    values[equations:first] = np.maximum(values[equations:first], 0)
    values[first:] *= -1
    for i in np.flatnonzero(~(np.abs(values) <= allowed[index])).tolist():
        yield labels[i], values[i], abs(values[i]) / sizes[index[i]]
    if evidence.outside is not None:
        outside, sizes = np.asarray(evidence.outside, float), np.asarray(evidence.x_sizes, float)
        for i in np.flatnonzero(outside > tol * np.minimum(1, sizes)).tolist():
            yield f"bounds of {names['x'][i]}", outside[i], outside[i] / sizes[i]


def _worst(entries: list[tuple[str, float, float]]) -> str:
    """NaN is worst of all. A name that comes twice keeps its worse entry.

    One long array could fill the list, so the worst entries of a few other arrays follow it.
    """
    ranks = np.nan_to_num([rank for *_, rank in entries], nan=np.inf, posinf=np.inf)
    values: dict[str, float] = {}
    for i in np.argsort(-ranks, kind="stable"):
        values.setdefault(*entries[i][:2])
    shown, leaders = list(values)[:_SHOWN], dict[str, str]()
    for name in values:
        leaders.setdefault(name.rpartition("[")[0] or name, name)
    others = [name for name in leaders.values() if name not in shown][:_SHOWN]
    text, more = (", ".join(f"{n}: {values[n]:.1e}" for n in part) for part in (shown, others))
    if rest := len(values) - len(shown):
        text += f" and {rest} more" + (f", such as {more}" if more else "")
    return text
