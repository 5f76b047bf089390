"""The scaled, relaxed problem that the global phase solves."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._form import StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record

_GRADIENT_SIZE = 30.0
# A gradient may vanish by chance, so there are limits to how much it is magnified.
_LEAST_UNIT, _LEAST_ROW = 1e-9, 1e-2


class Scaling(Record):
    """The global phase sees the objective `f / unit` and the rows `rows · c`.

    `give` and `product` are those of the `Style`.
    """

    unit: Array
    rows: Array
    give: Array
    product: Array

    @classmethod
    def at(cls, form: StandardForm, local: Linearization, give: Array, product: Array) -> "Scaling":
        """Brings the gradients at one point to a common size."""
        # Curvature counts too, since a gradient may be small only because of where the start is.
        curvature = abs(local.hessian) @ jnp.ones(form.n, form.dtype)
        size = max_norm(local.gradient, jnp.where(jnp.isfinite(curvature), curvature, 0))
        unit = jnp.where(size > 0, jnp.maximum(size / _GRADIENT_SIZE, _LEAST_UNIT), 1)
        norms = form.algebra.row_norms(local.jacobian)
        rows = jnp.where(norms > 0, 1 / jnp.maximum(norms, _LEAST_ROW), 1)
        return cls(unit, rows, give, product)


class Branch(Record):
    """A choice, for each pair, of the side that is zero. It binds only if `fixed`."""

    g_is_zero: Array
    fixed: Array


class Relaxation:
    """The scaled rows c, and a limit on `G·H` for each pair (Scholtes' relaxation).

    On a fixed branch the products are left out, and one side of each pair is an equation.
    """

    def __init__(self, form: StandardForm, scaling: Scaling, branch: Branch) -> None:
        self.form, self.scaling, self.fixed = form, scaling, branch.fixed
        self.is_inequality = jnp.concatenate(
            [
                np.arange(form.n_eq + form.n_ineq) >= form.n_eq,
                ~(branch.fixed & branch.g_is_zero),
                ~(branch.fixed & ~branch.g_is_zero),
                np.ones(form.n_pairs, bool),
            ]
        )

    def _sides(self, rows: Array) -> tuple[Array, Array]:
        *_, minus_g, minus_h = self.form.split(self.scaling.rows * rows)
        return jnp.where(self.fixed, 0, minus_g), jnp.where(self.fixed, 0, minus_h)

    def values(self, rows: Array, mu: Array) -> Array:
        """The relaxed rows, from the rows of the standard form."""
        minus_g, minus_h = self._sides(rows)
        products = minus_g * minus_h - jnp.where(self.fixed, 1, self.scaling.product * mu)
        give = jnp.where(self.is_inequality[: self.form.m], self.scaling.give * mu, 0)
        return jnp.concatenate([self.scaling.rows * rows - give, products])

    def change(self, rows: Array, d_rows: Array) -> Array:
        """The derivative of `values` along `d_rows`."""
        (minus_g, minus_h), (d_g, d_h) = self._sides(rows), self._sides(d_rows)
        return jnp.concatenate([self.scaling.rows * d_rows, minus_h * d_g + minus_g * d_h])

    def multipliers(self, rows: Array, dual: Array) -> Array:
        """The transpose of `change`: multipliers of the standard form, in the user's units."""
        minus_g, minus_h = self._sides(rows)
        eq, ineq, g, h = self.form.split(dual[: self.form.m])
        product = dual[self.form.m :]
        folded = jnp.concatenate([eq, ineq, g + product * minus_h, h + product * minus_g])
        return self.scaling.unit * self.scaling.rows * folded

    def weights(
        self, rows: Array, dual: Array, weights: Array, convexify: Array
    ) -> tuple[Array, Array]:
        """The W of `Algebra.condensed`, given a weight per relaxed row.

        It also holds the part of the products' curvature that the Hessian of `L` lacks. With
        `convexify`, only as much of it as keeps each pair's block definite (Raghunathan and
        Biegler, 2005), since a shift of the whole Hessian would slow down every variable.
        """
        form, (minus_g, minus_h) = self.form, self._sides(rows)
        eq, ineq, g, h = form.split(weights[: form.m])
        product = weights[form.m :]
        diagonal = jnp.concatenate([eq, ineq, g + product * minus_h**2, h + product * minus_g**2])
        coupling = jnp.where(self.fixed, 0, dual[form.m :]) + product * minus_g * minus_h
        *_, on_g, on_h = form.split(diagonal)
        limit = jnp.where(convexify, 0.999 * jnp.sqrt(on_g * on_h), jnp.inf)
        coupling = jnp.clip(coupling, -limit, limit)
        *_, scale_g, scale_h = form.split(self.scaling.rows)
        unit = self.scaling.unit
        return unit * self.scaling.rows**2 * diagonal, unit * scale_g * scale_h * coupling


class Walls:
    """The bounds as one vector of distances, with no entries for a side that is absent."""

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.free = form.lower < form.upper
        given = (1, form.bounds.lower, form.lower), (-1, form.bounds.upper, form.upper)
        self._sides = [(sign, bound) for sign, side, bound in given if side is not None]
        finite = [self.free & jnp.isfinite(bound) for _, bound in self._sides]
        self.present = jnp.concatenate([np.zeros(0, bool), *finite])

    def _join(self, parts: list[Array]) -> Array:
        return jnp.concatenate([np.zeros(0, self.form.dtype), *parts])

    def distances(self, x: Array) -> Array:
        """The distance to each bound, and 1 where there is none."""
        distances = self._join([sign * (x - bound) for sign, bound in self._sides])
        return jnp.where(self.present, distances, 1)

    def change(self, dx: Array) -> Array:
        """The derivative of `distances` along `dx`."""
        return jnp.where(self.present, self._join([sign * dx for sign, _ in self._sides]), 0)

    def sides(self, values: Array) -> tuple[Array, Array]:
        """Values per bound, as those of the lower and of the upper bound of each variable."""
        n, values = self.form.n, jnp.where(self.present, values, 0)
        zero = jnp.zeros(n, self.form.dtype)
        parts = {sign: values[i * n : (i + 1) * n] for i, (sign, _) in enumerate(self._sides)}
        return parts.get(1, zero), parts.get(-1, zero)

    def inside(self, x: Array, margin: Array) -> Array:
        """Moves `x` a relative `margin` inside the bounds."""
        width = self.form.upper - self.form.lower
        for sign, bound in self._sides:
            limit = bound + sign * jnp.minimum(
                margin * jnp.maximum(1, jnp.abs(bound)), jnp.minimum(margin, 0.25) * width
            )
            x = jnp.where(jnp.isfinite(bound) & (sign * (x - limit) < 0), limit, x)
        return x
