"""The steps of `Hybrid` that do numerical work. `_decide` says which comes next."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._form import StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._optimality import assess, infeasibility
from degenjax._pytree import select
from degenjax._solution import Stationarity, Status, StepKind
from degenjax._tune import T
from degenjax.methods._base import Best, State
from degenjax.methods._hybrid._barrier import Point
from degenjax.methods._hybrid._interior import Interior, Outcome, interior_pass, violation_of
from degenjax.methods._hybrid._local import ActiveSet, identify, projected_newton
from degenjax.methods._hybrid._memory import Answer, Local, Memory, Phase, Tactic
from degenjax.methods._hybrid._relaxation import Relaxation, Scaling, Walls
from degenjax.methods._hybrid._styles import style_of


def scatter(form: StandardForm, seed: Array | int) -> Array:
    """Entries in (−1, 1) with no pattern that a problem is likely to share."""
    rates = np.random.default_rng(0).uniform(1, 100, form.n).astype(form.dtype)
    return jnp.sin(rates * (seed + 1))


def new_interior(form: StandardForm, memory: Memory, x: Array, rows: Array) -> Interior:
    """A well-centred start for the global phase at `x`, which lies inside the bounds."""
    launch, mu = memory.launch, memory.launch.mu
    relaxation, walls = Relaxation(form, memory.scaling, memory.branch), Walls(form)
    # Far from the feasible set, small slacks would block the long steps that are needed.
    distance = jnp.maximum(1, infeasibility(form, x, memory.scaling.rows * rows))
    distance = jnp.where(style_of(memory.restarts, form.dtype).bold, distance, 1)
    margin = T.spush * jnp.sqrt(mu) * distance**T.ppow
    mu *= distance**T.lpow
    values, is_inequality = relaxation.values(rows, mu), relaxation.is_inequality
    slack = jnp.where(is_inequality, jnp.maximum(-values, margin), 0)
    dual = jnp.where(is_inequality, T.dual0 * mu / jnp.where(is_inequality, slack, 1), 0)
    z = jnp.where(walls.present, T.dual0 * mu / walls.distances(x), 0)
    gap, probe = values + slack, scatter(form, 0)
    zero, one = jnp.zeros_like(mu), jnp.ones_like(mu)
    return Interior(
        point=Point(x, slack, dual, z),
        rows=rows,
        mu=mu,
        target=jnp.where(launch.restoring, T.rend * form.tol, jnp.minimum(mu, T.handover)),
        shift=zero,
        last_shift=zero,
        reach=one,
        length=zero,
        funnel=T.funnel * jnp.maximum(1, jnp.sum(jnp.abs(gap))),
        probe=probe / jnp.sqrt(probe @ probe),
        centre=x,
        radius=T.damp * (distance + max_norm(x)),
        bend=jnp.zeros_like(dual),
        corrected=jnp.asarray(False),
        curved=jnp.asarray(False),
        kicks=jnp.int32(0),
        trouble=zero,
        restoring=launch.restoring,
        relief=one,
        patience=one * jnp.where(memory.restarts > 0, 3, 1) * T.patience,
        goal=jnp.clip(T.rfloor, T.rexit * max_norm(gap), 0.1 * max_norm(gap)),
        outcome=jnp.int32(Outcome.GOING.value),
    )


def new_local(form: StandardForm, g_is_zero: Array, length: Array, tactic: Array) -> Local:
    """An attempt of the local phase from a point about `length` away from a solution."""
    no, none = jnp.asarray(False), jnp.zeros(form.n, bool)
    active = ActiveSet(jnp.zeros(form.m, bool), none, none, g_is_zero)
    return Local(active, jnp.int32(0), length, length, no, jnp.int32(0), tactic, no, no, no, no, no)


def smaller_side(form: StandardForm, scaling: Scaling, rows: Array) -> Array:
    """For each pair, whether G is the side nearer to zero."""
    *_, minus_g, minus_h = form.split(scaling.rows * rows)
    return minus_g >= minus_h


def launch_point(form: StandardForm, state: State) -> Array:
    launch = state.memory.launch
    return Walls(form).inside(launch.x, T.push * jnp.sqrt(launch.mu))


def launch(form: StandardForm, state: State, local: Linearization) -> State:
    """Scales the problem at the point of `Memory.launch`, and starts the global phase there."""
    memory, x = state.memory, launch_point(form, state)
    style = style_of(memory.restarts, form.dtype)
    scaling = Scaling.at(form, local, style.give, style.product)
    scaling = scaling.replace(unit=jnp.where(memory.launch.restoring, 1e8, 1) * scaling.unit)
    depth = T.bottom * jnp.maximum(scaling.unit, 0.1) * (1 + max_norm(x)) + jnp.abs(local.objective)
    memory = memory.replace(
        scaling=scaling, bottom=jnp.where(state.steps == 0, -depth, memory.bottom)
    )
    sides = memory.branch.g_is_zero
    interior = new_interior(form, memory, x, local.rows)
    iterate = interior.iterate(Relaxation(form, memory.scaling, memory.branch), Walls(form))
    memory = memory.replace(
        interior=interior,
        local=new_local(
            form,
            sides,
            jnp.where(memory.launch.warm, T.handover, T.handover**0.5).astype(form.dtype),
            jnp.int32(Tactic.TRUNCATE.value),
        ),
    )
    state = _keep_best(form, state, x, local.objective, local.rows)
    phase = jnp.where(memory.launch.warm, Phase.LOCAL.value, Phase.GLOBAL.value)
    iterate = select(memory.launch.warm, state.iterate, iterate)
    return state.replace(iterate=iterate, memory=memory, phase=phase)


def _keep_best(form: StandardForm, state: State, x: Array, objective: Array, rows: Array) -> State:
    """Until a point passes the final test, `State.best` follows the least infeasible one."""
    candidate = Best(state.best.iterate.replace(x=x), objective, infeasibility(form, x, rows))
    unsolved = state.memory.answer.stationarity == Stationarity.NONE.value
    keep = unsolved & candidate.beats(state.best, form.tol)
    return state.replace(best=select(keep, candidate, state.best))


def _bottom(memory: Memory) -> Array:
    """A feasible point below this value counts as proof that the problem is unbounded."""
    return memory.bottom


def global_step(form: StandardForm, state: State, local: Linearization) -> State:
    """One pass of the global phase, which counts as a step if it moves."""
    memory = state.memory
    relaxation, walls = Relaxation(form, memory.scaling, memory.branch), Walls(form)
    interior, moved, objective = interior_pass(relaxation, walls, memory.interior, local)
    creeps = (
        moved
        & (interior.length < T.sthr)
        & (memory.interior.length < T.sthr)
        & (memory.interior.length > 0)
        & ~interior.restoring
        & (interior.mu <= T.umu)
    )
    creeps &= (violation_of(relaxation, interior) > interior.mu) & (interior.relief < T.ucap)
    relief = jnp.where(creeps, T.ugrow, 1)
    interior = interior.replace(relief=relief * interior.relief)
    memory = memory.replace(scaling=memory.scaling.replace(unit=relief * memory.scaling.unit))
    relaxation = Relaxation(form, memory.scaling, memory.branch)
    x, objective = interior.point.x, jnp.where(moved, objective, jnp.nan)
    kind = jnp.where(
        interior.restoring, StepKind.AUGMENTED_LAGRANGIAN.value, StepKind.INTERIOR.value
    )
    kind = jnp.where(interior.curved, StepKind.NEGATIVE_CURVATURE.value, kind)
    state = _keep_best(form, state, x, objective, interior.rows)

    diverged = objective < _bottom(memory)
    interior = interior.replace(
        outcome=jnp.where(diverged, Outcome.DIVERGED.value, interior.outcome)
    )
    arrived = diverged | (interior.outcome == Outcome.ARRIVED.value)
    phase = jnp.where(arrived, Phase.LOCAL.value, Phase.DECIDE.value)
    return state.replace(
        iterate=interior.iterate(relaxation, walls),
        memory=memory.replace(interior=interior),
        steps=state.steps + moved,
        kind=jnp.where(moved, kind, state.kind),
        phase=jnp.where(interior.outcome == Outcome.GOING.value, Phase.GLOBAL.value, phase),
    )


def local_step(form: StandardForm, state: State, local: Linearization) -> State:
    """Tests the iterate, and steps from it unless the attempt has converged or failed."""
    memory, iterate, attempt = state.memory, state.iterate, state.memory.local
    found = assess(form, iterate, local)
    passes = found.stationarity >= Stationarity.M.value

    first = attempt.steps == 0
    nearer = smaller_side(form, memory.scaling, local.rows)
    sides = jnp.where(memory.branch.fixed, memory.branch.g_is_zero, nearer)
    last = attempt.active.replace(g_is_zero=jnp.where(first, sides, attempt.active.g_is_zero))
    grasps = first & (attempt.tactic == Tactic.GRASP.value)
    active = identify(
        form,
        memory.scaling,
        iterate,
        local.rows,
        last,
        jnp.where(grasps, T.gen * attempt.length, 0),
    )
    damping = jnp.where(
        attempt.tactic == Tactic.DAMP.value,
        T.lm * memory.scaling.unit * jnp.minimum(1, found.residual) ** T.lmpow,
        0,
    )
    # A singular value that vanishes at the solution is of the size of the error, which the last
    # step bounds. Its square root separates such values from the rest, as ‖Φ‖^θ does in IS2004.
    threshold = jnp.where(
        attempt.tactic == Tactic.TRUNCATE.value, jnp.minimum(jnp.sqrt(attempt.length), T.thr), 0
    )
    diverged = memory.interior.outcome == Outcome.DIVERGED.value
    may_recentre = first & ~memory.launch.warm & ~diverged
    # Where no multiplier exists, only a step that leaves x alone finds one that nearly fits.
    restores = (attempt.length > 0.1 * form.tol) | (found.infeasibility > 0.1 * form.tol)
    new, convex, truncated = projected_newton(
        form,
        memory.scaling,
        iterate,
        local,
        active,
        threshold,
        damping,
        may_recentre,
        restores,
        ~diverged,
    )
    recentred = may_recentre & truncated

    length = jnp.where(recentred, attempt.length, max_norm(new.x - iterate.x))
    negligible = length <= 0.01 * form.tol + 10 * jnp.finfo(form.dtype).eps * max_norm(iterate.x)
    setback = attempt.moved & ~(length < 0.9 * attempt.length)
    converged = passes & (negligible | setback)
    setback |= attempt.moved & (
        found.infeasibility > jnp.maximum(form.tol, 0.9 * attempt.infeasibility)
    )
    broken = ~jnp.isfinite(length + found.residual + jnp.sum(new.y))
    failed = broken | (attempt.setbacks + setback > T.setbacks) | (attempt.steps >= T.local_steps)
    failed |= (
        ~memory.launch.warm & ~diverged & ~grasps & (length > T.leap * (1 + max_norm(iterate.x)))
    )
    failed |= (
        ~memory.launch.warm
        & ~diverged
        & attempt.moved
        & (found.infeasibility > T.blow * jnp.sqrt(memory.interior.mu))
    )
    # Far out, rounding alone breaks an absolute test of feasibility.
    rounding = 100 * jnp.finfo(form.dtype).eps * max_norm(abs(local.jacobian) @ jnp.abs(iterate.x))
    unbounded = diverged & (found.infeasibility <= form.tol + rounding) & ~passes
    unbounded &= found.objective < memory.bottom / 2
    ends = converged | failed | unbounded

    error = jnp.where(broken, jnp.inf, length)
    candidate = Best(iterate, found.objective, found.infeasibility)
    answer = Answer(found.stationarity, error, local.rows)
    lower, sharper = _compare(form, candidate, answer, state)
    gains = passes & lower
    improves = gains | (passes & (attempt.improved | sharper))
    attempt = Local(
        active=active,
        steps=attempt.steps + 1,
        length=length,
        infeasibility=found.infeasibility,
        moved=~recentred,
        setbacks=attempt.setbacks + setback,
        tactic=attempt.tactic,
        truncated=attempt.truncated | truncated,
        passed=converged,
        improved=attempt.improved | improves,
        gained=attempt.gained | gains,
        convex=convex,
    )
    state = _keep_best(form, state, iterate.x, found.objective, local.rows)
    state = state.replace(
        best=select(improves | unbounded, candidate, state.best),
        memory=memory.replace(
            local=attempt,
            answer=select(improves, answer, memory.answer),
            gained=memory.gained | gains,
        ),
        phase=jnp.where(ends, Phase.DECIDE.value, Phase.LOCAL.value),
    )
    state = state.stop_if(unbounded, Status.UNBOUNDED)
    return select(
        ends,
        state,
        state.advance(
            new,
            jnp.where(recentred, StepKind.MULTIPLIER_UPDATE.value, StepKind.PROJECTED_NEWTON.value),
        ),
    )


def _compare(
    form: StandardForm, candidate: Best, answer: Answer, state: State
) -> tuple[Array, Array]:
    """Whether a point is lower than the answer so far; and whether it ties, but is sharper."""
    held = state.memory.answer
    gain = state.best.objective - candidate.objective
    tie = jnp.abs(gain) <= 100 * form.tol * (
        state.memory.scaling.unit + jnp.abs(candidate.objective)
    )
    stronger = answer.stationarity - held.stationarity
    wins_tie = (stronger > 0) | ((stronger == 0) & (answer.error < held.error))
    return (held.stationarity == Stationarity.NONE.value) | (~tie & (gain > 0)), tie & wins_tie
