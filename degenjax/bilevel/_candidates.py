"""The distinct points that a bilevel sweep has reached, and what is known against each."""

import functools
from typing import Any, NamedTuple

import numpy as np

from degenjax._solution import Multipliers, Solution
from degenjax.bilevel._check import margin, surrounding
from degenjax.bilevel._lower import LowerLevel, Rival
from degenjax.bilevel._rows import from_rows, joined, take, to_rows
from degenjax.bilevel._single_level import Answer

# Checking every point from every start would cost the square of their number.
_STARTS_FOR_EACH = 16
_SURVEYED = 64


class Points(NamedTuple):
    """Ends of single-level solves, stacked.

    Attributes:
        value: The lower objective, which may exceed the least by `allowed`.
        feasible: Whether x is feasible in the lower problem.
        confirmed: Whether the search for its `rival` has used every start.
    """

    u: np.ndarray
    x: np.ndarray
    duals: np.ndarray
    multipliers: Multipliers
    objective: np.ndarray
    solved: np.ndarray
    infeasibility: np.ndarray
    value: np.ndarray
    allowed: np.ndarray
    feasible: np.ndarray
    rival: Rival
    confirmed: np.ndarray

    @property
    def gap(self) -> np.ndarray:
        return np.where(self.solved, np.maximum(self.value - self.rival.value, 0), np.nan)

    @property
    def refuted(self) -> np.ndarray:
        return self.gap > self.allowed

    @property
    def survives(self) -> np.ndarray:
        return self.feasible & self.rival.solved & (self.gap <= self.allowed)


class Candidates:
    """Collects and checks the ends of solves from the flat starts `u` and `x`.

    Attributes:
        surveyed_u: Some of `u`, at which `surveyed_values` solves the lower problem.
        points: All that were added.
    """

    points: Points

    def __init__(self, lower: LowerLevel, u: np.ndarray, x: np.ndarray) -> None:
        self.lower, self._x = lower, np.unique(x, axis=0)
        random = np.random.default_rng(0)
        self._few = random.permutation(self._x)[:_STARTS_FOR_EACH]
        self.surveyed_u = random.permutation(np.unique(u, axis=0))[:_SURVEYED]
        sizes = np.abs(np.hstack([u, x])).max(axis=0)
        self._sizes = np.where(sizes > 0, sizes, 1)
        self._places: dict[Any, int] = {}

    @functools.cached_property
    def surveyed_values(self) -> np.ndarray:
        """The least lower objective at each of `surveyed_u`."""
        return self.lower.search(self.surveyed_u, self._few).value

    def add(self, found: Solution) -> np.ndarray:
        """Checks the solutions that are new, and gives the place of each in `points`."""
        known, ends = len(self._places), to_rows(found.x[:2])
        ends = ends / self._sizes
        if self.lower.single._bilevel.prices:  # One point may have many, which pay differently.
            ends = np.column_stack([ends, found.objective])
        cells = np.round(np.arcsinh(ends) / self.lower.layout.tol) + 0.0
        keys = zip(found.success.tolist(), map(np.ndarray.tobytes, cells), strict=True)
        places = np.array([self._places.setdefault(key, len(self._places)) for key in keys])
        distinct, firsts = np.unique(places, return_index=True)
        if (new := firsts[distinct >= known]).size:
            points = self._unchecked(take(found, new))
            self.points = joined(self.points, points) if known else points
            if (index := known + np.flatnonzero(points.solved)).size:
                few = np.broadcast_to(self._few, (index.size, *self._few.shape))
                self._challenge(index, np.hstack([surrounding(self.points.x[index]), few]))
                self._confirm_best()
        return places

    def _unchecked(self, found: Solution) -> Points:
        count, layout = len(found.success), self.lower.layout
        residual = np.where(found.success, found.residual, 0)
        value, allowed, feasible, multipliers = self.lower.standing(found.x, residual)
        u, x, duals = map(to_rows, found.x)
        no = np.zeros(count, bool)
        no_duals = np.zeros((count, layout.m + 2 * layout.n), layout.dtype)
        rival = Rival(np.full_like(value, np.inf), x.copy(), no_duals, no.copy())
        return Points(
            u=u,
            x=x,
            duals=duals,
            multipliers=multipliers,
            objective=np.asarray(found.objective),
            solved=np.asarray(found.success),
            infeasibility=np.asarray(found.infeasibility),
            value=value,
            allowed=allowed,
            feasible=feasible > 0,
            rival=rival,
            confirmed=no,
        )

    def _challenge(self, index: np.ndarray, starts: np.ndarray) -> None:
        """Looks for better rivals of the points at `index`."""
        rival, found = self.points.rival, self.lower.search(self.points.u[index], starts)
        better = found.value < rival.value[index]
        for old, new in zip(rival[:3], found[:3], strict=True):
            old[index[better]] = new[better]
        rival.solved[index] |= found.solved

    def _confirm_best(self) -> None:
        points = self.points
        while (best := self.best()) is not None and not points.confirmed[best]:
            self._challenge(np.array([best]), self._x)
            points.confirmed[best] = True
            # The few starts missed a valley here, so they may have missed it elsewhere.
            if points.refuted[best] and points.survives.any():
                self._challenge(np.flatnonzero(points.survives), points.rival.x[best, None])

    def best(self) -> int | None:
        """The place of the best point that survives."""
        first = int(self.order()[0])
        return first if self.points.survives[first] else None

    def order(self) -> np.ndarray:
        """Survivors by objective, then other solutions by gap, then failures by infeasibility."""
        points = self.points
        fault = np.where(points.solved, points.gap, points.infeasibility)
        merit = np.where(points.survives, points.objective, fault)
        return np.lexsort((merit, ~points.solved, ~points.survives))

    def tempting(self) -> np.ndarray:
        """The places of the refuted points that beat every survivor, the best first."""
        points, best = self.points, self.best()
        limit = np.inf
        if best is not None:
            limit = points.objective[best]
            limit -= margin(self.lower.layout.tol) * abs(limit)
        index = np.flatnonzero(points.refuted & (points.objective < limit))
        return index[np.argsort(points.objective[index], kind="stable")]

    def answers(self, index: np.ndarray) -> Answer:
        at: Any = take(self.points, index)
        u, x = from_rows(self.lower.u_shapes, at.u), from_rows(self.lower.x_shapes, at.x)
        return Answer(u, x, at.multipliers, at.objective, at.gap, at.survives, at.survives)
