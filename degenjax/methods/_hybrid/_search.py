"""The line search of the global phase: several lengths at once, judged by a funnel or a merit."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._linalg import DenseAlgebra, Linearization, max_norm
from degenjax._pytree import Record, select
from degenjax.methods._hybrid._barrier import Barrier, Point

_FRACTIONS = (1.0, 0.4, 0.1)
BACKTRACK = 0.025  # where the next search begins if none of the fractions is accepted
_ARMIJO = 1e-6
_MARGIN = 1e-5
_NEARLY_FEASIBLE = 1e-2
_LONGEST_STEP = 100.0  # in multiples of the size of x


class Trial(Record):
    """A trial point, and the verdict on it.

    Attributes:
        length: The fraction of the Newton step that leads there.
        funnel: The bound on the infeasibility from then on.
    """

    x: Array
    slack: Array
    objective: Array
    rows: Array
    length: Array
    funnel: Array
    accepted: Array


def _room(values: Array, changes: Array, mu: Array) -> Array:
    """The longest step, up to 1, that leaves a small fraction of each positive value."""
    fraction = jnp.clip(1 - mu, 0.99, 1 - 1e3 * jnp.finfo(values.dtype).eps)
    return fraction / jnp.max(-changes / jnp.where(values > 0, values, 1), initial=0).clip(fraction)


def search(
    barrier: Barrier,
    local: Linearization,
    point: Point,
    step: Point,
    reach: Array,
    funnel: Array,
    use_merit: Array,
) -> tuple[Trial, Trial]:
    """The longest acceptable one of a few steps, and the first, at `reach` times the limit.

    With `use_merit` the whole `Barrier` function must fall. Otherwise the rule is IPOPT's (Wächter
    and Biegler, 2006), with a shrinking bound on the infeasibility in place of the filter (the
    funnel of Kiessling, Leyffer and Vanaret, 2024).
    """
    relaxation, walls, mu = barrier.relaxation, barrier.walls, barrier.mu
    form = relaxation.form
    gap = relaxation.values(local.rows, mu) + point.slack
    theta, value = jnp.sum(jnp.abs(gap)), barrier.value(local.objective, point.x, point.slack)
    slope = barrier.slope(local, point, step)
    d_gap = barrier.delta * (point.dual + step.dual - barrier.anchor) - gap - barrier.bend
    merit_slope = slope + d_gap @ (barrier.anchor + gap / barrier.delta)
    noise = 10 * jnp.finfo(form.dtype).eps * (1 + jnp.abs(value))

    def attempt(length: Array) -> Trial:
        x = form.clip(point.x + length * step.x)
        objective, rows = form.evaluate(x)
        relaxed = relaxation.values(rows, mu)
        # A slack may always grow to fit its row: that lowers the barrier and the infeasibility.
        slack = point.slack + length * step.slack
        slack = jnp.where(barrier.is_inequality, jnp.maximum(slack, -relaxed), 0)
        new_gap = relaxed + slack
        new_theta = jnp.sum(jnp.abs(new_gap))
        rise = barrier.value(objective, x, slack) - value - noise

        merit_rise = rise + barrier.penalty(new_gap) - barrier.penalty(gap)
        merit_falls = merit_rise <= _ARMIJO * length * jnp.minimum(merit_slope, 0)
        seeks_descent = (length * -slope > theta) & (theta <= _NEARLY_FEASIBLE)
        descends = rise <= _ARMIJO * length * slope
        improves = (new_theta < (1 - _MARGIN) * theta) | (rise <= -_MARGIN * theta)
        # Near the path the Lagrangian decides, so that curved rows do not cut full steps short.
        on_path = new_theta <= jnp.maximum(theta, 10 * mu)
        follows = on_path & (rise + (point.dual + step.dual) @ (new_gap - gap) <= 0)
        passes = jnp.where(seeks_descent, descends, improves) | follows
        accepted = jnp.where(use_merit, merit_falls, passes)
        accepted &= (new_theta <= jnp.maximum(funnel, theta)) & jnp.isfinite(rise)
        narrower = funnel + (jnp.maximum(theta, new_theta) - funnel) / 2
        new_funnel = jnp.where(use_merit | descends & (slope < 0), funnel, narrower)
        return Trial(x, slack, objective, rows, length, new_funnel, accepted)

    margins = jnp.concatenate([point.slack, walls.distances(point.x)])
    limit = _room(margins, jnp.concatenate([step.slack, walls.change(step.x)]), mu)
    limit = jnp.minimum(limit, _LONGEST_STEP * (1 + max_norm(point.x)) / max_norm(step.x))
    lengths = reach * limit * np.asarray(_FRACTIONS, form.dtype)
    if isinstance(form.algebra, DenseAlgebra):
        return _all_at_once(attempt, lengths)
    here = Trial(point.x, point.slack, local.objective, local.rows, reach, funnel, jnp.bool(False))
    return _in_turn(attempt, lengths, here)


def _all_at_once(attempt: Callable[[Array], Trial], lengths: Array) -> tuple[Trial, Trial]:
    """For small problems, where a loop would make a batch wait."""
    trials = jax.vmap(attempt)(lengths)
    *longer, chosen = (jax.tree.map(lambda a, i=i: a[i], trials) for i in range(lengths.size))
    for trial in reversed(longer):
        chosen = select(trial.accepted, trial, chosen)
    return chosen, longer[0]


def _in_turn(attempt: Callable[[Array], Trial], lengths: Array, here: Trial) -> tuple[Trial, Trial]:
    """The same results for large problems, whose functions are costly."""

    def try_next(carry: tuple[Array, Trial, Trial]) -> tuple[Array, Trial, Trial]:
        tried, _, first = carry
        trial = attempt(lengths[tried])
        return tried + 1, trial, select(tried == 0, trial, first)

    def goes_on(carry: tuple[Array, Trial, Trial]) -> Array:
        return (carry[0] < lengths.size) & ~carry[1].accepted

    return jax.lax.while_loop(goes_on, try_next, (jnp.int32(0), here, here))[1:]


def move(barrier: Barrier, point: Point, step: Point, trial: Trial) -> Point:
    """The new point. Multipliers of inequalities take their own step, and stay near μ / slack."""
    is_inequality, mu = barrier.is_inequality, barrier.mu
    changes = jnp.concatenate([jnp.where(is_inequality, step.dual, 0), step.z])
    length = _room(jnp.concatenate([point.dual, point.z]), changes, mu)
    spread = jnp.finfo(mu.dtype).eps ** -0.625

    def near_centre(dual: Array, margin: Array) -> Array:
        return jnp.clip(dual, mu / (spread * margin), spread * mu / margin)

    positive = near_centre(point.dual + length * step.dual, trial.slack)
    dual = jnp.where(is_inequality, positive, point.dual + trial.length * step.dual)
    z = near_centre(point.z + length * step.z, barrier.walls.distances(trial.x))
    return Point(trial.x, trial.slack, dual, jnp.where(barrier.walls.present, z, 0))
