"""The one test of optimality that every method answers to."""

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record
from degenjax._solution import Stationarity

# Terms that cancel in the gradient loosen the test by this multiple of their rounding error, but
# never by more than this factor: with huge multipliers, any point would pass.
_ROUNDING_MARGIN = 100


class Assessment(Record):
    """How good a primal-dual point is.

    Attributes:
        objective: Its value.
        infeasibility: The largest violation of a row, a bound or `min(G, H) = 0`.
        residual: The larger of that and the error in weak stationarity. Infinite at a NaN.
        stationarity: The class that the multipliers show; NONE unless `residual <= tol`.
    """

    objective: Array
    infeasibility: Array
    residual: Array
    stationarity: Array


def infeasibility(form: StandardForm, x: Array, rows: Array) -> Array:
    """The largest violation of a row, a bound or `min(G, H) = 0`."""
    eq, ineq, minus_g, minus_h = form.split(rows)
    return max_norm(eq, jnp.maximum(ineq, 0), jnp.maximum(minus_g, minus_h), x - form.clip(x))


def assess(form: StandardForm, iterate: Iterate, local: Linearization | None = None) -> Assessment:
    """Tests a point against the user's problem, with the derivatives `local` if they are at hand.

    Feasibility is absolute. The gradient of the Lagrangian and the multipliers are measured
    against `max(1, ‖∇f‖)`, or against the rounding error in that gradient if it is larger.
    """
    x, y = iterate.x, iterate.y
    if local is None:
        (objective, rows), pull_back = jax.vjp(form.evaluate, x)
        (gradient,) = pull_back((jnp.ones_like(objective), jnp.zeros_like(y)))
        (lagrangian,) = pull_back((jnp.ones_like(objective), y))
        size = jnp.maximum(1, max_norm(gradient))
    else:
        objective, rows = local.objective, local.rows
        lagrangian = local.gradient + y @ local.jacobian
        terms = jnp.abs(y) @ abs(local.jacobian) + abs(local.hessian) @ jnp.abs(x)
        rounding = jnp.minimum(1, _ROUNDING_MARGIN * jnp.finfo(form.dtype).eps / form.tol)
        terms = jnp.where(jnp.isfinite(terms), rounding * terms, 0)
        size = jnp.maximum(1, max_norm(local.gradient))
        size = jnp.clip(max_norm(terms), size, _ROUNDING_MARGIN * size)

    _, ineq, minus_g, minus_h = form.split(rows)
    _, mu, g, h = form.split(y / size)
    violation = infeasibility(form, x, rows)
    residual = max_norm(
        violation[None],
        (lagrangian - iterate.z_lower + iterate.z_upper) / size,
        jnp.minimum(-ineq, mu),
        jnp.minimum(x - form.lower, iterate.z_lower / size),
        jnp.minimum(form.upper - x, iterate.z_upper / size),
        jnp.minimum(-minus_g, jnp.abs(g)),
        jnp.minimum(-minus_h, jnp.abs(h)),
    )
    # A sum passes NaN on, which a vectorized maximum need not do.
    finite = jnp.isfinite(objective + jnp.sum(rows) + jnp.sum(lagrangian + x))
    residual = jnp.where(finite & (residual >= 0), residual, jnp.inf)
    biactive = jnp.minimum(minus_g, minus_h) >= -form.tol
    classes = jnp.where(biactive, _pair_classes(g, h, form.tol), Stationarity.S.value)
    weakest = jnp.min(classes, initial=Stationarity.S.value)
    stationarity = jnp.where(residual <= form.tol, weakest, Stationarity.NONE.value)
    return Assessment(objective, violation, residual, stationarity.astype(jnp.int32))


def _pair_classes(g: Array, h: Array, tol: Array) -> Array:
    """The class of each biactive pair. Every class implies the weaker ones, so they add up."""
    strong = jnp.minimum(g, h) >= -tol
    mordukhovich = strong | (jnp.minimum(jnp.abs(g), jnp.abs(h)) <= tol)
    clarke = mordukhovich | (g * h >= 0)
    return Stationarity.W.value + clarke.astype(jnp.int32) + mordukhovich + strong
