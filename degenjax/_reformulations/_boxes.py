"""Rewrites two-sided complementarity as plain pairs."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import split
from degenjax._groups import NO_LIMIT
from degenjax._reformulations._part import NONE, Part, Rows, Sides, Spec


class Boxes(Part):
    """Maps the entries `l <= v ⊥ F <= u` of a user's problem to rows of the standard form.

        l finite only:    0 <= v − l ⊥  F >= 0
        u finite only:    0 <= u − v ⊥ −F >= 0
        neither finite:   F = 0
        both finite:      0 <= v − l ⊥ F + s >= 0   and   0 <= u − v ⊥ s >= 0

    The auxiliary variable s is the negative part of F. The rewriting is exact: it keeps the
    solutions, their multipliers and their stationarity classes. A limit that moves counts as
    finite, and where it turns out to be none, the distance to it is taken as one.

    Attributes:
        closed: Marks the `two_sided` entries whose limits are equal.
        moving: The places, among the lower and then the upper limits, of those that are functions.
    """

    def __init__(self, specs: Sequence[Spec]) -> None:
        limits = [np.frombuffer(spec.details).reshape(2, -1) for spec in specs]
        lower, upper = self._constants = np.concatenate([np.zeros((2, 0)), *limits], axis=1)
        has_lower, has_upper = ~np.isinf(self._constants)
        self.size, self.moving = lower.size, np.flatnonzero(np.isnan(self._constants))
        self.plain = bool(np.all((lower == 0) & ~has_upper))
        self.free = np.flatnonzero(~has_lower & ~has_upper)
        self.two_sided = np.flatnonzero(has_lower & has_upper)
        self.closed = (lower == upper)[self.two_sided]
        one_sided = np.flatnonzero(has_lower ^ has_upper)
        # The first pair of every entry. Two-sided entries come last, next to their second pairs.
        self._first = np.concatenate([one_sided, self.two_sided])
        self._sign = np.where(has_lower, 1, -1).astype(np.int8)[self._first]
        self._one_sided, self.auxiliaries = one_sided.size, self.two_sided.size
        paired = np.concatenate([self._first, self.two_sided])
        self.origins = Rows(self.free, NONE, paired, paired)

    def _limits(self, sides: Sides) -> tuple[Array, Array]:
        """The limit of each first pair, and that of each second one."""
        limits: Any = self._constants.ravel().astype(sides.g.dtype)
        if self.moving.size:
            limits = jnp.asarray(np.nan_to_num(limits)).at[self.moving].set(sides.limits)
        return limits[self._first + self.size * (self._sign < 0)], limits[
            self.size + self.two_sided
        ]

    def rows(self, sides: Sides, auxiliary: Array) -> Rows:
        v, f, nothing = sides.g, sides.h, jnp.zeros(0, sides.h.dtype)
        if self.plain:
            return Rows(nothing, nothing, v, f)
        first, second = self._limits(sides)
        g = jnp.concatenate([self._sign * (v[self._first] - first), second - v[self.two_sided]])
        if self.moving.size:
            g = jnp.where(jnp.concatenate([-self._sign * first, second]) >= NO_LIMIT, 1, g)
        h = self._sign * f[self._first] + jnp.pad(auxiliary, (self._one_sided, 0))
        return Rows(f[self.free], nothing, g, jnp.concatenate([h, auxiliary]))

    def auxiliary(self, sides: Sides) -> Array:
        return jnp.maximum(-sides.h[self.two_sided], 0)

    def to_user(self, sides: Sides, y: Rows) -> tuple[Array, Array]:
        if self.plain:
            return y.g, y.h
        first, zeros = self._first.size, jnp.zeros(self.size, y.g.dtype)
        (g, upper_g), (h, _) = split(y.g, [first]), split(y.h, [first])
        g, h = (zeros.at[self._first].set(self._sign * side) for side in (g, h))
        return g.at[self.two_sided].add(-upper_g), h.at[self.free].set(-y.eq)

    def from_user(self, sides: Sides, g: Array, h: Array) -> Rows:
        """A multiplier of v goes to the nearer limit."""
        nothing = jnp.zeros(0, h.dtype)
        if self.plain:
            return Rows(nothing, nothing, g, h)
        first, upper = self._limits(sides)
        near_upper = sides.g[self.two_sided] > (split(first, [self._one_sided])[1] + upper) / 2
        upper_g = jnp.where(near_upper, -g[self.two_sided], 0)
        first_g = self._sign * g[self._first] + jnp.pad(upper_g, (self._one_sided, 0))
        row_h = jnp.concatenate([self._sign * h[self._first], -h[self.two_sided]])
        return Rows(-h[self.free], nothing, jnp.concatenate([first_g, upper_g]), row_h)
