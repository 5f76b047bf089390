"""Looks for a multiplier with which a point passes the final test of `solve`."""

import numpy as np
from scipy import sparse

from degenjax._certify._budget import Budget
from degenjax._certify._linear_program import RESOLUTION, least_multiplier
from degenjax._certify._point import Point, Verdict

# The test's yardsticks grow with the multipliers, so a fit is repeated in those of the last.
_FITS = 3


def confirmed_multiplier(point: Point, y: np.ndarray, budget: Budget) -> np.ndarray | None:
    """The multiplier that came with the point, or `y`, or one fitted anew. None if all fail."""
    if point.judge(point.given).passes:
        return point.given
    verdict = point.judge(y)
    for _ in range(_FITS):
        if verdict.passes or not np.isfinite(verdict.slopes).all():
            break
        last, y = y, _fitted(point, verdict, budget)
        if np.array_equal(y, last):
            break
        verdict = point.judge(y)
    return y if verdict.passes else None


def _fitted(point: Point, verdict: Verdict, budget: Budget) -> np.ndarray:
    """The multiplier of least residual in the measure of the test, on the rows active in it."""
    jacobian = point.jacobian() @ sparse.diags_array(1 / verdict.slopes)
    chosen = np.flatnonzero(point.equality | (verdict.slacks <= point.tol))
    rows = jacobian[1 + chosen]
    norms = abs(rows).max(axis=1).toarray().ravel() if chosen.size else np.zeros(0)
    norms[norms == 0] = 1
    prices = RESOLUTION + np.where(point.equality, 0, np.maximum(verdict.stakes, 0))[chosen]
    rows = sparse.csr_array(sparse.diags_array(1 / norms) @ rows)
    y = np.zeros(len(point.rows))
    gradient = jacobian[[0]].toarray()[0]
    y[chosen] = least_multiplier(gradient, rows, point.signed[chosen], prices, budget) / norms
    return y
