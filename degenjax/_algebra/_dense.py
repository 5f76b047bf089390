"""Dense factorizations, by matrix products and LAPACK or its batched GPU counterparts."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from degenjax._algebra._interface import ROUNDINGS, Coefficients, Factors, System
from degenjax._support._internals import LAPACK_BLOCKS_THREADS

_LEAST_SHARED_WORK = 200_000  # operations in one call, from which jaxlib 0.10 shares out a batch


class Cholesky(NamedTuple):
    """`solve` means nothing unless the matrix is positive `definite`."""

    solve: Callable[[Array], Array]
    definite: Array


def factor_definite(matrix: Array, on_cpu: bool = False) -> Cholesky:
    """Factors a symmetric matrix, or a stack of them."""
    root = _root(matrix, on_cpu)
    return Cholesky(functools.partial(_solve_with_root, root, on_cpu), root[..., -1, -1] > 0)


def _root(matrix: Array, on_cpu: bool) -> Array:
    cholesky = functools.partial(lax.linalg.cholesky, symmetrize_input=False)
    return runner(matrix, on_cpu)(cholesky, matrix.shape[-1] ** 3 // 3, matrix)


def _solve_with_root(root: Array, on_cpu: bool, b: Array) -> Array:
    def solve(root: Array, b: Array) -> Array:
        options: Any = {"left_side": True, "lower": True}
        half = lax.linalg.triangular_solve(root, b[..., None], **options)
        return lax.linalg.triangular_solve(root, half, transpose_a=True, **options)[..., 0]

    return runner(root, on_cpu)(solve, root.shape[-1] ** 2, root, b)


def _solve_with_pivots(factors: Any, on_cpu: bool, b: Array) -> Array:
    def solve(factors: Any, b: Array) -> Array:
        return jax.scipy.linalg.lu_solve(factors, b[..., None])[..., 0]

    return runner(factors[0], on_cpu)(solve, b.shape[-1] ** 2, factors, b)


def runner(matrix: Array, on_cpu: bool) -> Callable[..., Any]:
    """A function that calls `kernel`, which does `work` for each matrix, in a way that cannot hang.

    Where jaxlib shares out a batch, the call blocks a thread of the very pool that is to do it.
    As many such calls at once as there are cores never end. So a stack goes in smaller turns.
    """

    def run(kernel: Callable[..., Any], work: int, *stacks: Any) -> Any:
        lanes, most = math.prod(matrix.shape[:-2]), max(1, (_LEAST_SHARED_WORK - 1) // max(work, 1))
        if not (on_cpu and LAPACK_BLOCKS_THREADS) or lanes <= most:
            return kernel(*stacks)
        size = next(size for size in range(most, 0, -1) if lanes % size == 0)
        turns = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), stacks)
        results = lax.map(lambda turn: kernel(*turn), turns)
        return jax.tree.map(lambda a: a.reshape(lanes, *a.shape[2:]), results)

    return run


class DenseSystem(System):
    """The `System` that condenses every row. These kernels take their lanes first."""

    def __init__(self, m: int, n: int) -> None:
        self.entries, self.condenses_all = 4 * n * (n + m), True

    def decompose(
        self, coefficients: Coefficients, on_cpu: bool, indefinite: bool = False
    ) -> Factors:
        hessian, jacobian, diagonal = coefficients[:3]
        rows, identity = jacobian.dense(), np.eye(len(diagonal), dtype=diagonal.dtype)
        weighted = coefficients.weighted(rows.swapaxes(0, 1))
        matrix = jnp.einsum("ik...,kj...->...ij", weighted, rows, precision="highest")
        matrix *= 1 + ROUNDINGS * jnp.finfo(diagonal.dtype).eps * identity
        matrix += jnp.moveaxis(hessian.dense(), (0, 1), (-2, -1)) + identity * diagonal.T[..., None]
        root = _root(matrix, on_cpu)
        definite = root[..., -1, -1] > 0
        if not indefinite:
            return Factors(root, definite, definite)
        # `vmap` may add lanes that `runner` cannot see, so this waits for the first to end.
        kept = definite[..., None, None] & jnp.isfinite(matrix)
        matrix = jnp.where(kept, matrix, jnp.nan_to_num(matrix))
        pivoted = runner(matrix, on_cpu)(jax.scipy.linalg.lu_factor, len(diagonal) ** 3, matrix)
        return Factors(pivoted, definite, jnp.ones_like(definite))

    def solve(
        self, coefficients: Coefficients, factors: Factors, on_cpu: bool, a: Array, t: Array
    ) -> tuple[Array, Array, Array]:
        invert: Any = _solve_with_pivots if isinstance(factors.arrays, tuple) else _solve_with_root
        u = invert(factors.arrays, on_cpu, (a - t @ coefficients.jacobian).T).T
        change = coefficients.jacobian @ u
        return u, change, coefficients.weighted(change) + t
