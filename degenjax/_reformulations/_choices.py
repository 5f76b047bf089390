"""The rules of pairs (a, b) that stand for either-or constraints. Arrays may have lanes.

Each such set is the union of two branches, on which a side is zero, has a sign, or is free:

                 first branch        second branch       while relaxed
    PLAIN        a = 0,  b >= 0      a >= 0,  b = 0      a, b >= 0,   a b <= τ
    VANISHING    a = 0               a >= 0,  b >= 0     a >= 0,     −a b <= τ
    SWITCHING    a = 0               b = 0                            a b <= τ
    COUNTED      a = 0                                                a b <= τ
    TWIN                                                             −a b <= τ

A `Quota` says how many of a run of `COUNTED` pairs must be on their first branch.
"""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, join, split

_MOST_COMPARED = 64  # Up to this length, comparing all entries is faster than sorting them.


class Kind(enum.IntEnum):
    PLAIN = 0
    VANISHING = 1
    SWITCHING = 2
    COUNTED = 3
    TWIN = 4


class Quota(NamedTuple):
    start: int
    stop: int
    zeros: int


class Pairs(NamedTuple):
    """The sides, and the forces that hold them up, in units in which both are comparable."""

    a: Array
    b: Array
    on_a: Any = 0
    on_b: Any = 0


class Choices:
    """The `kinds` of all pairs of a form. What it says of `PLAIN` ones counts only in `roles`."""

    def __init__(self, kinds: np.ndarray, quotas: Sequence[Quota]) -> None:
        self.kinds, self.quotas = kinds, quotas

    def are(self, like: Array, *kinds: Kind) -> np.ndarray:
        return column(np.isin(self.kinds, kinds), like)

    def unless_plain(self, own: Array, plain: Any) -> Array:
        return jnp.where(self.are(own, Kind.PLAIN), plain, own)

    def signed(self, products: Array) -> Array:
        """Each product a b with the sign under which it is at most τ."""
        return jnp.where(self.are(products, Kind.VANISHING, Kind.TWIN), -products, products)

    def roles(self, on_first: Any, on_second: Any) -> tuple[Array, Array]:
        """The sides `[a; b]` that are zero, and those that are free. On no branch it is relaxed."""
        plain, vanishing, switching, _, twin = (self.are(on_first, kind) for kind in Kind)
        is_zero = join([on_first & ~twin, on_second & (plain | switching)])
        a_has_sign = jnp.broadcast_to(plain | vanishing, on_first.shape)
        return is_zero, ~is_zero & ~join([a_has_sign, plain | (vanishing & on_second)])

    def _errors(self, pairs: Pairs) -> tuple[Array, Array]:
        """Those in the KKT conditions of each branch."""
        a, b, on_a, on_b = pairs
        _, vanishing, switching, _, twin = (self.are(a, kind) for kind in Kind)
        unforced = jnp.maximum(jnp.abs(on_a), jnp.abs(on_b))
        # Where G < 0, the first branch is only the edge of the second.
        first = jnp.maximum(jnp.maximum(jnp.abs(a), jnp.abs(on_b)), jnp.where(vanishing, b, 0))
        signs = jnp.maximum(jnp.abs(jnp.minimum(a, on_a)), jnp.abs(jnp.minimum(b, on_b)))
        second = jnp.where(switching, jnp.maximum(jnp.abs(b), jnp.abs(on_a)), unforced)
        return jnp.where(twin, unforced, first), jnp.where(vanishing, signs, second)

    def choose(self, pairs: Pairs) -> Array:
        """Marks the pairs that are nearer to a KKT point of their first branch."""
        first, second = self._errors(pairs)
        return self._lowest(first - second)

    def error(self, pairs: Pairs) -> Array:
        """That on the chosen branch. With no forces, it is the violation."""
        return jnp.where(self.choose(pairs), *self._errors(pairs))

    def _lowest(self, costs: Array) -> Array:
        """Marks the costs that are not positive, or within a quota the lowest."""
        runs = split(costs, [end for quota in self.quotas for end in quota[:2]])
        marks = [run <= 0 for run in runs]
        for place, quota in enumerate(self.quotas):
            marks[2 * place + 1] = ranks(runs[2 * place + 1]) < quota.zeros
        return join(marks)

    def are_undecided(self, pairs: Pairs, tol: Any) -> Array:
        """Marks the pairs that lie on both branches, with all zeros of a quota that has spares."""
        a_is_zero, b_is_zero = jnp.abs(pairs.a) <= tol, jnp.abs(pairs.b) <= tol
        marks = a_is_zero & b_is_zero & self.are(pairs.a, Kind.VANISHING, Kind.SWITCHING)
        for start, stop, zeros in self.quotas:
            inside = column(np.isin(np.arange(len(marks)), range(start, stop)), marks)
            marks |= inside & a_is_zero & (a_is_zero[start:stop].sum(0) > zeros) & (zeros > 0)
        return marks

    def weakness(self, pairs: Pairs, tol: Any) -> Array:
        """How many classes below S each pair is, once its `error` is nil.

        The classes are those of Hoheisel and Kanzow (2008) and of Mehlitz (2020). At an undecided
        pair, S allows only a force that keeps H of a `VANISHING` pair from going negative, and M
        a force on one side.
        """
        on_a, on_b = jnp.abs(pairs.on_a) > tol, jnp.abs(pairs.on_b) > tol
        is_held = self.are(pairs.a, Kind.VANISHING) & (pairs.on_a > 0)
        weakness = jnp.where(on_a & on_b, 3, on_b | (on_a & ~is_held))
        return jnp.where(self.are_undecided(pairs, tol), weakness, 0)

    def released(self, pairs: Pairs, tol: Any) -> Array:
        """As `choose`, but an undecided pair takes the branch that frees its larger force."""
        first, second = self._errors(pairs._replace(on_a=0, on_b=0))
        pull = jnp.where(self.are(pairs.a, Kind.VANISHING), -pairs.on_a, jnp.abs(pairs.on_a))
        lean = pull - jnp.abs(pairs.on_b)
        # The forces only break ties, so they are brought below any side that is not zero.
        tie = tol * lean / (1 + jnp.abs(lean))
        return self._lowest(jnp.where(self.are_undecided(pairs, tol), tie, first - second))


def ranks(values: Array) -> Array:
    """The place of each entry in rising order. Of equal ones, the earlier comes first."""
    if len(values) > _MOST_COMPARED:
        return jnp.argsort(jnp.argsort(values, axis=0), axis=0)
    earlier = np.tri(len(values), k=-1, dtype=bool).T
    others = values[:, None]
    return jnp.sum(jnp.where(column(earlier, values), others <= values, others < values), axis=0)
