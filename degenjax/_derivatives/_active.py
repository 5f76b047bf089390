"""Which constraints hold a solution in place, and which only touch it."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import Matrix, column, pick, reductions, split
from degenjax._derivatives._roles import Roles, find_roles
from degenjax._engine._optimality import Yardsticks, forces, yardsticks
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization
from degenjax._support._pytree import Record

# A slack is compared with this many natural lengths, and a force with that share of the curvature.
_LENGTHS, _CURVATURE = 100.0, 1e-3


class ActiveSet(Record):
    """Masks over all constraints, stacked as [rows; lower bounds; upper bounds].

    Attributes:
        slack: The distance from each constraint, relative to its yardstick.
        force: Its multiplier, as a share of the Lagrangian's gradient.
        margin: The size below which a slack or a force counts as zero.
        held: The constraints that stay active under a small change: equations, the zero side
            of a pair whose other side is positive, and whatever has a multiplier.
        touching: The constraints that are active, held or not.
        biactive: The sides of the pairs of which both sides are active.
        roles: Those that either-or constraints and cones give to the rows here, or None.
    """

    slack: Array
    force: Array
    margin: Array
    held: Array
    touching: Array
    biactive: Array
    roles: Roles | None


def blocks(form: StandardForm, stacked: Array) -> tuple[Array, Array, Array]:
    """The rows, lower bounds and upper bounds in anything indexed by constraint."""
    rows, lower, upper = split(stacked, [form.m, form.m + form.n])
    return rows, lower, upper


def stack_values(form: StandardForm, x: Array, rows: Array) -> Array:
    """The values of all constraints, negative where there is room."""
    return jnp.concatenate([rows, form.lower - x, x - form.upper])


def stack_multipliers(y: Array, net: Array) -> Array:
    """The multipliers of all constraints, where `net` is `z_lower − z_upper`."""
    return jnp.concatenate([y, net, -net])


def partners(form: StandardForm, stacked: Array) -> Array:
    """Swaps the two sides of each pair, and is zero for all other constraints."""
    if not form.n_pairs:
        return jnp.zeros_like(stacked)
    _, _, g, h = form.split(blocks(form, stacked)[0])
    zeros = jnp.zeros_like(stacked)
    if choices := form._choices:
        g, h = (choices.unless_plain(jnp.zeros_like(side), side) for side in (g, h))
    return jnp.concatenate([zeros[: form.n_eq + form.n_ineq], h, g, zeros[form.m :]])


def pinned(form: StandardForm) -> Array:
    """The bounds of the variables whose two bounds are equal."""
    no = jnp.zeros((form.m + 2 * form.n, *np.shape(form.tol)), bool)
    if form.bounds.lower is None or form.bounds.upper is None:
        return no
    fixed = form.lower == form.upper
    return jnp.concatenate([no[: form.m], fixed, fixed])


def equations(form: StandardForm, active: ActiveSet) -> Array:
    """The constraints that act as equations whatever their multipliers are."""
    is_equation = column(np.arange(len(active.held)), active.held) < form.n_eq
    if active.roles is not None:
        is_equation = is_equation | active.roles.is_zero
    return is_equation | (active.touching & partners(form, ~active.touching))


def identify(form: StandardForm, point: Iterate, local: Linearization) -> ActiveSet:
    """Reads the active set off a point that passed the final test."""
    # Errors in x and y exceed the residual by a condition number, so leave room above `tol`.
    margin, sticks = form.tol**0.75, _sharpened(form, point, local)
    slack = -stack_values(form, point.x, local.rows)
    slack /= jnp.concatenate([sticks.rows, sticks.x, sticks.x])
    net = (point.z_lower - point.z_upper) / sticks.slopes
    force = stack_multipliers(forces(form, point, local, sticks), net)

    index = column(np.arange(len(slack)), slack)
    in_pair = (index >= form.n_eq + form.n_ineq) & (index < form.m)
    if roles := find_roles(form, slack, force, margin):
        in_pair = partners(form, jnp.ones_like(slack, bool))
        slack, force = jnp.where(roles.is_free, jnp.inf, slack), jnp.where(roles.is_free, 0, force)
    pushing = jnp.where(in_pair, jnp.abs(force), force) > jnp.maximum(slack, margin)
    touching = pushing | (slack <= margin) | (index < form.n_eq)
    # However small a side's gradient is, the nearer side of a pair is active.
    touching |= in_pair & (slack <= partners(form, slack))
    biactive = touching & partners(form, touching)
    active = ActiveSet(slack, force, margin, pushing, touching, biactive, roles)

    # Equal bounds are one constraint, which is always held.
    twins = pinned(form)
    pins = twins & jnp.where(index < form.m + form.n, force >= 0, force > 0)
    held = pushing | pins | equations(form, active)
    return active.replace(held=held, touching=held | (touching & ~twins))


def measured(form: StandardForm, point: Iterate, local: Linearization) -> tuple[Array, Array]:
    """The slack and the force of each row, as `identify` compares them."""
    sticks = _sharpened(form, point, local)
    return -local.rows / form._levelled(sticks.rows), forces(form, point, local, sticks)


def _sharpened(form: StandardForm, point: Iterate, local: Linearization) -> Yardsticks:
    """The final test's yardsticks, in which a variable at zero has the size that the others imply.

    That test takes it to be of size one. In other units a slack or a force that decides the
    derivative would then pass for zero. Its natural length is the step at which it matters as
    much as the other variables do, in a row or in the objective.
    """
    sticks, position, slope = yardsticks(form, point, local), abs(point.x), abs(local.gradient)
    jacobian, curvature = abs(local.jacobian.finite()), jnp.abs(_diagonal(local.hessian.finite()))
    terms = slope + jnp.abs(point.y) @ jacobian + curvature * position
    (work,) = reductions([position * terms])
    work = jnp.where(work > form.tol**1.25, work, 1)  # Less may be nothing but the point's error.
    bend = jnp.sqrt(work * curvature)
    by_rows = (jacobian @ position) @ jacobian.replace(values=_reciprocal(jacobian.values))
    by_rows = jnp.maximum(position, by_rows)
    length = _LENGTHS * jnp.maximum(by_rows, work * _reciprocal(slope + bend))
    length = jnp.maximum(length, float(jnp.finfo(form.dtype).eps) ** 0.625)
    rows, width = jacobian @ length, jnp.minimum(sticks.x, length)

    in_rows = column(np.isin(np.arange(form.n), jacobian.pattern.columns), position)
    slopes = terms + jnp.where(in_rows & (curvature == 0), work / by_rows, bend)
    slopes = jnp.where(slopes > 0, jnp.minimum(sticks.slopes, slopes), sticks.slopes)
    return Yardsticks(
        width,
        jnp.where(rows > 0, jnp.minimum(sticks.rows, rows), sticks.rows),
        slopes + _CURVATURE * curvature * width,
    )


def _reciprocal(magnitudes: Array) -> Array:
    return jnp.where(magnitudes > 0, 1 / magnitudes, 0)


def _diagonal(matrix: Matrix) -> Array:
    pattern, values = matrix.pattern, matrix.values
    entries = np.flatnonzero(pattern.rows == pattern.columns)
    if not entries.size:
        return jnp.zeros((pattern.shape[0], *values.shape[1:]), values.dtype)
    places = np.full(pattern.shape[0], -1)
    places[pattern.rows[entries]] = entries
    return jnp.where(column(places >= 0, values), pick(values, places.clip(0)), 0)


def held_bounds(form: StandardForm, held: Array, otherwise: Array) -> Array:
    """The bound at which each variable is held, or `otherwise` if it is free."""
    _, at_lower, at_upper = blocks(form, held)
    return jnp.where(at_lower, form.lower, jnp.where(at_upper, form.upper, otherwise))
