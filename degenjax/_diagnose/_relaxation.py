"""Finds the least sum of shifts that makes a problem feasible."""

from typing import NamedTuple

import numpy as np

from degenjax._diagnose._linear import least_shift
from degenjax._diagnose._search import least_violation
from degenjax._diagnose._site import Site

_MOST_BRANCHES = 300
_RELUCTANCE = 1e-7  # Of two equal remedies, the one that keeps bounds and pairs is chosen.
_GAP = 1e-6


class Relaxation(NamedTuple):
    """The `shifts` with which `x` is feasible, and whether it is proved that their sum is least."""

    x: np.ndarray
    shifts: np.ndarray
    proved: bool


def find_relaxation(site: Site) -> Relaxation | None:
    """The shifts are read off a point, so they suffice even where they are not the least."""
    plain = np.arange(site.exists.size) < site.form.n_eq + site.form.n_ineq
    weights = site.exists * np.where(plain, 1, 1 + _RELUCTANCE)
    points, proved = [site.x], False
    if site.affine.all():
        points, proved = _branch_and_bound(site, weights)
    else:
        for within_bounds in (True, False):
            points.append(least_violation(site, points[-1], weights, None, within_bounds).x)
    candidates = [(x, shifts) for x in points if np.isfinite(shifts := _shifts(site, x)).all()]
    if not candidates:
        return None
    return Relaxation(*min(candidates, key=lambda found: weights @ np.abs(found[1])), proved)


def _branch_and_bound(site: Site, weights: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Candidates for the least violation, and whether the search over the pairs was complete."""
    _, matrix, constants = site.linear
    best, least, pending = site.x, np.inf, [site.equal]
    for _ in range(_MOST_BRANCHES):
        equal = pending.pop()
        if (bound := least_shift(matrix, constants, equal, weights)) is None:
            return [best], False
        if bound.cost < least * (1 - _GAP):
            rows = matrix @ bound.step + constants
            found = bound
            if weights @ site.violations(rows) > bound.cost * (1 + _GAP):
                found = least_shift(matrix, constants, site.held(rows), weights) or bound
            cost = weights @ site.violations(matrix @ found.step + constants)
            best, least = (found.step, cost) if cost < least else (best, least)
            gaps = np.where(equal[site.sides].any(0), 0, -rows[site.sides].max(0))
            if bound.cost < least * (1 - _GAP) and gaps.max(initial=0) > 0:
                sides = site.sides[:, gaps.argmax()]
                pending += [equal | (np.arange(equal.size) == side) for side in sides]
        if not pending or site.out_of_time:
            break
    return [best], not pending


def _shifts(site: Site, x: np.ndarray) -> np.ndarray:
    """What each constraint must move by to hold at `x`."""
    local = site.linearize(x)
    rows = local.rows
    shifts = np.sign(rows) * site.violations(rows)
    boxes = np.flatnonzero(site.twins > np.arange(site.twins.size))
    first, second = site.sides[:, boxes], site.sides[:, site.twins[boxes]]
    (above, positive), (below, negative) = -rows[first], -rows[second]
    shifts[first], shifts[second] = _box_shifts(above, below, positive - negative), 0
    noise = 64 * site.eps * np.nan_to_num(abs(local.jacobian) @ np.abs(x), posinf=0)
    return np.where(np.abs(shifts) <= noise, 0, shifts)


def _box_shifts(above: np.ndarray, below: np.ndarray, function: np.ndarray) -> np.ndarray:
    """The shifts of a variable that is so far from its two limits, and of its function."""
    at_lower = -above, np.maximum(-function, 0)
    at_upper = below, np.minimum(-function, 0)
    between = np.clip(0, -above, below), -function
    choices = np.array([at_lower, at_upper, between])
    return np.take_along_axis(choices, np.abs(choices).sum(1).argmin(0)[None, None], 0)[0]
