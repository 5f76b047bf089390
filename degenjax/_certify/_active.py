"""Estimates how accurate a point is, and identifies the constraints that are active near it."""

import dataclasses
from typing import Any

import numpy as np
from scipy import sparse

from degenjax._certify._budget import Budget, Undecided
from degenjax._certify._confirmation import confirmed_multiplier
from degenjax._certify._linear_program import RESOLUTION, least_multiplier
from degenjax._certify._point import Point

# An error e makes everything within e^(3/4) active. Any power below 1 identifies the active set
# in the limit (Facchinei, Fischer and Kanzow, 1998).
_POWER = 3 / 4
# First-order estimates of noise are multiplied by this.
SAFETY = 4


@dataclasses.dataclass(frozen=True)
class ActiveSet:
    """The active rows scaled to unit length, and the objective divided by `max(1, ‖∇f‖)`.

    Attributes:
        index: Which rows of the point these are.
        gradient: Of the objective.
        rows: The gradients of the rows. One that vanishes near the point is zero.
        values: The values of the rows.
        signed: Marks the inequalities, whose multipliers are nonnegative.
        biactive: The positions of G and H for the pairs with both sides active.
        variation: How fast the entries of `gradient` (first line) and `rows` change with x.
        units: Multipliers of these rows times `units` are the point's.
        size: What the objective is divided by.
        radius: The distance within which a row is active.
        margin: The slope, or error in the gradient of the Lagrangian, that counts as zero.
        limit: The most that `radius` and `margin` may be.
        weak: A small multiplier that shows weak stationarity, or None if there is none.
        eps: The precision of the derivatives.
        spans: The decompositions of subsets of the rows, kept for reuse.
    """

    index: np.ndarray
    gradient: np.ndarray
    rows: sparse.csr_array
    values: np.ndarray
    signed: np.ndarray
    biactive: np.ndarray
    variation: sparse.csr_array
    units: np.ndarray
    size: float
    radius: float
    margin: float
    limit: float
    weak: np.ndarray | None
    eps: float
    spans: dict[bytes, Any] = dataclasses.field(default_factory=dict)

    @property
    def one_sided(self) -> np.ndarray:
        """Marks the rows that a direction may leave: inequalities and sides of biactive pairs."""
        return self.signed | np.isin(np.arange(len(self.index)), self.biactive)

    @property
    def bending(self) -> np.ndarray:
        """How fast the gradient of each row turns with x. Zero for one that vanishes."""
        return np.where(_norms(self.rows) > 0, _norms(self.variation)[1:], 0)


def _norms(matrix: sparse.csr_array) -> np.ndarray:
    return np.sqrt(matrix.power(2).sum(axis=1))


def _scaled(factors: np.ndarray, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


def _derivatives(point: Point, tol: float, budget: Budget) -> tuple[sparse.csr_array, ...]:
    """The gradients of the objective and the rows, and how fast their entries change."""
    jacobian = point.jacobian()
    broken = ~np.isfinite(_norms(jacobian))
    needed = point.equality | (point.rows >= -tol)
    if broken[0] or broken[1:][needed].any() or not np.isfinite(point.objective):
        raise Undecided("the objective, or a derivative, is not finite")
    step = np.sqrt(np.finfo(point.form.dtype).eps) * max(1, np.abs(point.x).max()) ** 0.5
    variation = abs(point.jacobian_nearby(step, budget) - jacobian) / step
    for matrix in (jacobian, variation):
        matrix.data[~np.isfinite(matrix.data)] = 0
    return jacobian, variation


def _distances(point: Point, jacobian: sparse.csr_array, bending: np.ndarray) -> np.ndarray:
    """The signed distance to the zero of each row: the root d of |c| = ‖∇c‖ d + bending d²/2."""
    rounding = SAFETY * np.finfo(point.form.dtype).eps * (abs(jacobian) @ np.abs(point.x))
    values = np.maximum(np.abs(point.rows) - rounding, 0)
    slopes = _norms(jacobian)
    slopes = (slopes + np.sqrt(slopes**2 + 2 * bending * values)) / 2
    return np.sign(point.rows) * values / np.where(slopes > 0, slopes, 1)


def _is_confirmed(point: Point, y: np.ndarray, limit: float, budget: Budget) -> bool:
    """Whether the final test passes with `y`, or with some other multiplier.

    A barrier leaves a slack and its multiplier both at the root of its error, so those may reach
    `limit`. Where the user has given the sizes, the radius in them has already decided that.
    """
    verdict = point.judge(y)
    is_near = verdict.residual <= limit or point.form.scale is not None
    if is_near and verdict.imbalance <= point.tol:
        return True
    return confirmed_multiplier(point, y, budget) is not None


def identify(point: Point, tol: float, budget: Budget) -> ActiveSet:
    """The active set at a feasible point, without knowing its multipliers.

    As in Oberlin and Wright (2006), a linear program finds the multiplier with the least sum of
    dual residual and complementarity gap. What error remains decides how near a row must be.
    Whether the point is stationary is for the final test of `solve` to say.
    """
    jacobian, variation = _derivatives(point, tol, budget)
    gradient, jacobian = jacobian[[0]].toarray()[0], jacobian[1:]
    size = max(1, np.abs(gradient).max())
    gradient = gradient / size
    slopes, bending = _norms(jacobian), _norms(variation)[1:]
    signed_distances = _distances(point, jacobian, bending)
    distances, floor, limit = np.abs(signed_distances), tol / 100, SAFETY * np.sqrt(tol)

    def near(error: float) -> tuple[float, np.ndarray]:
        radius = float(np.clip(error**_POWER, floor, limit))
        active = point.equality | (signed_distances >= -radius)
        active[point.nearer_sides(signed_distances)] = True
        return radius, active

    primal_error = point.violation(signed_distances).max(initial=0)
    radius, active = near(primal_error)
    vanishing = slopes <= bending * radius
    scales = np.where(vanishing, np.where(bending > 0, bending, 1), slopes)
    rows = _scaled(~vanishing / scales, jacobian)
    variation = _scaled(1 / np.append(size, scales), variation)
    signed = point.signed

    def fit(chosen: np.ndarray, gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The price keeps a multiplier from growing to exploit the noise in its row.
        prices = gaps + RESOLUTION + floor * np.minimum(bending / scales, 1)
        y = np.zeros(len(chosen))
        y[chosen] = least_multiplier(gradient, rows[chosen], signed[chosen], prices[chosen], budget)
        return y, np.abs(gradient + y @ rows)

    def noise(y: np.ndarray, error: float) -> float:
        """What an error in x does to the gradient of the Lagrangian."""
        error = max(error, np.finfo(point.form.dtype).eps * np.abs(point.x).max())
        return min(SAFETY * error * np.sum(np.append(1, np.abs(y)) @ variation), limit)

    gaps = np.where(active, 0, distances)
    y, residual = fit(gaps < 1, gaps)
    least = max(residual.max(), np.max(gaps * np.abs(y), initial=0))
    margin = max(floor, RESOLUTION * SAFETY)
    stationary = least <= tol + noise(y, primal_error)
    if stationary:
        dual_error = np.minimum(gaps, np.abs(y)).max(initial=0)
        wider, within = near(max(primal_error, dual_error))
        if np.any(y[~within]):
            y, residual = fit(within, np.zeros_like(gaps))
        if stationary := _is_confirmed(point, y * size / scales, limit, budget):
            radius, active = wider, within
    elif (proof := confirmed_multiplier(point, y * size / scales, budget)) is not None:
        # The error is large in the sizes found here, so what counts as zero grows with it.
        stationary, y = True, proof * scales / size
        y = np.where(signed, np.maximum(y, 0), y)
        active |= (y != 0) & (point.judge(proof).slacks <= tol)
        y[~active] = 0
        residual = np.abs(gradient + y @ rows)
    if stationary:
        used = max(primal_error, distances[y != 0].max(initial=0))
        margin = max(min(margin + noise(y, used), limit), margin + 2 * residual.sum())

    index = np.flatnonzero(active)
    position = np.cumsum(active) - 1
    return ActiveSet(
        index=index,
        gradient=gradient,
        rows=rows[index],
        values=(point.rows / scales)[index],
        signed=signed[index],
        biactive=position[point.pairs[active[point.pairs].all(axis=1)]],
        variation=variation[np.append(0, index + 1)],
        units=size / scales[index],
        size=size,
        radius=radius,
        margin=margin,
        limit=limit,
        weak=y[index] if stationary else None,
        eps=float(np.finfo(point.form.dtype).eps),
    )
