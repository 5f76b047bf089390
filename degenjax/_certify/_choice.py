"""Chooses, among many strong multipliers, one that says the most about the point."""

import dataclasses

import numpy as np
from scipy import sparse

from degenjax._certify._active import ActiveSet
from degenjax._certify._budget import Budget, Undecided
from degenjax._certify._linear_program import LinearProgram, box, multiplier_program
from degenjax._certify._point import Point
from degenjax._certify._second_order import curvature

_CUTS = 20
# How many times larger than the first multiplier the chosen one may be.
_REACH = 100
# High enough that the residual is spent only where noise in the rows calls for it.
_RESIDUAL_PRICE = 100


def best_multiplier(point: Point, active: ActiveSet, y: np.ndarray, budget: Budget) -> np.ndarray:
    """A strong multiplier with few zeros, which satisfies SOSC if the search finds one that does.

    `y` is any strong multiplier. It is what remains if there is no time to improve on it.
    """
    try:
        program = _strong_multipliers(active, y)
        y = _fewest_zeros(program, active, budget)
        linear = not active.variation[1:].count_nonzero()
        convex = None if linear else _satisfying_sosc(program, point, active, y, budget)
    except Undecided:
        return y
    return y if convex is None else convex


def _strong_multipliers(active: ActiveSet, y: np.ndarray) -> LinearProgram:
    """The strong multipliers around `y` whose residual is within the margin."""
    program = multiplier_program(active.gradient, active.rows, active.one_sided)
    reach = _REACH * (1 + abs(y))
    program = program.within(np.arange(len(y)), box(len(y), -reach, reach))
    residual = sparse.csr_array(program.cost[None])
    program = program.extended(box(0, 0, 0), residual, active.margin, False)
    return dataclasses.replace(program, cost=_RESIDUAL_PRICE * program.cost)


def _fewest_zeros(program: LinearProgram, active: ActiveSet, budget: Budget) -> np.ndarray:
    """Maximizes the sum of min(y, small) over the one-sided rows."""
    sided = np.flatnonzero(active.one_sided)
    identity = sparse.eye_array(len(program.cost), format="csr")
    capped = sparse.hstack([-identity[sided], sparse.eye_array(sided.size)])
    small = max(1e-2, 2 * active.margin)
    rewarded = program.extended(box(sided.size, 0, small), capped, 0, False, cost=-1)
    return rewarded.solve(budget)[: len(active.index)]


def _satisfying_sosc(
    program: LinearProgram, point: Point, active: ActiveSet, y: np.ndarray, budget: Budget
) -> np.ndarray | None:
    """A cutting-plane search from `y`.

    The curvature along a fixed direction is affine in the multiplier. So each direction on which
    SOSC fails is a cut, and the next multiplier maximizes the least curvature over the cuts.
    """
    m, size = len(y), len(program.cost)
    program = program.extended(box(1, -np.inf, 1), sparse.csr_array((0, size + 1)), 0, False, -1)
    for _ in range(_CUTS):
        found = curvature(point, active, y, active.margin, budget)
        direction = found.cone.flat_direction(budget, signed=True, paired=False)
        if direction is None:
            return y
        second = point.curvatures(found.basis @ direction)[np.append(0, active.index + 1)]
        if not np.isfinite(second).all():
            return None
        second /= active.size
        cut = np.hstack([-second[1:] * active.units, np.zeros(size - m), 1])
        program = program.extended(box(0, 0, 0), sparse.csr_array(cut[None]), second[0], False)
        solution = program.solve(budget)
        if solution[-1] <= found.cone.flat:
            return None
        y = solution[:m]
    return None
