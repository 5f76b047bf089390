"""The line search.

The rule is IPOPT's (Wächter and Biegler, 2006), with a shrinking bound on the infeasibility in
place of the filter (the funnel of Kiessling, Leyffer and Vanaret, 2024).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from degenjax._algebra import join, reduced, reductions, split
from degenjax._kkt import Constraints, Direction, Model
from degenjax._support._loops import do_while
from degenjax._support._pytree import Record
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Barrier

_FACTORS = 8  # under one logarithm


class Trial(Record):
    """A trial point, and the verdict on it.

    Attributes:
        length: The share of the step that leads there.
        funnel: The bound on the infeasibility from then on.
        shift: That of the Hessian with which the step would have been about as short.
    """

    length: Array
    count: Array
    accepted: Array
    funnel: Array
    shift: Array
    x: Array
    rows: Array
    slack: Array


class Progress(NamedTuple):
    """What a trial does to the barrier problem.

    Attributes:
        theta: The infeasibility before it, and `new_theta` that after it.
        expected: The change of the barrier function to first order, and `rise` the true one.
        work: What the Lagrangian rises by beyond that.
    """

    theta: Array
    new_theta: Array
    expected: Array
    rise: Array
    work: Array


def proximal(state: Barrier, stack: Constraints) -> tuple[Array, Array]:
    """The weight and the gradient of the term μ ‖x − centre‖² / 2 radius².

    Without it, the logarithms would push x away along any unbounded feasible ray.
    """
    weight = state.mu / state.radius**2
    return weight, weight * (state.x - state.centre) / stack.units.x


def softness(settings: Settings, state: Barrier, stack: Constraints) -> Array:
    """How far each constraint gives way to a unit of force.

    Even outside a restoration, equations and products are a little soft, so that their multipliers
    stay bounded where they are dependent. Inequalities need that where the feasible set has no
    interior, but in a long chain their yields add up. So they are soft only after a failure.
    """
    is_hard = stack.is_inequality & ~stack.is_product & ~state.has_failed
    soft = jnp.where(is_hard, 0, settings.soft * state.mu)
    return jnp.where(stack.is_bound, 0, jnp.maximum(state.softness, soft))


def judge(settings: Settings, trial: Progress, mu: Array, funnel: Array) -> tuple[Array, Array]:
    """Whether a trial is acceptable, and the funnel after it."""
    theta, new_theta, expected, rise, work = trial
    seeks_descent = (-expected > theta) & (theta <= settings.nearly_feasible)
    descends = (rise <= settings.armijo * expected) & (expected <= 0)
    improves = (new_theta < (1 - settings.margin) * theta) | (rise <= -settings.margin * theta)
    # Near the path the Lagrangian decides, so that curved rows do not cut full steps short.
    follows = (new_theta <= jnp.maximum(theta, settings.follows * mu)) & (rise + work <= 0)
    accepted = jnp.where(seeks_descent, descends, improves) | (follows & (settings.follows > 0))
    narrower = (funnel + jnp.maximum(theta, new_theta)) / 2
    return accepted & (new_theta <= jnp.maximum(funnel, theta)), jnp.where(
        descends, funnel, narrower
    )


def search(
    settings: Settings,
    model: Model,
    state: Barrier,
    step: Direction,
    d_slack: Array,
    mu: Array,
    *,
    longest: Array,
    wanted: Array,
    judges: Array,
) -> Trial:
    """Backtracks from the `longest` step. Unless it `judges`, any finite point will do."""
    stack, form, units = model.stack, model.stack.form, model.stack.units
    eps, is_inequality = jnp.finfo(mu.dtype).eps, stack.is_inequality
    yielded = softness(settings, state, stack) * (state.dual + step.dual) * (state.softness == 0)
    gap = stack.values(state.x, state.rows, state.tau) + state.slack - yielded
    per_slack = stack.cone.inverse(state.slack)
    # In a restoration the squared violation is the objective, and nothing is a constraint.
    restoring = state.softness > 0
    firmness = jnp.where(restoring, 1 / state.softness, 0)
    weight, pull = proximal(state, stack)
    theta, descent, drift, square, barrier, penalty = reductions(
        sums=[
            jnp.abs(gap),
            model.slope * step.x,
            pull * step.x,
            step.x**2,
            d_slack * per_slack,
            gap * (step.change + d_slack),
        ]
    )
    slope = descent + drift - mu * barrier + firmness * penalty
    noise = 10 * eps * (jnp.abs(model.objective) + mu * len(gap) + firmness * theta**2)

    def attempt(last: Trial) -> tuple[Array, Trial]:
        """Lanes that have finished repeat their last trial."""
        cuts = wanted & ~last.accepted & (last.count > 0) & (last.count < settings.most_trials)
        length = jnp.where(cuts, settings.backtrack * last.length, last.length)
        new_x = form.clip(state.x + jnp.where(wanted, length * units.x * step.x, 0))
        objective, rows = form.evaluate(new_x)
        values = stack.values(new_x, rows, state.tau) - jnp.where(judges, yielded, 0)
        # A slack may always grow to fit its row, which lowers the barrier and the infeasibility.
        slack = state.slack + length * d_slack
        # One that lags behind a curved row, which holds, would pass for infeasibility.
        fits = (-values > settings.least_fit * slack) & ~(stack.is_product | stack.is_side)
        slack = jnp.where(stack.cone.unless_conic(fits, False), -values, slack)
        slack = jnp.where(is_inequality, stack.cone.grown(slack, -values), 0)
        new_gap = values + slack
        ratios = split(stack.cone.ratios(slack, state.slack, per_slack), [form.n_eq])[1]
        new_theta, work, squares, check = reductions(
            sums=[
                jnp.abs(new_gap),
                (state.dual + step.dual) * (new_gap - gap),
                (new_gap - gap) * (new_gap + gap) / 2,
                0 * values,
            ]
        )
        rise = objective / units.objective - model.objective - mu * _sum_of_logarithms(ratios)
        rise += firmness * squares + length * (drift + length * weight * square / 2) - noise
        before, after, work = (jnp.where(restoring, 0, a) for a in (theta, new_theta, work))
        progress = Progress(before, after, length * slope, rise, work)
        passes, funnel = judge(settings, progress, mu, state.funnel)
        accepted = (passes | ~judges) & jnp.isfinite(objective + check)
        count = last.count + (cuts | (last.count == 0))
        again = wanted & ~accepted & (count < settings.most_trials)
        # A tiny step that rounding has cut short would ask for any shift at all.
        shift = jnp.fmin(jnp.abs(slope) / square * (longest / length - 1), settings.most_damping)
        shift = jnp.where(count > settings.damps_after, shift, 0)
        return again, Trial(length, count, accepted, funnel, shift, new_x, rows, slack)

    zero = jnp.zeros_like(mu)
    return do_while(
        attempt, Trial(longest, zero, zero > 0, zero, zero, state.x, state.rows, state.slack)
    )


def _sum_of_logarithms(ratios: Array) -> Array:
    """A logarithm costs as much as the rest of a trial, so several ratios share one.

    No slack shrinks so fast that their product could underflow. A huge growth is understated.
    """
    most = float(jnp.finfo(ratios.dtype).max) ** (1 / _FACTORS) / 2
    ones = jnp.ones((-len(ratios) % _FACTORS, *ratios.shape[1:]), ratios.dtype)
    groups = join([jnp.minimum(ratios, most), ones])
    groups = groups.reshape(_FACTORS, len(groups) // _FACTORS, *ratios.shape[1:])
    return reduced(lax.add, jnp.log(groups.prod(0)), 0)
