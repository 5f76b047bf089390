"""The strongest stationarity class of a point, over all of its multipliers."""

import numpy as np

from degenjax._certify import _branching
from degenjax._certify._active import SAFETY, ActiveSet
from degenjax._certify._budget import Budget
from degenjax._certify._linear_program import multiplier_program
from degenjax._certify._point import Point
from degenjax._solution import Stationarity

_PATTERNS = {
    Stationarity.S: _branching.STRONG,
    Stationarity.M: _branching.MORDUKHOVICH,
    Stationarity.C: _branching.CLARKE,
}


def class_of(active: ActiveSet, y: np.ndarray, margin: float) -> Stationarity:
    """The class that one multiplier shows, if entries within `margin` count as zero."""
    for kind, patterns in _PATTERNS.items():
        if np.all(_branching.misfit(y[active.biactive], patterns).min(axis=1) <= margin):
            return kind
    return Stationarity.W


def find_multiplier(
    active: ActiveSet, kind: Stationarity, known: list[np.ndarray], budget: Budget
) -> np.ndarray | None:
    """A multiplier of class `kind`, or None if there is none. Those `known` are tried first."""
    program = multiplier_program(active.gradient, active.rows, active.signed)
    patterns, count = _PATTERNS[kind], len(active.index)
    for y in known:
        distances = _branching.misfit(y[active.biactive], patterns)
        residual = np.abs(active.gradient + y @ active.rows).sum()
        if residual <= active.margin and not distances.min(axis=1).any():
            return y
        if len(patterns) > 1 and distances.min(axis=1).max(initial=0) <= active.margin:
            nearest = program.within(active.biactive, patterns[distances.argmin(axis=1)])
            if program.cost @ (solution := nearest.solve(budget)) <= active.margin:
                return solution[:count]
    found = _branching.search(program, active.biactive, patterns, active.margin, budget)
    return None if found is None else found[:count]


def given_multiplier(
    point: Point, active: ActiveSet, tol: float
) -> tuple[np.ndarray, float] | None:
    """The user's multiplier on the active rows and its error, or None if it is no multiplier."""
    y = point.given[active.index] / active.units
    if not np.isfinite(y).all():
        return None
    y = np.where(active.signed, np.maximum(y, 0), y)
    error = np.abs(active.gradient + y @ active.rows).max()
    # Gradients that were set to zero, and multipliers of inactive rows, are missing from the sum.
    spread = np.max(np.append(1, np.abs(y)) @ active.variation)
    allowed = max(tol, active.margin) + min(active.radius * spread, active.limit)
    fits = error <= SAFETY * allowed or point.judge(point.given).passes
    return (y, max(active.margin, SAFETY * error)) if fits else None
