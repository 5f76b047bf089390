"""One factorization, and the solves with it that predict, correct and refine a step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import reductions
from degenjax._kkt import Direction, Inertia, Model, Newton, Request
from degenjax._support._loops import do_while
from degenjax._support._pytree import select
from degenjax.methods._hybrid._barrier import Aim, Interior, Reach
from degenjax.methods._hybrid._settings import Settings


class Found(NamedTuple):
    """A step, the `Aim` and `Reach` of an interior one, and what its `Newton` system needed."""

    step: Direction
    aim: Aim
    reach: Reach
    shift: Array
    definite: Array


def least_shifts(
    settings: Settings, model: Model, largest_dual: Array, imbalance: Array
) -> tuple[Array, Array]:
    """The dual regularization δ of each constraint, and the primal one ρ that it calls for.

    The factors hold 1/δ, so they lose a curvature below ε/δ. A large δ slows the fall of the
    infeasibility, and a small one that of the gradient. So δ follows the root of the `imbalance`,
    which is the second error over the first. It is relative to gradients and multipliers.
    """
    eps = float(jnp.finfo(largest_dual.dtype).eps)
    usual = max(eps ** (1 / 3) / 6000, 700 * eps)  # 1e-9 in float64, and 1e-4 in float32
    most = jnp.maximum(1, settings.balance / usual)
    delta = usual * jnp.clip(jnp.sqrt(imbalance), 1 / most, most)
    ordinary = jnp.minimum(settings.ordinary_dual, settings.largest_give / delta)
    weight = jnp.maximum(1, largest_dual / ordinary)
    # A variable that is eliminated before its rows needs a pivot above ε/δ.
    rho = eps if model.stack.form._structure.system.condenses_all else eps / delta
    size = jnp.where(model.magnitude > 0, jnp.minimum(model.magnitude, 1), 1)
    return delta / weight * jnp.clip(model.norms, eps, 1) ** 2, rho * size


def inertia_rule(settings: Settings, last: Array, is_interior: Array, least: Array) -> Inertia:
    """A shift that the `last` interior step needed is tried again smaller, and so fades.

    With no such guess, it grows faster.
    """
    first = jnp.where(is_interior & (last > settings.least_shift), last / settings.shift_down, 0)
    growth = jnp.where(first > 0, settings.shift_up, settings.shift_up**2)
    second = jnp.where(is_interior, settings.first_shift, growth * least)
    return Inertia(first, jnp.where(first > 0, 0, second), growth, settings.largest_shift)


def find_direction(
    settings: Settings,
    interior: Interior,
    request: Request,
    residual: Array,
    known: Array,
    least: Array,
    is_interior: Array,
    wanted: Array,
) -> Found:
    """The second solve is both Mehrotra's corrector and a refinement, since the system is linear.

    Args:
        residual: That of the constraints, unless the step `is_interior` and has an `Aim`.
        known: The part of the duals' step that needs no solve.
        least: The primal regularization.
    """
    request = request.replace(damping=request.damping + least)
    rule = inertia_rule(settings, interior.state.shift, is_interior, least)
    newton = Newton(interior.model, request, rule, wanted)

    def solve(last: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
        count, goes_on, old, aim, _ = last
        load = jnp.where(is_interior, interior.residual(aim), residual)
        step = select(goes_on, newton.refined(old, load), old)
        reach = interior.reach(aim, step)
        aim = select(count == 0, interior.corrected(aim, step, reach), aim)
        left = jnp.where(newton.weights > 0, request.give * (step.dual - old.dual), 0)
        left, size = reductions([jnp.abs(left), jnp.abs(step.change)])
        refines = wanted & goes_on & (left > settings.refined * size)
        again = (count == 0) | (refines & (count + 1 < settings.most_solves))
        return again, (count + 1, again, step, aim, reach)

    zero = jnp.zeros_like(interior.gap)
    nothing = Direction(jnp.zeros_like(request.gradient), jnp.zeros_like(known), known)
    first = zero, zero == 0, nothing, interior.first_aim(), Reach(nothing.change, zero, zero)
    *_, step, aim, reach = do_while(solve, first)
    return Found(step, aim, reach, newton.shift, newton.definite)
