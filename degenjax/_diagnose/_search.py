"""Local searches by linear programs in a trust region, which need no smoothness."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenjax._diagnose._linear import least_shift
from degenjax._diagnose._site import Site

_MOST_STEPS = 200
_FLAT = 1e-6  # a predicted decrease below this share of the violation ends the search
_CRAWL = 1e-4  # and so does one below this share, over the last `_PATIENCE` steps
_PATIENCE = 12
_LEAST_GAIN = 0.01
_PENALTY = 10


class Found(NamedTuple):
    """Where a search ended.

    Attributes:
        forces: At a local minimum above zero, the multipliers of the rows. Else None.
    """

    x: np.ndarray
    cost: float
    feasible: bool = False
    forces: np.ndarray | None = None


def least_violation(
    site: Site, x: np.ndarray, weights: np.ndarray, equal: np.ndarray | None, within_bounds: bool
) -> Found:
    """Minimizes the weighted sum of violations from `x`.

    Args:
        site: The problem.
        x: The start.
        weights: Zero for the constraints that are left out.
        equal: The rows that must be zero. With None, those that the site holds at each point.
        within_bounds: Whether the bounds that have a weight hold at every step.
    """
    counted = weights > 0
    kept = np.split((counted & within_bounds)[site.is_bound], 2)
    lower, upper = np.where(kept, [site.lower, site.upper], [[-np.inf], [np.inf]])

    def cost_of(rows: np.ndarray) -> float:
        return float(weights[counted] @ site.violations(rows, equal)[counted])

    x, radius, costs = np.clip(x, lower, upper), 1.0, []
    local = site.linearize(x)
    for _ in range(_MOST_STEPS):
        costs.append(cost := cost_of(local.rows))
        wrong = ~(site.violations(local.rows, equal) <= site.allowance(x, local.jacobian))
        if not wrong[counted].any():
            return Found(x, cost, feasible=True)
        if not np.isfinite(cost) or site.out_of_time:
            break
        reach = radius * site.scales(x)
        box = np.maximum(lower - x, -reach), np.minimum(upper - x, reach)
        held = site.held(local.rows) if equal is None else equal
        shift = least_shift(local.jacobian, local.rows, held, weights, box)
        if shift is None:
            break
        predicted = cost - shift.cost
        crawls = radius < 1 and len(costs) > _PATIENCE and costs[-_PATIENCE] < cost * (1 + _CRAWL)
        if predicted <= _FLAT * cost * min(1, radius**0.5) or (
            crawls and predicted < _CRAWL * cost
        ):
            return Found(x, cost, forces=shift.forces)
        gain = (cost - cost_of(site.evaluate(x + shift.step)[1])) / predicted
        radius = _resized(radius, shift.step / site.scales(x), gain)
        if gain > _LEAST_GAIN:
            x = x + shift.step
            local = site.linearize(x)
    return Found(x, np.nan_to_num(cost_of(local.rows), nan=np.inf))


def _resized(radius: float, step: np.ndarray, gain: float) -> float:
    length = float(np.abs(step).max())
    return max(radius, 2 * length) if gain > 0.5 else length / (2 if gain > _LEAST_GAIN else 4)


def descend(site: Site) -> np.ndarray:
    """Lowers the objective plus a penalty. Where a kink is in the way, it comes to rest on it."""
    x, local, radius = site.x, site.here, 0.1
    terms = abs(local.jacobian) @ site.scales(x)
    weights = site.exists * _PENALTY * (np.abs(local.gradient) @ site.scales(x))
    weights = np.r_[1, weights / np.where(terms > 0, terms, 1)]
    for _ in range(_MOST_STEPS):
        if radius < site.eps**0.6 or site.out_of_time or not np.isfinite(weights).all():
            break
        reach = radius * site.scales(x)
        box = np.maximum(site.lower - x, -reach), np.minimum(site.upper - x, reach)
        # The objective is one more row, which is violated throughout the box.
        height, penalty = np.abs(local.gradient) @ reach, weights[1:] @ site.violations(local.rows)
        if not np.isfinite(height + penalty):
            break
        matrix = sparse.vstack([sparse.csr_array(local.gradient[None]), local.jacobian], "csr")
        held = np.r_[False, site.held(local.rows)]
        shift = least_shift(matrix, np.r_[height, local.rows], held, weights, box)
        if shift is None or (predicted := height + penalty - shift.cost) <= 0:
            break
        objective, rows = site.evaluate(x + shift.step)
        actual = local.objective + penalty - objective - weights[1:] @ site.violations(rows)
        radius = _resized(radius, shift.step / site.scales(x), actual / predicted)
        if actual > _LEAST_GAIN * predicted:
            x = x + shift.step
            local = site.linearize(x)
    return x
