"""The local phase: identify the active set and the rank, then take a projected Newton step."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record, select
from degenjax.methods._hybrid._relaxation import Scaling


class ActiveSet(Record):
    """The rows and bounds that are held as equations.

    Attributes:
        g_is_zero: For each pair, the side that is held whatever its multiplier's sign.
    """

    rows: Array
    lower: Array
    upper: Array
    g_is_zero: Array


class Request(Record):
    """What kind of step is wanted.

    Attributes:
        threshold: Singular values of the scaled Jacobian below it count as zero.
        damping: What is added to the diagonal of the Hessian.
        may_recentre: Whether to move only the multipliers, if the threshold cuts.
        restores: Whether the step aims at feasibility; `optimizes`, whether at stationarity.
    """

    threshold: Array
    damping: Array
    may_recentre: Array
    restores: Array
    optimizes: Array


def identify(
    form: StandardForm,
    scaling: Scaling,
    iterate: Iterate,
    rows: Array,
    last: ActiveSet,
    reach: Array,
) -> ActiveSet:
    """An inequality is active when its multiplier, or a positive `reach`, outweighs its slack.

    A pair keeps one side at zero, and treats the other as an inequality. If both sides were
    active, the one with the larger multiplier is kept, so that a negative multiplier releases
    its side. With both active this is the tightened problem of IS2008.
    """

    def weight(multipliers: Array) -> Array:
        return jnp.where(reach > 0, jnp.maximum(reach, multipliers), multipliers)

    y = iterate.y / (scaling.unit * scaling.rows)
    eq, ineq, holds_g, holds_h = form.split(weight(y) + scaling.rows * rows > 0)
    *_, g, h = form.split(y)
    *_, had_g, had_h = form.split(last.rows)
    g_is_zero = jnp.where(had_g & had_h, g >= h, last.g_is_zero)
    active = jnp.concatenate([jnp.ones_like(eq), ineq, holds_g | g_is_zero, holds_h | ~g_is_zero])
    fixed = form.lower == form.upper
    lower = fixed | (weight(iterate.z_lower / scaling.unit) >= iterate.x - form.lower)
    upper = fixed | (weight(iterate.z_upper / scaling.unit) >= form.upper - iterate.x)
    nearer_lower = iterate.x - form.lower <= form.upper - iterate.x
    lower, upper = lower & (nearer_lower | ~upper), upper & ~(lower & nearer_lower)
    return ActiveSet(active, lower, upper, g_is_zero)


def projected_newton(
    form: StandardForm,
    scaling: Scaling,
    iterate: Iterate,
    local: Linearization,
    active: ActiveSet,
    request: Request,
) -> tuple[Iterate, Array, Array]:
    """The step of IS2004 on the active set, with the projector taken at the current point.

    With Π the projector onto the left singular vectors of J whose values are below the threshold,

        H dx + Jᵀ dy = −∇L,    (I − Π)(c + J dx) = 0,    Π dy = 0.

    Returns the new iterate, whether H is convex along the active set, and whether the
    threshold cut off a singular value.
    """
    held = active.lower | active.upper
    bound = jnp.where(active.lower, form.lower, form.upper)
    to_bound = jnp.where(held, bound - iterate.x, 0)
    y = jnp.where(active.rows, iterate.y, 0)
    scale = jnp.where(active.rows, scaling.rows, 0)
    system = form.algebra.projected(local, scale, ~held, request.threshold, request.damping)
    gradient = local.gradient + y @ local.jacobian + local.hessian @ to_bound
    rows = local.rows + local.jacobian @ to_bound
    recentres = request.may_recentre & system.truncated
    load = jnp.where(request.optimizes & ~recentres, -gradient, 0)
    dx, dy = system.solve(load, jnp.where(request.restores, -rows, 0))

    z = gradient + local.hessian @ dx + dy @ local.jacobian
    fixed = form.lower == form.upper
    z_lower = jnp.where(fixed, jnp.maximum(z, 0), jnp.where(active.lower, z, 0))
    z_upper = jnp.where(fixed, jnp.maximum(-z, 0), jnp.where(active.upper, -z, 0))
    x = jnp.where(held, bound, form.clip(iterate.x + dx))
    stepped = Iterate(x, y + dy, z_lower, z_upper)
    leftover = jnp.where(active.rows, rows + local.jacobian @ dx, 0)
    recentred = iterate.replace(y=_recentre(form, scaling, iterate.y, leftover))
    return select(recentres, recentred, stepped), system.convex, jnp.asarray(system.truncated)


def _recentre(form: StandardForm, scaling: Scaling, y: Array, leftover: Array) -> Array:
    """Moves `y` along `leftover = Πc`, within the set of multipliers and away from critical ones.

    Newton steps draw the multipliers to critical ones (IS2009), at which the projected system is
    singular. Near a solution Πc is half the rows' second derivative along the error, so this
    move adds curvature along the error, as an augmented Lagrangian update would.
    """
    units, direction = scaling.unit * scaling.rows, scaling.rows * leftover
    size = (1 + max_norm(y / units)) / max_norm(direction)
    move = jnp.where(jnp.isfinite(size), size * units * direction, 0)
    signed = (np.arange(form.m) >= form.n_eq) & (y > 0)
    shrinkage = jnp.max(jnp.where(signed, -move / y, 0), initial=0)
    return y + move / jnp.maximum(1, 2 * shrinkage)
