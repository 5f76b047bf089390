"""A sparse matrix whose pattern is known at trace time."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._algebra._vectors import column, pick, reduced
from degenjax._support._pytree import Record, static

# Rows are padded to one length, unless that takes this many times their entries.
_MOST_PADDING = 3
# XLA splits a longer reduction into several kernels.
_PIECE = 32
_SPELLED_OUT = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the entries of a matrix, sorted by row and then by column."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def full(cls, height: int, width: int) -> "Pattern":
        rows, columns = np.indices((height, width), np.int32).reshape(2, -1)
        return cls(rows, columns, (height, width))

    @property
    def size(self) -> int:
        return self.rows.size

    @property
    def is_full(self) -> bool:
        return self.size == self.shape[0] * self.shape[1]

    def where(self, keep: np.ndarray) -> "Pattern":
        """The entries that `keep` marks."""
        return Pattern(self.rows[keep], self.columns[keep], self.shape)

    @functools.cached_property
    def tables(self) -> list[list[np.ndarray]]:
        """How to reduce each row, and each column, by gathers alone; see `group_tables`."""
        return [group_tables(self.rows, self.shape[0]), group_tables(self.columns, self.shape[1])]


def group_tables(groups: np.ndarray, count: int) -> list[np.ndarray]:
    """Tables whose columns list the members of each group, with −1 as padding.

    Long groups are cut into pieces, which are the members of the next table.
    """
    order, lengths = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=count)
    ranks = np.arange(groups.size) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    width = max(1, lengths.max(initial=0))
    if width <= _PIECE and width * count <= _MOST_PADDING * (groups.size + count):
        table = np.full((width, count), -1, np.int32)
        table[ranks, groups[order]] = order
        return [table]
    width = int(np.clip(groups.size // count + 1, min(8, np.ceil(np.sqrt(width))), _PIECE))
    pieces = -(-lengths // width)
    table = np.full((width, pieces.sum()), -1, np.int32)
    table[ranks % width, (np.cumsum(pieces) - pieces)[groups[order]] + ranks // width] = order
    return [table, *group_tables(np.repeat(np.arange(count), pieces), count)]


class Matrix(Record):
    """Values on a pattern, with the products that a `Linearization` promises."""

    values: Array
    pattern: Pattern = static()

    # Makes NumPy leave `vector @ matrix` to this class.
    __array_ufunc__ = None

    def __abs__(self) -> "Matrix":
        return self.replace(values=jnp.abs(self.values))

    def __matmul__(self, vector: Array) -> Array:
        return self._product(vector, 0, lax.add)

    def __rmatmul__(self, vector: Array) -> Array:
        return self._product(vector, 1, lax.add)

    def row_norms(self, weights: Array) -> Array:
        """The largest magnitude in each row, with the columns multiplied by positive `weights`."""
        return abs(self)._product(weights, 0, lax.max)

    def diagonal(self) -> Array:
        pattern = self.pattern
        (entries,) = np.nonzero(pattern.rows == pattern.columns)
        places = np.full(min(pattern.shape), -1)
        places[pattern.rows[entries]] = entries
        if not entries.size:
            return jnp.zeros((places.size, *self.values.shape[1:]), self.values.dtype)
        return jnp.where(column(places >= 0, self.values), pick(self.values, places.clip(0)), 0)

    def scaled(self, left: Array, right: Array) -> "Matrix":
        """`diag(left) @ self @ diag(right)`."""
        pattern = self.pattern
        if pattern.is_full:
            values = self.dense() * left[:, None] * right[None]
            return self.replace(values=values.reshape(self.values.shape))
        factors = pick(left, pattern.rows) * pick(right, pattern.columns)
        return self.replace(values=self.values * factors)

    def finite(self) -> "Matrix":
        """This matrix, with zeros for the entries that are not finite."""
        return self.replace(values=jnp.where(jnp.isfinite(self.values), self.values, 0))

    def dense(self) -> Array:
        pattern, lanes = self.pattern, self.values.shape[1:]
        if pattern.is_full:
            return self.values.reshape(pattern.shape + lanes)
        zeros = jnp.zeros(pattern.shape + lanes, self.values.dtype)
        return zeros.at[pattern.rows, pattern.columns].set(self.values, unique_indices=True)

    def _product(self, vector: Array, kept: int, combine: Any) -> Array:
        pattern, vector = self.pattern, jnp.asarray(vector)
        if not pattern.size:
            return jnp.zeros((pattern.shape[kept], *vector.shape[1:]), self.values.dtype)
        if pattern.is_full:
            return folded(combine, self.dense() * lax.expand_dims(vector, [kept]), 1 - kept)
        first, *later = pattern.tables[kept]
        places = (pattern.columns, pattern.rows)[kept][first]
        terms = pick(self.values, first.clip(0)) * pick(vector, places)
        result = folded(combine, _without_padding(terms, first), 0)
        for table in later:
            result = folded(combine, _without_padding(pick(result, table.clip(0)), table), 0)
        return result


def _without_padding(terms: Array, table: np.ndarray) -> Array:
    is_entry = np.expand_dims(table >= 0, tuple(range(2, terms.ndim)))
    return terms if is_entry.all() else jnp.where(is_entry, terms, 0)


def folded(combine: Any, terms: Array, axis: int) -> Array:
    """A few terms are spelled out, which XLA joins with the operations around them."""
    if terms.shape[axis] <= _SPELLED_OUT:
        return functools.reduce(combine, jnp.unstack(terms, axis=axis))
    return reduced(combine, terms, axis)
