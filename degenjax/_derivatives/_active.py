"""Which constraints hold a solution in place, and which only touch it."""

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization, Projected, max_norm
from degenjax._pytree import Record


class ActiveSet(Record):
    """Masks over all constraints, stacked as [rows; lower bounds; upper bounds].

    Attributes:
        unit: The factor that gives a constraint a gradient of size one, unless it vanishes.
        slack: The distance from each constraint, in those units.
        force: Its multiplier, in those units and relative to the objective's gradient.
        margin: The size below which a slack, a force or a singular value counts as zero.
        held: The constraints that stay active under a small change: equations, the zero side
            of a pair whose other side is positive, and whatever has a multiplier.
        touching: The constraints that are active, held or not.
        biactive: The sides of the pairs of which both sides are active.
    """

    unit: Array
    slack: Array
    force: Array
    margin: Array
    held: Array
    touching: Array
    biactive: Array


def blocks(form: StandardForm, stacked: Array) -> tuple[Array, Array, Array]:
    """The rows, lower bounds and upper bounds in anything indexed by constraint."""
    return stacked[: form.m], stacked[form.m : form.m + form.n], stacked[form.m + form.n :]


def stack_values(form: StandardForm, x: Array, rows: Array) -> Array:
    """The values of all constraints, negative where there is room."""
    return jnp.concatenate([rows, form.lower - x, x - form.upper])


def partners(form: StandardForm, stacked: Array) -> Array:
    """Swaps the two sides of each pair, and is zero for all other constraints."""
    _, _, g, h = form.split(stacked[: form.m])
    return jnp.pad(jnp.concatenate([h, g]), (form.n_eq + form.n_ineq, 2 * form.n))


def equations(form: StandardForm, active: ActiveSet) -> Array:
    """The constraints that act as equations whatever their multipliers are."""
    is_equation = jnp.arange(active.held.size) < form.n_eq
    return is_equation | (active.touching & partners(form, ~active.touching))


def identify(form: StandardForm, point: Iterate, local: Linearization) -> ActiveSet:
    """Reads the active set off a point that passed the final test."""
    # Errors in x and y exceed the residual by a condition number, so leave room above `tol`.
    margin = form.tol**0.75
    norms = form.algebra.row_norms(local.jacobian)
    unit = jnp.pad(1 / jnp.where(norms > margin, norms, 1), (0, 2 * form.n), constant_values=1)
    values = stack_values(form, point.x, local.rows)
    net = point.z_lower - point.z_upper
    force = jnp.concatenate([point.y, net, -net]) / unit / jnp.maximum(1, max_norm(local.gradient))
    slack = -values * unit

    index = jnp.arange(slack.size)
    in_pair = (index >= form.n_eq + form.n_ineq) & (index < form.m)
    pushing = jnp.where(in_pair, jnp.abs(force), force) > jnp.maximum(slack, margin)
    touching = pushing | (slack <= margin) | (index < form.n_eq)
    # However small a side's gradient is, the nearer side of a pair is active.
    touching |= in_pair & (slack <= partners(form, slack))
    biactive = touching & partners(form, touching)
    active = ActiveSet(unit, slack, force, margin, pushing, touching, biactive)

    # Equal bounds are one constraint, which is always held.
    pinned = jnp.pad(jnp.tile(form.lower == form.upper, 2), (form.m, 0))
    pins = pinned & jnp.pad(jnp.concatenate([net >= 0, net < 0]), (form.m, 0))
    held = pushing | pins | equations(form, active)
    return active.replace(held=held, touching=held | (touching & ~pinned))


def factor(form: StandardForm, local: Linearization, active: ActiveSet) -> Projected:
    """The projected system of the held constraints."""
    rows, at_lower, at_upper = blocks(form, active.held)
    scale = jnp.where(rows, active.unit[: form.m], 0)
    return form.algebra.projected(local, scale, ~(at_lower | at_upper), active.margin)


def held_bounds(form: StandardForm, active: ActiveSet, otherwise: Array) -> Array:
    """The bound at which each variable is held, or `otherwise` if it is free."""
    _, at_lower, at_upper = blocks(form, active.held)
    return jnp.where(at_lower, form.lower, jnp.where(at_upper, form.upper, otherwise))


def kkt_residual(form: StandardForm, x: Array, y: Array) -> tuple[Array, Array]:
    """The gradient of `f + y·c` in x and in y."""
    (objective, rows), pull_back = jax.vjp(form.evaluate, x)
    return pull_back((jnp.ones_like(objective), y))[0], rows
