"""Rewrites complementarity over second-order cones as equations, which τ smooths."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import ConeProduct, safe_root
from degenjax._reformulations._part import NONE, Part, Rows, Sides, Spec


class ConePairs(Part):
    """With the Jordan product ∘ and its root, `K ∋ G ⊥ H ∈ K` becomes

        (G + H − √((G − H)∘(G − H) + 4θ e)) / 2 = 0,        0 <= θ ⊥ 1.

    At θ = 0 this is `G − projection(G − H)`, which is zero just where the pair holds. A relaxed
    problem lets θ rise to τ. The equations are then smooth, and say that G∘H = θe with both
    inside the cone (Fukushima, Luo and Tseng, 2002).
    """

    def __init__(self, specs: Sequence[Spec]) -> None:
        self.cones, self.auxiliaries = ConeProduct([k for spec in specs for k in spec.details]), 1
        first = np.zeros(1, int)
        self.origins = Rows(np.arange(self.cones.size), NONE, first, first)

    def _minimum(self, g: Array, h: Array, theta: Any) -> Array:
        cones, lead = self.cones, g - h
        t, square = cones.head(lead), cones.total(cones.tail(lead) ** 2)
        # The sum of the root's eigenvalues, in a form that is smooth where they are equal.
        length = t**2 + square
        product = safe_root((t**2 - square) ** 2 + 8 * theta * length + 16 * theta**2)
        total = safe_root(2 * (length + 4 * theta + product))
        root = jnp.where(cones.is_head(g), total / 2, 2 * t * lead / jnp.where(total > 0, total, 1))
        return (g + h - root) / 2

    def rows(self, sides: Sides, auxiliary: Array) -> Rows:
        minimum = self._minimum(sides.g, sides.h, auxiliary[0])
        return Rows(minimum, jnp.zeros(0, minimum.dtype), auxiliary, jnp.ones_like(auxiliary))

    def auxiliary(self, sides: Sides) -> Array:
        """A start that is far from a solution must not begin among the kinks."""
        error = jnp.max(jnp.abs(self._minimum(sides.g, sides.h, 0.0)), keepdims=True)
        return jnp.where(error > jnp.finfo(error.dtype).eps ** 0.25, error**2, 0)

    def to_user(self, sides: Sides, y: Rows) -> tuple[Array, Array]:
        theta = jnp.maximum(self.cones.total(sides.g * sides.h), 0)
        return jax.vjp(lambda g, h: self._minimum(g, h, theta), sides.g, sides.h)[1](-y.eq)

    def from_user(self, sides: Sides, g: Array, h: Array) -> Rows:
        zero = jnp.zeros(1, g.dtype)
        (force,) = jax.vjp(lambda theta: self._minimum(sides.g, sides.h, theta), zero)[1](-g - h)
        return Rows(-g - h, jnp.zeros(0, g.dtype), force, zero)

    def kinks(self, sides: Sides, margin: Any) -> Array:
        """Marks the entries of the pairs that are not strictly complementary."""
        lead = sides.g - sides.h
        t, norm = jnp.abs(self.cones.head(lead)), self.cones.norm(lead)
        return ~(jnp.abs(t - norm) > margin * jnp.minimum(1, jnp.max(t + norm)))
