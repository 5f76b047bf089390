"""Sparse linear algebra: coloured derivatives, and LDLᵀ factorizations of augmented systems."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from degenjax._linalg._interface import Evaluate, Factor, Linearization, Projected, max_norm
from degenjax._linalg._sparse_derivatives import Derivatives
from degenjax._linalg._sparse_ldl import SymmetricSystem
from degenjax._linalg._sparse_matrix import Pattern, SparseMatrix, pick

# The projected system's Hessian is scaled to this size, well below the pivot threshold. Pivots
# then come from the Jacobian, and its condition number is never squared (Björck's scaling).
_HESSIAN_SIZE = 1e-4
_PROJECTED_PIVOTING = 1e-2
# feral takes pivots below the machine precision for zeros, however small the matrix's entries.
_LIFT = 2.0**40


class SparseLinearization(Linearization):
    """A `Linearization` with `bends`, each row's second derivative along a fixed direction."""

    bends: Array


class SparseAlgebra:
    """The `Algebra` of a problem whose Jacobian and Hessian have the given patterns.

    Both systems are factored in the form `[[H, Jᵀ], [J, −D]]`, which a full row does not fill.
    """

    def __init__(self, jacobian: Pattern, hessian: Pattern, n_pairs: int) -> None:
        self._derivatives = Derivatives(jacobian, hessian)
        self._m, self._n = m, n = jacobian.shape
        self._lower = np.flatnonzero(hessian.rows >= hessian.columns)
        # `condensed` mixes the two rows of a pair, so each gets the entries of the other too.
        self._paired = np.flatnonzero(jacobian.rows >= m - 2 * n_pairs)
        rows = jacobian.rows[self._paired]
        partners = np.where(rows < m - n_pairs, rows + n_pairs, rows - n_pairs)

        diagonal = np.arange(n + m)
        places = np.hstack(
            [
                (diagonal, diagonal),
                (hessian.rows[self._lower], hessian.columns[self._lower]),
                (n + jacobian.rows, jacobian.columns),
            ]
        )
        mixed = np.hstack([places, (n + partners, jacobian.columns[self._paired])])
        self._condensed = SymmetricSystem(mixed, n + m, scaling="infnorm", pivot_threshold=1e-6)
        self._projected = SymmetricSystem(
            places, n + m, scaling="none", pivot_threshold=_PROJECTED_PIVOTING
        )

    def linearize(self, evaluate: Evaluate, x: Array, y: Array) -> SparseLinearization:
        direction = np.random.default_rng(0).normal(size=x.size).astype(x.dtype)

        def slopes(x: Array) -> Array:
            return jax.jvp(lambda x: evaluate(x)[1], (x,), (direction,))[1]

        _, bends = jax.jvp(slopes, (x,), (direction,))
        return SparseLinearization(**vars(self._derivatives.linearize(evaluate, x, y)), bends=bends)

    def row_norms(self, jacobian: SparseMatrix) -> Array:
        return jacobian.row_norms()

    def condensed(
        self, local: Linearization, diagonal: Array, weights: Array, coupling: Array, free: Array
    ) -> Factor:
        """With `W = Q Λ Qᵀ`, the Schur complement of `[[H, Jᵀ Q], [Qᵀ J, −1/Λ]]`.

        By Haynsworth's formula it is positive definite when the whole matrix has no more
        negative eigenvalues than −1/Λ has, and none that is zero.
        """
        n, rows = self._n, local.jacobian.pattern.rows
        jacobian = _masked(local.jacobian, jnp.ones(self._m, bool), free)
        cosine, sine, weights = _diagonalize(weights, coupling)
        norms = jacobian.row_norms()
        norms = jnp.abs(cosine) * norms + jnp.abs(sine) * _swap_pairs(norms, coupling.size)
        # Scaled so that a row's largest entry is one, be it on the diagonal or off it.
        root = jnp.sqrt(jnp.abs(weights))
        shrink = 1 / jnp.maximum(1, root * norms)
        own, partner = cosine * root * shrink, _swap_pairs(sine * root * shrink, coupling.size)
        values = jnp.concatenate(
            [
                jnp.where(free, diagonal, 1),
                jnp.where(weights < 0, 1, -1) * shrink**2,
                pick(_masked(local.hessian, free, free).values, self._lower),
                pick(own, rows) * jacobian.values,
                pick(partner, rows[self._paired]) * pick(jacobian.values, self._paired),
            ]
        )

        def solve(b: Array) -> Array:
            return self._condensed.solve(values, jnp.pad(jnp.where(free, b, 0), (0, self._m)))[:n]

        definite = self._condensed.inertia(values)[0] == n + jnp.sum(weights < 0)
        return Factor(lambda b: jax.lax.cond(definite, solve, jnp.zeros_like, b), definite)

    def projected(
        self,
        local: Linearization,
        scale: Array,
        free: Array,
        threshold: Array,
        damping: ArrayLike = 0.0,
    ) -> Projected:
        """Factors `[[H + ρ, Jᵀ], [J, −τ²]]`, and refines towards the system without ρ and τ.

        Singular values of J below τ, and curvatures below ρ, are left out of the solution. A
        singular value can vanish at a nearby solution only as fast as its rows bend. So τ is
        `threshold` on rows that bend, and a small floor on straight rows, whose small singular
        values are real, as those of a discrete Laplacian are.
        """
        assert isinstance(local, SparseLinearization)
        n, eps, active = self._n, jnp.finfo(scale.dtype).eps, scale != 0
        jacobian = _finite(_masked(local.jacobian, active, free))
        hessian = pick(_finite(_masked(local.hessian, free, free)).values, self._lower)
        entries = pick(scale, jacobian.pattern.rows) * jacobian.values
        row_size = _one_if_zero(max_norm(entries))
        hessian_size = _one_if_zero(max_norm(hessian) + damping)
        row_scale, hessian_scale = scale / row_size, _HESSIAN_SIZE / hessian_size

        bends = jnp.minimum(1, jnp.nan_to_num(jnp.abs(scale * local.bends)))
        cutoff, floor, flat = threshold * bends / row_size, eps ** (9 / 16), eps ** (5 / 8)
        dual = -(jnp.maximum(cutoff, floor) ** 2) / _HESSIAN_SIZE
        kept = jnp.concatenate([free, active])

        def shift(curvature: ArrayLike) -> Array:
            primal = _HESSIAN_SIZE * jnp.full(n, curvature, scale.dtype)
            return _LIFT * jnp.where(kept, jnp.concatenate([primal, dual]), 0)

        def values(curvature: ArrayLike) -> Array:
            is_primal = jnp.arange(kept.size) < n
            idle = jnp.where(kept, is_primal * hessian_scale * damping, jnp.where(is_primal, 1, -1))
            rest = jnp.concatenate([hessian_scale * hessian, entries / row_size])
            return jnp.concatenate([shift(curvature) + _LIFT * idle, _LIFT * rest])

        def positive(curvature: ArrayLike) -> Array:
            return self._projected.inertia(values(curvature))[0]

        # Along a flat direction, rounding errors in J are magnified by 1/ρτ², so ρ must be larger.
        below, count = positive(-flat), positive(flat)
        regular, coarse = below == count, np.sqrt(eps)
        curvature = jnp.where(regular, flat, coarse)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            both = jnp.where(kept, jnp.concatenate([hessian_scale * a, row_scale * b]), 0)
            both = self._projected.pseudo_solve(
                values(curvature), shift(curvature), n, _LIFT * both
            )
            return both[:n], row_scale * both[n:] / hessian_scale

        convex = positive(jnp.where(regular & (count == n), flat, coarse)) == n
        return Projected(solve, convex, regular, jnp.any(cutoff > floor))


def _masked(matrix: SparseMatrix, rows: Array, columns: Array) -> SparseMatrix:
    keep = pick(rows, matrix.pattern.rows) & pick(columns, matrix.pattern.columns)
    return matrix.replace(values=jnp.where(keep, matrix.values, 0))


def _finite(matrix: SparseMatrix) -> SparseMatrix:
    # As on the dense path, the caller finds a NaN in the right-hand side.
    return matrix.replace(values=jnp.where(jnp.isfinite(matrix.values), matrix.values, 0))


def _one_if_zero(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


def _swap_pairs(rows: Array, pairs: int) -> Array:
    plain, g, h = jnp.split(rows, [rows.size - 2 * pairs, rows.size - pairs])
    return jnp.concatenate([plain, h, g])


def _diagonalize(weights: Array, coupling: Array) -> tuple[Array, Array, Array]:
    """Jacobi's rotation of each pair's block of W, which keeps a small eigenvalue accurate.

    The new rows are `cosine·row + sine·partner`. Returns these two, and the rows' weights.
    """
    pairs = coupling.size
    plain, g, h = jnp.split(weights, [weights.size - 2 * pairs, weights.size - pairs])
    gap = (h - g) / 2
    tangent = jnp.where(gap < 0, -coupling, coupling)
    tangent /= _one_if_zero(jnp.abs(gap) + jnp.hypot(gap, coupling))
    tangents = jnp.concatenate([jnp.zeros_like(plain), -tangent, tangent])
    cosine = jax.lax.rsqrt(1 + tangents**2)
    moved = tangent * coupling
    return cosine, cosine * tangents, jnp.concatenate([plain, g - moved, h + moved])
