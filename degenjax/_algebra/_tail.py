"""The dense LDLᵀ factorization of the last unknowns of a sparse one, where most of its fill is.

Its pivots have either sign and a fixed order, for which LAPACK has no routine. So only the blocks
on the diagonal are factored column by column, and matrix products do the rest. Lanes come first.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from degenjax._algebra._dense import runner
from degenjax._support._internals import as_one_kernel
from degenjax._support._loops import while_loop

_PANELS = 5  # each adds to the program, and makes the blocks on the diagonal smaller
_substitute = functools.partial(
    lax.linalg.triangular_solve, left_side=True, lower=True, unit_diagonal=True
)


def tail_cost(size: int) -> float:
    """In products on the tape, as measured on a CPU: the copies and the arithmetic."""
    return 1.5 * size**2 + size**3 / 200


class Tail(NamedTuple):
    """L, of which only the part below the diagonal counts, and the `inverses` of D."""

    lower: Array
    inverses: Array

    @staticmethod
    def of(matrix: Array, on_cpu: bool) -> "Tail":
        size, panels, inverses = matrix.shape[-1], [], []
        width = -(-size // _PANELS)
        for start in range(0, size, width):
            panel, inverse = _by_columns(matrix[..., :width, :width], on_cpu)
            if start + width < size:
                beside = matrix[..., :width, width:]
                beside = runner(panel, on_cpu)(_substitute, width**2 * size, panel, beside)
                below = beside.mT * inverse[..., None, :]
                matrix = matrix[..., width:, width:] - jnp.matmul(
                    below, beside, precision="highest"
                )
                panel = jnp.concatenate([panel, below], axis=-2)
            panels.append(jnp.pad(panel, [(0, 0)] * (panel.ndim - 2) + [(start, 0), (0, 0)]))
            inverses.append(inverse)
        return Tail(jnp.concatenate(panels, axis=-1), jnp.concatenate(inverses, axis=-1))

    def solve(self, load: Array, on_cpu: bool) -> Array:
        def solve(tail: Tail, load: Array) -> Array:
            half = tail.inverses[..., None] * _substitute(tail.lower, load[..., None])
            return _substitute(tail.lower, half, transpose_a=True)[..., 0]

        return runner(self.lower, on_cpu)(solve, load.shape[-1] ** 2, self, load)


def _by_columns(block: Array, on_cpu: bool) -> Tail:
    """Gaussian elimination, which leaves D Lᵀ in the upper triangle."""
    size = block.shape[-1]

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        k, block = carry
        row = lax.dynamic_index_in_dim(block, k, -2, keepdims=False)
        later = jnp.where(jnp.arange(size, dtype=k.dtype) > k, row, 0)
        shares = later / lax.dynamic_index_in_dim(row, k, -1)
        return k + 1, block - shares[..., :, None] * later[..., None, :]

    def eliminate_all(block: Array) -> Array:
        return while_loop(lambda carry: carry[0] < size, eliminate, (jnp.int32(0), block))[1]

    block = (as_one_kernel(eliminate_all) if on_cpu else eliminate_all)(block)
    inverses = 1 / jnp.diagonal(block, axis1=-2, axis2=-1)
    return Tail(block.mT * inverses[..., None, :], inverses)
