"""The equations of the central path, on the stacked `Constraints` q with their duals w:

    ∇L = 0,    qᵢ + μ / wᵢ = 0 for an inequality,    qᵢ = 0 for an equation,    G H = τ,

where μ and τ are κ in the units of the stack. Their Jacobian is symmetric.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, join
from degenjax._kkt import Constraints, Model
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization, lagrange_system


class Path(Constraints):
    """The stack in which the products are equations, and the signs of their sides are left out.

    Equal limits of a `Box` leave no interior. Its first pair becomes G = 0, and its second, H = 0,
    holds the auxiliary variable.
    """

    is_loose: Array

    def __init__(self, form: StandardForm, units: Units, kappa: Array) -> None:
        closed, pins = form.traced.layout.boxes.closed, np.zeros((2, form.n_pairs), bool)
        first, second = np.arange(form.n_pairs - 2 * closed.size, form.n_pairs).reshape(2, -1)
        pins[0, first], pins[1, second] = closed, closed
        pinned = jnp.broadcast_to(column(pins.ravel(), units.x), (pins.size, *kappa.shape))
        super().__init__(form, units, pinned)
        self.is_loose = self.is_side & self.is_inequality
        self.is_inequality &= ~(self.is_loose | self.on_products(self.is_relaxed))
        *_, size_g, size_h = form.split(units.rows)
        self.kappa, self.mu, self.tau = kappa, kappa / units.objective, kappa / size_g / size_h

    def on_products(self, values: Array, others: Array | None = None) -> Array:
        """A stack with these `values` for the products, and `others` or zeros elsewhere."""
        if others is None:
            others = jnp.zeros_like(self.is_inequality, values.dtype)
        rows, _, bounds = self.parts(others)
        return join([rows, values, bounds])

    def residual(self, x: Array, dual: Array) -> tuple[Array, Array]:
        """That of ∇L = 0 and that of the constraints, for one member."""
        point = self.iterate(x, self.form.evaluate(x)[1], dual)
        gradient, rows = lagrange_system(self.form.evaluate, x, point.y)
        gradient = (gradient - point.z_lower + point.z_upper) * self.units.x / self.units.objective
        return gradient, super().values(x, rows, self.tau) + self.slack(dual)

    def slack(self, dual: Array) -> Array:
        return self.mu * self.cone.inverse(
            self.cone.unless_conic(jnp.where(dual > 0, dual, 1), dual)
        )

    def centred(self, rows: Array) -> Array:
        """The `rows` with both sides of each pair moved by as much, onto its hyperbola."""
        eq, ineq, minus_g, minus_h = self.form.split(rows / self.units.rows)
        lead = minus_h - minus_g
        larger = (jnp.abs(lead) + jnp.hypot(lead, 2 * jnp.sqrt(self.tau))) / 2
        g, h = (jnp.where(leads, larger, self.tau / larger) for leads in (lead > 0, lead <= 0))
        sides = jnp.where(self.is_relaxed, -g, minus_g), jnp.where(self.is_relaxed, -h, minus_h)
        return join([eq, ineq, *sides]) * self.units.rows


class PathNear(Path):
    """The path as Newton's method sees it from a point with these `rows`.

    With (g, h) for the `centred` sides, G H = τ becomes (g + h)(G − g) = 0, in which the first
    factor is held. Its gradient is (h, g), so it never vanishes, and its roots have G, H > 0. This
    is the smoothed minimum of Facchinei, Jiang and Qi (1999).
    """

    def __init__(self, form: StandardForm, units: Units, kappa: Array, rows: Array) -> None:
        super().__init__(form, units, kappa)
        self.rows = self.centred(rows)

    def values(self, x: Array, rows: Array, tau: Array) -> Array:
        """Each pair has a τ of its own, so `tau` is not read."""
        centred = self.centred(rows)
        (minus_g, minus_h), (off_g, off_h) = (
            self.sides(a / self.units.rows) for a in (centred, centred - rows)
        )
        # Both sides are off by as much, but the smaller shows it with less rounding.
        distance = jnp.where(minus_g > minus_h, off_g, off_h)
        # No step can remove a rounding error, and the damping of one would stay in the duals.
        noise = -4 * jnp.finfo(self.form.dtype).eps * jnp.maximum(minus_g, minus_h)
        distance = jnp.where(jnp.abs(distance) <= noise, 0, distance)
        products = -sum(self.sides(self.rows / self.units.rows)) * distance
        return self.on_products(
            jnp.where(self.is_relaxed, products, -1), super().values(x, rows, tau)
        )

    def model(self, point: Iterate, local: Linearization) -> Model:
        return Model(self, point, local.replace(rows=self.rows))

    def give(self, model: Model) -> Array:
        """That of a `Request`. The path may bend as weakly as κ, which 1 / give must not drown."""
        eps = float(jnp.finfo(self.form.dtype).eps)
        give = eps**0.5 * jnp.clip(model.norms, eps, 1) ** 2
        return jnp.where(self.is_bound & self.is_inequality, 0, give)
