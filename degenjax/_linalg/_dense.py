"""Dense linear algebra: unrolled for tiny systems, LAPACK above that."""

import dataclasses

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from degenjax._linalg._interface import Evaluate, Factor, Linearization, Projected

# Unrolled code lets XLA vectorize across a batch, but its compile time grows with the size.
_UNROLL_UP_TO = 8


def factor_definite(matrix: Array) -> Factor:
    """Factors a symmetric matrix, and tells whether it is positive definite."""
    if matrix.shape[0] <= _UNROLL_UP_TO:
        return _unrolled_ldl(matrix)
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return Factor(lambda b: jax.scipy.linalg.cho_solve((root, True), b), root[-1, -1] > 0)


def _unrolled_ldl(matrix: Array) -> Factor:
    pivots, columns = [], []
    for _ in range(matrix.shape[0]):
        pivots.append(matrix[0, 0])
        columns.append(matrix[1:, 0] / pivots[-1])
        matrix = matrix[1:, 1:] - columns[-1][:, None] * matrix[0, 1:]

    def solve(b: Array) -> Array:
        scaled = []
        for pivot, column in zip(pivots, columns, strict=True):
            scaled.append(b[:1] / pivot)
            b = b[1:] - column * b[0]
        for entry, column in zip(scaled[::-1], columns[::-1], strict=True):
            b = jnp.concatenate([entry - column @ b, b])
        return b

    return Factor(solve, jnp.all(jnp.stack(pivots) > 0))


@dataclasses.dataclass(frozen=True)
class DenseAlgebra:
    """The `Algebra` of plain arrays."""

    def linearize(self, evaluate: Evaluate, x: Array, y: Array) -> Linearization:
        def first_order(x: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
            (objective, rows), pull_back = jax.vjp(evaluate, x)
            return (objective, rows, *pull_back((jnp.ones_like(objective), y))), (objective, rows)

        (gradient, jacobian, hessian), (objective, rows) = jax.jacfwd(first_order, has_aux=True)(x)
        return Linearization(objective, gradient, rows, jacobian, hessian)

    def row_norms(self, jacobian: Array) -> Array:
        return jnp.max(jnp.abs(jacobian), axis=1)

    def condensed(
        self, local: Linearization, diagonal: Array, weights: Array, coupling: Array, free: Array
    ) -> Factor:
        jacobian, pairs = local.jacobian, coupling.size
        matrix = local.hessian + jnp.diag(diagonal) + jacobian.T @ (weights[:, None] * jacobian)
        if pairs:
            cross = jacobian[-2 * pairs : -pairs].T @ (coupling[:, None] * jacobian[-pairs:])
            matrix += cross + cross.T
        identity = jnp.eye(free.size, dtype=matrix.dtype)
        factor = factor_definite(jnp.where(free[:, None] & free, matrix, identity))
        return Factor(lambda b: factor.solve(jnp.where(free, b, 0)), factor.definite)

    def projected(
        self,
        local: Linearization,
        scale: Array,
        free: Array,
        threshold: Array,
        damping: ArrayLike = 0.0,
    ) -> Projected:
        """The null-space method, with the bases that the SVD gives."""
        eps = jnp.finfo(scale.dtype).eps
        jacobian = _masked(scale[:, None] * local.jacobian, (scale != 0)[:, None] & free)
        hessian = local.hessian + damping * np.eye(free.size, dtype=scale.dtype)
        hessian = _masked(hessian, free[:, None] & free)
        left, inverse, right, truncated = _truncated_svd(jacobian, threshold)
        null = jnp.diag(free.astype(scale.dtype)) - right.T @ right

        # The rest of the space gets a harmless eigenvalue of the Hessian's own size.
        size = jnp.max(jnp.abs(hessian))
        size = jnp.where(size > 0, size, 1)
        rest = jnp.eye(free.size, dtype=scale.dtype) - null
        vectors, curvatures = jax.lax.linalg.eigh(null @ hessian @ null + size * rest)
        flat = jnp.abs(curvatures) <= 100 * eps * size
        compliance = jnp.where(flat, 0, 1 / jnp.where(flat, 1, curvatures))

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            a, b = jnp.where(free, a, 0), jnp.where(scale != 0, scale * b, 0)
            normal = (inverse * (b @ left)) @ right
            reduced = null @ (a - hessian @ normal)
            dx = jnp.where(free, normal + null @ (vectors @ (compliance * (reduced @ vectors))), 0)
            return dx, scale * (left @ (inverse * (right @ (a - hessian @ dx))))

        convex = curvatures[0] >= -jnp.sqrt(eps) * size
        return Projected(solve, convex, ~jnp.any(flat), truncated)


def _masked(matrix: Array, keep: Array) -> Array:
    # LAPACK must never see a NaN; the caller finds it in the right-hand side.
    return jnp.where(keep & jnp.isfinite(matrix), matrix, 0)


def _truncated_svd(matrix: Array, threshold: Array) -> tuple[Array, Array, Array, Array]:
    """U, 1/σ and Vᵀ, the last two zeroed where σ is negligible; and whether the threshold cut."""
    if matrix.shape[0] == 0:
        return matrix[:, :0], jnp.zeros(0, matrix.dtype), matrix, jnp.asarray(False)
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    rounding = 100 * jnp.finfo(matrix.dtype).eps * values[0]
    kept = values > jnp.maximum(threshold, rounding)
    inverse = jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)
    return left, inverse, kept[:, None] * right, jnp.any(~kept & (values > rounding))
