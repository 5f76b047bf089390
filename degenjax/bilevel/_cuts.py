"""Cuts that exclude the KKT points of the lower problem which another point beats.

A rival x' that is feasible at u shows that a global minimizer x has f(x, u) <= f(x', u). So that
this stays true where the feasible set moves with u, x' is carried along with the bounds, and the
rows c enter as in an augmented Lagrangian:

    f(x, u) <= f(x', u) + y'·c(x', u) + Σ w·e².

Here y' are the rival's multipliers, and e is c(x', u) for the rows that hold it and the violation
of the others. By the envelope theorem the right side touches the rival's value as a function of u.
The weights w keep it above the least value of f at every u where that is known.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._model._inputs import flatten
from degenjax._problem import Problem, groups
from degenjax.bilevel._candidates import Candidates
from degenjax.bilevel._check import margin
from degenjax.bilevel._lower import LowerLevel, carried
from degenjax.bilevel._rows import joined, take
from degenjax.bilevel._single_level import SingleLevel, Variables

_SLOTS = 12
_MOST_CONSIDERED = 4 * _SLOTS
# The weights are this multiple of the least that the samples allow.
_SAFETY = 2
# A cut gives way by this share of the gap that is excused, so that x = x' lies strictly inside.
_GIVE = 0.1


class Cuts(NamedTuple):
    """Stacked cuts, as parameters of the single-level problem.

    Attributes:
        used: 1 for a cut, and 0 for padding.
        x: The rival, and `side` the bounds that hold it, as for `carried`.
        y: Its multipliers of the rows, and `held` 1 for the rows that hold it.
        weights: w.
        give: What is added to the right side.
    """

    used: Any
    x: Any
    side: Any
    y: Any
    held: Any
    weights: Any
    give: Any

    def ceiling(self, value: Any, rows: Any) -> Any:
        """The right side, from f and c at the rival. NumPy stays NumPy."""
        return value + (self.y * rows).sum(-1) + self.penalty(rows) + self.give

    def penalty(self, rows: Any) -> Any:
        return (self.weights * (rows * ((self.held > 0) | (rows > 0))) ** 2).sum(-1)


def no_cuts(lower: LowerLevel) -> Cuts:
    n, m = lower.layout.n, lower.layout.m
    shapes = (), (n,), (n,), (m,), (m,), (m,), ()
    return Cuts(*(np.zeros((_SLOTS, *shape), lower.layout.dtype) for shape in shapes))


def with_cuts(single: SingleLevel) -> Problem:
    """The single-level problem with a row for each slot. Its parameters are `(cuts, params)`."""
    plain = single.problem

    def lifted(function: Any) -> Any:
        return lambda z, data: function(z, data[1])

    def ineq(z: Variables, data: tuple[Cuts, Any]) -> Any:
        cuts, params = data
        form = single._form(z.upper, z.lower, params)
        x = flatten(z.lower, form.dtype)

        def row(cut: Cuts) -> Array:
            rival = carried(form, cut.x, cut.side)
            applies = (cut.used > 0) & jnp.isfinite(cut.ceiling(*form.evaluate(rival)))
            # Outside the functions' domain even an unused branch would make derivatives NaN.
            ceiling = cut.ceiling(*form.evaluate(jnp.where(applies, rival, x)))
            return jnp.where(applies, form.evaluate(x)[0] - ceiling, -1)

        return jax.vmap(row)(cuts), plain.ineq and plain.ineq(z, params)

    pairs, bounds = [type(g)(*map(lifted, g._sides())) for g in groups(plain)], plain.bounds
    return dataclasses.replace(
        plain,
        objective=lifted(plain.objective),
        eq=lifted(plain.eq),
        ineq=ineq,
        complementarity=pairs,
        bounds=(lambda data: bounds(data[1])) if callable(bounds) else bounds,
    )


def choose_cuts(candidates: Candidates) -> tuple[Cuts, np.ndarray]:
    """Cuts that exclude the `tempting` points, and the places of those whose rivals they use."""
    points, tempting = candidates.points, candidates.tempting()
    cuts, sources = list[Cuts](), list[int]()
    excludes = np.zeros((0, tempting.size), bool)
    while len(cuts) < _MOST_CONSIDERED and not (covered := excludes.any(axis=0)).all():
        first = np.argmin(covered)
        cut, ceilings = _cut(candidates, tempting[first])
        cuts.append(cut)
        sources.append(tempting[first])
        excluded = points.value[tempting] > ceilings[tempting] + points.allowed[tempting] / 2
        excludes = np.vstack([excludes, excluded | (tempting == tempting[first])])
    # Later cuts lie nearer to the answer, and often do the work of earlier ones.
    kept = list(range(len(cuts)))
    for i in range(len(cuts)):
        others = [k for k in kept if k != i]
        if len(kept) > _SLOTS and excludes[others][:, excludes[i]].any(axis=0).all():
            kept = others
    padded = joined(*(cuts[k] for k in kept), no_cuts(candidates.lower))
    return take(padded, slice(_SLOTS)), np.array(sources, int)[kept[:_SLOTS]]


def least_ceiling(lower: LowerLevel, cuts: Cuts, u: np.ndarray) -> float:
    """The largest lower objective that the cuts admit at `u`."""
    value, constraints = lower.at(np.tile(u, (_SLOTS, 1)), cuts.x, cuts.side)
    ceilings = cuts.ceiling(value, constraints[:, : lower.layout.m])
    return ceilings.min(initial=np.inf, where=(cuts.used > 0) & np.isfinite(ceilings))


def _cut(candidates: Candidates, place: int) -> tuple[Cuts, np.ndarray]:
    """The cut by the rival of one point, as a stack of one, and its ceiling at all points."""
    lower, points, layout = candidates.lower, candidates.points, candidates.lower.layout
    rival, m = take(points.rival, [place]), layout.m
    _, constraints = lower.at(points.u[[place]], rival.x, 0 * rival.x)
    holds = rival.duals > np.abs(constraints)
    conic = layout._of_cones(np.arange(m))
    holds[:, : layout.n_eq] = holds[:, conic] = True
    held, at_lower, at_upper = np.split(holds.astype(layout.dtype), [m, m + layout.n], axis=1)
    side = np.where(at_lower, -1, at_upper)

    u = np.vstack([points.u, candidates.surveyed_u])
    value, constraints = lower.at(u, *(np.repeat(a, len(u), axis=0) for a in (rival.x, side)))
    rows = constraints[:, :m]
    sampled = np.append(points.solved, np.ones(len(candidates.surveyed_u), bool))
    sampled &= np.isfinite(value + rows.sum(axis=1))
    # Each row is measured by how far u moves it. One that stays needs no weight.
    spread = np.abs(rows[sampled] - rows[place]).max(axis=0, initial=0)
    weights = np.where(spread > 0, spread, np.inf)[None] ** -2
    weights[:, conic] = 0  # Their entries do not vanish where they hold.
    one = np.ones(1, layout.dtype)
    give = one * _GIVE * margin(layout.tol)
    cut = Cuts(one, rival.x, side, held * rival.duals[:, :m], held, weights, give)
    penalty, factor = cut.penalty(rows), 0.0
    cut = cut._replace(weights=0 * weights)
    if (sampled := sampled & (penalty > 0)).any():
        least = np.append(np.minimum(points.value, points.rival.value), candidates.surveyed_values)
        needed = (least - cut.ceiling(value, rows)) / penalty
        factor = _SAFETY * float(needed.max(initial=0, where=sampled & np.isfinite(needed)))
    cut = cut._replace(weights=factor * weights)
    return cut, cut.ceiling(value, rows)
