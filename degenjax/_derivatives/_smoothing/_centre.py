"""Finds the point of the central path next to a solution, by `Hybrid`'s steps with μ held at κ."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join, reductions
from degenjax._derivatives._smoothing._path import PathNear
from degenjax._engine._optimality import Survey, survey, yardsticks
from degenjax._kkt import Direction, Model
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._support._loops import if_any, while_any
from degenjax._support._pytree import Record, select
from degenjax.methods._hybrid._barrier import Aim, Interior, Reach
from degenjax.methods._hybrid._direction import find_direction, least_shifts
from degenjax.methods._hybrid._launch import Launch, scaling
from degenjax.methods._hybrid._line_search import search
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Barrier, blank_run

# No row gives way and no proximal term pulls, since either would move the path.
_SETTINGS = Settings(
    soft=0,
    least_fit=np.inf,
    radius=np.inf,
    mu_init=1,
    bound_push=1,
    slack_push=1,
    to_boundary=0.9,
    gradient_size=1,
)
_MOST_PASSES = 80
# Where the path has no point, slacks creep to zero or infinity while the residual vanishes. So the
# last step may change them by at most this share.
_SETTLED = 3e-3
_POLISHES = 2  # passes beyond `tol`, for products that are not yet right relative to κ


class Found(Record):
    """A point of the `Path` in these `units`, with the `rows` of the standard form there."""

    x: Array
    rows: Array
    dual: Array
    units: Units
    success: Array


class _Run(Record):
    """`movement` is the largest relative change of a slack, its dual or a side in the last step."""

    barrier: Barrier
    movement: Array
    passes: Array
    polishes: Array
    running: Array
    success: Array


class _Held(Interior):
    """An interior pass that aims at the μ of its state, and never at a lower one."""

    def first_aim(self) -> Aim:
        return Aim(self.state.mu, self.cone.centre(self.state.mu, self.state.slack))

    def corrected(self, aim: Aim, predictor: Direction, reach: Reach) -> Aim:
        second_order = reach.primal * reach.slack * reach.dual * predictor.dual
        products = jnp.maximum(aim.mu - second_order, aim.mu / 10)
        return Aim(aim.mu, self.cone.unless_conic(products, aim.products))

    def reach(self, aim: Aim, step: Direction) -> Reach:
        """No product is to fall, so however small μ is, a step keeps as far from the boundary."""
        return super().reach(aim.replace(mu=jnp.ones_like(aim.mu)), step)


def centre(form: StandardForm, kappa: Array, solution: Iterate, wanted: Array) -> Found:
    """Works on a window. Lanes that are not `wanted` get only their units."""
    known, surveyed = form._constant_derivatives(solution.x), survey(form)
    local = form._derivatives(solution.x, solution.y, known)
    units = _units(form, kappa, solution.x, local)

    def advance(run: _Run) -> _Run:
        state = run.barrier
        path = PathNear(form, units, kappa, state.rows)
        point = path.iterate(state.x, path.rows, state.dual)
        local = form._derivatives(point.x, point.y, known)
        error = _error(path, point, state.dual, local, surveyed)
        solved = (error <= form.tol) & (run.movement <= _SETTLED)
        done = solved & ((run.movement**2 <= form.tol) | (run.polishes >= _POLISHES))
        steps = run.running & ~done & jnp.isfinite(error) & (run.passes < _MOST_PASSES)

        def step(run: _Run) -> _Run:
            # Close to the path, rounding errors would decide a line search.
            judges = error > form.tol**0.5
            barrier, movement = _step(path, path.model(point, local), state, steps, judges)
            return select(steps, run.replace(barrier=barrier, movement=movement), run)

        success = jnp.where(run.running, solved, run.success)
        counts = run.passes + steps, run.polishes + solved
        return if_any(steps, step, _Run(state, run.movement, *counts, steps, success))

    start = _first_state(PathNear(form, units, kappa, local.rows), solution, local)
    zero = jnp.zeros_like(form.tol)
    first = _Run(start, zero + 1, zero, zero, wanted, jnp.zeros_like(wanted))
    last = while_any(lambda run: run.running, advance, first, form.tol)
    return Found(last.barrier.x, last.barrier.rows, last.barrier.dual, units, last.success)


def _units(form: StandardForm, kappa: Array, x: Array, local: Linearization) -> Units:
    """Much vanishes at a solution, and what is left of it must not pass for a size."""

    def cleaned(values: Array) -> Array:
        return jnp.where(jnp.abs(values) > form.tol, values, 0)

    local = local.replace(gradient=cleaned(local.gradient), rows=cleaned(local.rows))
    units = scaling(form, _SETTINGS, cleaned(x), local, jnp.ones_like(form.tol, bool))
    return units.replace(objective=jnp.maximum(units.objective, kappa))


def _first_state(path: PathNear, solution: Iterate, local: Linearization) -> Barrier:
    """A warm launch, with the products at κ."""
    form, blank = path.form, blank_run(path.form)
    # With no objective, multipliers may be anything that cancels, and would only add curvature.
    (slope,) = reductions([jnp.abs(local.gradient)])
    forces = (jnp.where(slope > 0, a, 0) for a in (solution.y, solution.z_lower, solution.z_upper))
    point = Iterate(form.clip(solution.x), *forces)
    launch = Launch(_SETTINGS, path.model(point, local), blank.barrier.replace(mu=path.mu), point)
    x, given = form.clip(point.x + path.units.x * launch.move()), launch.given
    if form.traced.layout.cone_pairs:  # Their equations are smooth only once θ is positive.
        x = x.at[form.traced.variables.size].set(path.kappa)
    rows = form.evaluate(x)[1]
    state = launch.centred(x, rows, Direction(0 * x, 0 * given, 0 * given), blank.plan)

    fitted = path.normal_forces(path.rows / path.units.rows, path.parts(given)[0])
    free = jnp.where(path.is_loose, 0, path.on_products(fitted, given))
    dual = jnp.where(path.is_inequality, path.mu * path.cone.inverse(state.slack), free)
    return state.replace(dual=dual, mu=path.mu)


def _step(
    path: PathNear, model: Model, state: Barrier, wanted: Array, judges: Array
) -> tuple[Barrier, Array]:
    """The next state, and the `movement` of the full step."""
    interior, nothing = _Held(_SETTINGS, model, state), jnp.zeros_like(state.dual)
    request = interior.request(nothing).replace(give=path.give(model))
    yes = jnp.ones_like(wanted)
    _, least = least_shifts(_SETTINGS, model, 0 * state.mu, jnp.ones_like(state.mu))
    step, aim, reach, shift, _ = find_direction(
        _SETTINGS, interior, request, nothing, nothing, least, yes, wanted
    )
    trial = search(
        _SETTINGS, model, state, step, reach.slack, aim.mu,
        longest=reach.primal, wanted=wanted, judges=judges,
    )  # fmt: skip
    # A slack that is below the rounding errors of its row must not be fitted to them.
    slack = jnp.where(judges, trial.slack, state.slack + trial.length * reach.slack)
    moved = interior.stepped(aim.mu, step, reach, shift, trial.replace(slack=slack))

    ends = path.rows, path.centred(state.rows + path.parts(step.change)[0] * path.units.rows)
    (before, _), (after, _) = map(path.sides, ends)
    changes = (state.slack, reach.slack), (state.dual, step.dual)
    shares = [path.cone.shrinkage(v, sign * change) for v, change in changes for sign in (1, -1)]
    of_sides = jnp.where(path.is_relaxed, jnp.abs(after / before - 1), 0)
    (movement,) = reductions([join([functools.reduce(jnp.maximum, shares), of_sides])])
    return moved, movement


def _error(
    path: PathNear, point: Iterate, dual: Array, local: Linearization, surveyed: Survey
) -> Array:
    """The residual of the path's equations in the user's functions, by the final test's yardsticks.

    A pair is off by the distance of its sides from their hyperbola.
    """
    form, units = path.form, path.units
    sticks, slack = yardsticks(form, point, local, surveyed), path.slack(dual)
    slopes = (local.lagrangian - point.z_lower + point.z_upper) / sticks.slopes
    gaps = path.values(point.x, local.rows, path.tau) + slack
    sizes = join(
        [sticks.rows / units.rows, jnp.ones_like(path.tau), path.bounds.of(sticks.x / units.x)]
    )
    gaps = jnp.where(path.is_product, 0, gaps) / jnp.maximum(sizes, slack)
    errors = join([slopes, gaps, (local.rows - path.centred(local.rows)) / sticks.rows])
    # A sum passes NaN on, which a vectorized maximum need not do.
    error, check = reductions([jnp.abs(errors)], [0 * errors])
    return error + check + 0 * local.objective
