"""Why a phase ends, with the evidence that a problem is infeasible or unbounded."""

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import reductions
from degenjax._kkt import Model
from degenjax._support._loops import if_any
from degenjax._support._pytree import Record
from degenjax.methods._hybrid._barrier import Interior
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Run

_RAY_ERROR = 1e-7  # terms that cancel this closely count as equal


class Ending(Record):
    """Why a phase has ended. At most one of the first six holds.

    Attributes:
        converged: The local phase has, at a point that passes the final test.
        failed: It has not.
        stuck: The interior run makes no progress, or has met a NaN.
        moved_on: It has restored feasibility, or has outgrown its units.
        dead_end: A restoration is at a local minimum of the violation.
        ray: The objective falls without limit, if any point is feasible.
        doubtful: The point that it converged to may be no minimizer.
    """

    converged: Array
    failed: Array
    stuck: Array
    moved_on: Array
    dead_end: Array
    ray: Array
    doubtful: Array

    @property
    def any(self) -> Array:
        return self.converged | self.failed | self.stuck | self.moved_on | self.dead_end | self.ray


def interior_ending(
    settings: Settings, run: Run, interior: Interior, wanted: Array, dx: Array, length: Array
) -> Ending:
    """That of an interior run whose Newton step `dx` has this `length`."""
    model, plan, state, size = interior.model, run.plan, interior.state, 1 + interior.size
    form, no = model.stack.form, jnp.zeros_like(wanted)
    optimizes, restores = wanted & ~plan.restoring, wanted & plan.restoring
    is_feasible = run.found.violation <= form.tol

    # One ray proves that a quadratic program has no minimum. Others must also have fallen far.
    suspects = is_feasible & (run.found.objective < plan.bottom)
    growth = settings.outgrown * state.radius / settings.radius
    if all(form._structure.constant) and not form.n_pairs:
        # Rounding errors may keep the steps along a ray short. Their sum then shows it.
        creeps = (state.age > settings.creeping) & (length <= state.radius)
        dx = jnp.where(creeps, (state.x - state.centre) / model.stack.units.x, dx)
        suspects |= creeps | (length > state.radius)
        growth *= settings.outgrown**1.5
    ray = optimizes & suspects & if_any(optimizes & suspects, lambda _: is_ray(model, dx), no)

    # Along a curve there is no proof, but only a fall beyond all measure at a feasible point.
    is_lost = run.found.objective < plan.bottom * settings.bottomless**2
    is_lost &= not form._structure.constant[1]
    ray |= optimizes & is_lost & is_feasible

    goal = settings.restored * settings.restoring_force * state.softness
    restored = restores & (is_feasible | ((interior.violation <= goal) & ~(plan.has_ray | is_lost)))
    misfits = (interior.size > growth) | interior.has_shrunk | (plan.provisional & (state.age > 1))
    moved_on = (restored | (optimizes & misfits)) & ~ray & interior.is_finite
    dead_end = restores & ~moved_on & is_dead_end(interior, length)

    patience = settings.patience + settings.patience_per_pair * form.n_pairs
    jammed = optimizes & (interior.pressure > settings.jammed * size * jnp.maximum(1, state.mu))
    jammed |= optimizes & is_lost
    stuck = wanted & (jammed | (state.idle > patience) | ~interior.is_finite)
    return Ending(no, no, stuck & ~(moved_on | dead_end | ray), moved_on, dead_end, ray, no)


def is_dead_end(interior: Interior, length: Array) -> Array:
    """Whether a restoration, whose Newton step has this `length`, is at a least violation.

    There w·q > 0 and Qᵀw = 0 with w >= 0. For affine rows that is the certificate of Farkas.
    """
    eps = float(jnp.finfo(length.dtype).eps)
    (slopes,) = reductions(sums=[jnp.abs(interior.model.gradient)])
    slack = slopes * (1 + interior.size) + interior.count * interior.gap
    return (slack < eps**0.3 * interior.pressure) & (length < 1 + interior.size)


def is_ray(model: Model, direction: Array) -> Array:
    """Whether the objective falls along it, with no curvature and no constraint ahead.

    Each product is compared with its own terms, so no small coefficient passes for zero.
    """
    stack, eps = model.stack, float(jnp.finfo(direction.dtype).eps)
    noise = max(_RAY_ERROR, 30 * eps)
    (length,) = reductions([jnp.abs(direction)])
    ray = jnp.where(jnp.abs(direction) > noise * length, direction / length, 0)
    change = model.change(ray, model.jacobian @ ray)
    terms = jnp.abs(model.change(ray, abs(model.jacobian) @ jnp.abs(ray)))
    ahead = stack.cone.excess(change) > noise * stack.cone.levelled(terms)
    blocked, slope, slopes, bend, bends = reductions(
        [stack.unless_loose(ahead & ~stack.is_product, False)],
        [
            model.slope * ray,
            jnp.abs(model.slope * ray),
            ray * (model.hessian @ ray),
            jnp.abs(ray) * (abs(model.hessian) @ jnp.abs(ray)),
        ],
    )
    return (blocked == 0) & (slope < -noise * slopes) & (bend <= max(noise**2, 2 * eps) * bends)
