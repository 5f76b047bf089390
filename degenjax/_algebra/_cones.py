"""The Jordan algebra of second-order cones (Alizadeh and Goldfarb, 2003).

A vector holds many cones of any sizes, one after another, each as (t, u) with ‖u‖ <= t inside. A
number that belongs to a whole cone is repeated in all its entries. Vectors may have lanes.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._algebra._matrix import Matrix, Pattern, folded, group_tables
from degenjax._algebra._vectors import column, join, pick, split

# Runs of equal cones are reshaped, since under a gather XLA computes a cone's number again for each
# of its entries. But every run takes code of its own.
_MOST_RUNS = 4


def safe_root(square: Array) -> Array:
    """The square root, with a slope of zero at zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0 * square)


class Frame(NamedTuple):
    """In each cone, the orthonormal basis (1, q)/√2, (1, −q)/√2 and (0, q⊥) of a unit vector q.

    Attributes:
        normal: That of the reflection which takes q to `−sign` times the first axis of u.
    """

    normal: Array
    sign: Array


class ConeProduct:
    """Cones of these `sizes`."""

    def __init__(self, sizes: Sequence[int] | np.ndarray) -> None:
        self.sizes = np.asarray(sizes, int)
        self.size, self.heads = int(self.sizes.sum()), np.cumsum(self.sizes) - self.sizes
        self.owners = np.repeat(np.arange(self.sizes.size), self.sizes)
        self.places = np.arange(self.size) - self.heads[self.owners]
        self._tables = group_tables(self.owners, self.sizes.size)
        runs = [(len([*run]), size) for size, run in itertools.groupby(self.sizes.tolist())]
        self._runs = runs if 0 < len(runs) <= _MOST_RUNS else None

    def _by_runs(self, number: Callable[[Array], Array], v: Array) -> Array:
        """Spreads a `number` of each cone, which it computes from a stack of equal ones."""
        assert self._runs is not None
        ends = np.cumsum([count * size for count, size in self._runs]).tolist()
        parts = zip(split(v, ends[:-1]), self._runs, strict=True)
        stacks = [part.reshape(*run, *v.shape[1:]) for part, run in parts]
        spread = (jnp.broadcast_to(number(stack)[:, None], stack.shape) for stack in stacks)
        return join([stack.reshape(-1, *v.shape[1:]) for stack in spread])

    def is_head(self, like: Any) -> np.ndarray:
        return column(self.places == 0, like)

    def _entry(self, place: int, v: Array) -> Array:
        """That at this `place` of each cone, or the last of a shorter one."""
        if self._runs:
            return self._by_runs(lambda stack: stack[:, min(place, stack.shape[1] - 1)], v)
        return pick(v, (self.heads + np.minimum(place, self.sizes - 1))[self.owners])

    def head(self, v: Array) -> Array:
        return self._entry(0, v)

    def tail(self, v: Array) -> Array:
        return jnp.where(self.is_head(v), 0, v)

    def identity(self, size: Any, like: Array) -> Array:
        return jnp.where(self.is_head(like), size, jnp.zeros_like(like))

    def mirrored(self, v: Array) -> Array:
        return jnp.where(self.is_head(v), v, -v)

    def _fold(self, combine: Any, v: Array) -> Array:
        def along(axis: int, terms: Array) -> Array:
            # Only a plain reduction has a derivative, and only one member needs one.
            plain = jnp.sum if combine is lax.add else jnp.max
            return folded(combine, terms, axis) if v.ndim > 1 else plain(terms, axis=axis)

        if self._runs:
            return self._by_runs(functools.partial(along, 1), v)
        for table in self._tables:
            v = along(0, pick(join([v, jnp.zeros_like(v[:1])]), np.where(table < 0, len(v), table)))
        return pick(v, self.owners)

    def total(self, v: Array) -> Array:
        return self._fold(lax.add, v)

    def largest(self, magnitudes: Array) -> Array:
        return self._fold(lax.max, magnitudes)

    def norm(self, v: Array) -> Array:
        """‖u‖. The eigenvalues are t ± ‖u‖."""
        return safe_root(self.total(self.tail(v) ** 2))

    def least(self, v: Array) -> Array:
        return self.head(v) - self.norm(v)

    def determinant(self, v: Array) -> Array:
        t, norm = self.head(v), self.norm(v)
        return (t - norm) * (t + norm)

    def inverse(self, v: Array) -> Array:
        return self.mirrored(v) / self.determinant(v)

    def product(self, a: Array, b: Array) -> Array:
        """a∘b = (a·b, a₀ b₁ + b₀ a₁)."""
        return jnp.where(self.is_head(a), self.total(a * b), self.head(a) * b + self.head(b) * a)

    def quotient(self, d: Array, a: Array) -> Array:
        """The v with a∘v = d."""
        first = self.total(self.mirrored(a) * d) / self.determinant(a)
        return jnp.where(self.is_head(a), first, (d - first * a) / self.head(a))

    def boost(self, w: Array, v: Array) -> Array:
        """The hyperbolic rotation that takes (1, 0) to `w`, whose determinant is one."""
        inner, t, first = self.total(self.tail(w) * v), self.head(w), self.head(v)
        return jnp.where(self.is_head(v), t * first + inner, v + (first + inner / (1 + t)) * w)

    def projection(self, v: Array) -> Array:
        """The nearest point of the cones."""
        t, norm = self.head(v), self.norm(v)
        height = jnp.maximum(t + norm, 0) / 2
        on_side = jnp.where(self.is_head(v), height, height * v / jnp.where(norm > 0, norm, 1))
        return jnp.where(t >= norm, v, on_side)

    def frame(self, v: Array) -> Frame:
        """That whose first two vectors belong to the larger and the smaller eigenvalue of `v`."""
        norm, is_second = self.norm(v), column(self.places == 1, v)
        axis = jnp.where(norm > 0, self.tail(v) / jnp.where(norm > 0, norm, 1), is_second)
        lead = self.second(axis)
        sign = jnp.where(lead < 0, -1, jnp.ones_like(lead))
        return Frame((axis + sign * is_second) * lax.rsqrt(1 + jnp.abs(lead)), sign)

    def second(self, v: Array) -> Array:
        return self._entry(1, v)

    def _with_first_two(self, v: Array, first: Array, second: Array) -> Array:
        is_first = (self.places == 0) & (self.sizes > 1)[self.owners]
        v = jnp.where(column(is_first, v), first * 0.5**0.5, v)
        return jnp.where(column(self.places == 1, v), second * 0.5**0.5, v)

    def into(self, frame: Frame, v: Array) -> Array:
        """The coordinates of `v`."""
        v = v - frame.normal * self.total(frame.normal * v)
        t, along = self.head(v), -frame.sign * self.second(v)
        return self._with_first_two(v, t + along, t - along)

    def out_of(self, frame: Frame, v: Array) -> Array:
        """The inverse of `into`."""
        first, second = self.head(v), self.second(v)
        v = self._with_first_two(v, first + second, frame.sign * (second - first))
        return v - frame.normal * self.total(frame.normal * v)

    def rows_into(self, frame: Frame, matrix: Matrix, first_row: int) -> Matrix:
        """Turns the cones' rows of a matrix, in which all rows of one cone share their columns."""
        (start, stop), order, rows, columns = _by_column(self, matrix.pattern, first_row)
        if start == stop:
            return matrix
        before, own, after = split(matrix.values, [start, stop])
        turned = columns.into(Frame(*(pick(part, rows) for part in frame)), pick(own, order))
        return matrix.replace(values=join([before, pick(turned, np.argsort(order)), after]))


@functools.lru_cache(8)
def _by_column(cones: ConeProduct, pattern: Pattern, first_row: int) -> tuple[Any, ...]:
    """The entries of one cone in one column are shaped like that cone."""
    start, stop = np.searchsorted(pattern.rows, [first_row, first_row + cones.size]).tolist()
    rows = pattern.rows[start:stop] - first_row
    order = np.lexsort((rows, pattern.columns[start:stop], cones.owners[rows]))
    rows = rows[order]
    sizes = cones.sizes[cones.owners[rows[cones.places[rows] == 0]]]
    return (start, stop), order, rows, ConeProduct(sizes) if sizes.size else None
