"""M-stationarity as a system of equations, after Harder, Mehlitz and Wachsmuth (2021)."""

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._parts.ncp import fischer_burmeister
from degenjax._parts.nms import active_sides, smooth_nms
from degenjax._parts.row_removal import active_set_step


class MStationaritySystem:
    """The system F(z) = 0 of (4.1), with bounds as further inequalities.

    Its rows are those of the form and then those of the bounds, and z is x and then a multiplier
    for each row. The bounds of a fixed variable count as one equality.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form
        self.bounded = form.bounds.lower is not None or form.bounds.upper is not None
        self.fixed = form.lower == form.upper
        self.has_lower = jnp.isfinite(form.lower)
        self.has_upper = jnp.isfinite(form.upper) & ~self.fixed
        row = jnp.arange(form.m)
        self.is_equality = self._join(row < form.n_eq, self.fixed, jnp.zeros_like(self.fixed))
        self.is_present = self._join(jnp.ones(form.m, bool), self.has_lower, self.has_upper)
        self.sides = slice(form.m - 2 * form.n_pairs, form.m)

    def _join(self, rows: Array, lower: Array, upper: Array) -> Array:
        return jnp.concatenate([rows, lower, upper]) if self.bounded else rows

    def flatten(self, iterate: Iterate) -> Array:
        z_lower = iterate.z_lower - jnp.where(self.fixed, iterate.z_upper, 0)
        y = self._join(iterate.y, z_lower, iterate.z_upper)
        return jnp.concatenate([iterate.x, jnp.where(self.is_present, y, 0)])

    def unflatten(self, z: Array) -> Iterate:
        x, y, bounds = jnp.split(z, [self.form.n, self.form.n + self.form.m])
        z_lower, z_upper = jnp.split(bounds, 2) if self.bounded else [jnp.zeros_like(x)] * 2
        pushes_down = self.fixed & (z_lower < 0)
        z_upper = jnp.where(pushes_down, -z_lower, z_upper)
        return Iterate(x, y, jnp.where(pushes_down, 0, z_lower), z_upper)

    def _evaluate(self, x: Array) -> tuple[Array, Array]:
        objective, rows = self.form.evaluate(x)
        below = jnp.where(self.has_lower, self.form.lower - x, 0)
        above = jnp.where(self.has_upper, x - self.form.upper, 0)
        return objective, self._join(rows, below, above)

    def _pairs(self, rows: Array, y: Array) -> list[Array]:
        """(G, H, μ, ν) in the paper's signs."""
        return [*jnp.split(-rows[self.sides], 2), *jnp.split(-y[self.sides], 2)]

    def merit(self, z: Array) -> Array:
        """Φ_FB = ‖F_FB‖²/2 of (5.3), which is continuously differentiable."""
        x, y = jnp.split(z, [self.form.n])
        (objective, rows), pull_back = jax.vjp(self._evaluate, x)
        (gradient,) = pull_back((jnp.ones_like(objective), y))
        errors = jnp.where(self.is_equality, rows, fischer_burmeister(-rows, y))
        errors = jnp.where(self.is_present, errors, 0).at[self.sides].set(0)
        pairs = smooth_nms(*self._pairs(rows, y))
        return (gradient @ gradient + errors @ errors + jnp.sum(pairs**2)) / 2

    def newton_step(self, z: Array, *, remove_rows: bool) -> tuple[Array, Array]:
        """The solution d of DF(z) d = −F(z), and whether it is well defined.

        It is found as an active-set step, with the removal of rows of section 6 if asked.
        """
        x, y = jnp.split(z, [self.form.n])
        local = self.form.algebra.linearize(self._evaluate, x, y)
        a, b, mu, nu = self._pairs(local.rows, y)
        active = self.is_present & (self.is_equality | (-local.rows <= y))
        active = active.at[self.sides].set(jnp.concatenate(active_sides(a, b, mu, nu)))
        keys = jnp.maximum(jnp.abs(jnp.concatenate([mu, nu])), jnp.abs(jnp.concatenate([b, a])))
        priority = jnp.where(self.is_equality, jnp.inf, y).at[self.sides].set(keys)
        dx, dy, defined = active_set_step(local, y, active, priority, remove=remove_rows)
        return jnp.concatenate([dx, dy]), defined
