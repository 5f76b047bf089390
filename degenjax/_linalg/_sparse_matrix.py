"""A sparse matrix whose pattern is known at trace time."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._pytree import Record, static


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the entries of a matrix, sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.rows.size

    def where(self, keep: np.ndarray) -> "Pattern":
        """The entries that `keep` marks."""
        return Pattern(self.rows[keep], self.columns[keep], self.shape)


class SparseMatrix(Record):
    """Values on a pattern, with the products that a `Linearization` promises."""

    values: Array
    pattern: Pattern = static()

    # Makes NumPy leave `vector @ matrix` to this class.
    __array_ufunc__ = None

    def __abs__(self) -> "SparseMatrix":
        return self.replace(values=jnp.abs(self.values))

    def __matmul__(self, vector: Array) -> Array:
        pattern = self.pattern
        terms = self.values * pick(vector, pattern.columns)
        return jax.ops.segment_sum(terms, pattern.rows, pattern.shape[0], indices_are_sorted=True)

    def __rmatmul__(self, vector: Array) -> Array:
        pattern = self.pattern
        terms = self.values * pick(vector, pattern.rows)
        return jax.ops.segment_sum(terms, pattern.columns, pattern.shape[1])

    def row_norms(self) -> Array:
        """The largest magnitude in each row."""
        norms = jnp.zeros(self.pattern.shape[0], self.values.dtype)
        return norms.at[self.pattern.rows].max(jnp.abs(self.values), indices_are_sorted=True)


def pick(vector: Array, indices: np.ndarray) -> Array:
    """`vector[indices]`, without the index arithmetic that XLA would spend its time folding."""
    return jnp.asarray(vector).at[indices].get(wrap_negative_indices=False)
