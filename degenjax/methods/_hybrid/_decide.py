"""What `Hybrid` does when a phase ends: it stops, or applies the first remedy that fits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import max_norm
from degenjax._pytree import select
from degenjax._solution import Stationarity, Status
from degenjax.methods._base import State
from degenjax.methods._hybrid._interior import Outcome
from degenjax.methods._hybrid._launch import HANDOVER, scatter
from degenjax.methods._hybrid._memory import Attempt, Launch, Memory, Phase, Tactic
from degenjax.methods._hybrid._relaxation import Branch, Walls
from degenjax.methods._hybrid._styles import style_of

_MOST_BRANCHES = 8
_MOST_RESTORATIONS = 2
_MOST_RESTARTS = 9
_STEPS_FOR_DEAD_ENDS = 1000
_RESTORING_MU = 0.1
# If the local phase has failed down to this μ, the trouble is flatness and not the rank.
_DAMP_BELOW = 1e-7


class Remedy(NamedTuple):
    """Exactly one of these holds: the first that fits.

    Attributes:
        resume: Go on from the point that a restoration has reached.
        retry: Try the local phase again with the next `Tactic`.
        polish: Try the local phase though the global one is stuck, since it is near its end.
        tighten: The local phase failed or ended at a saddle, so go on with a smaller μ.
        branch: Fix one side of each pair at zero, and solve that branch. From a point that
            passes the test but is not S-stationary, this releases the sides that may descend.
        restore: Minimize the squared violation.
        restart: Start again in the next `Style`.
    """

    resume: Array
    retry: Array
    polish: Array
    tighten: Array
    branch: Array
    restore: Array
    restart: Array
    stop: Array


def decide(form: StandardForm, state: State) -> State:
    """Applies the `Remedy` that fits."""
    memory = state.memory
    interior, warm = memory.interior, memory.launch.warm
    on_path = interior.iterate(memory.relaxation(form), Walls(form))
    solved = memory.answer.stationarity >= Stationarity.M.value
    x, branch, promising = _next_branch(form, state, on_path, solved)
    remedy = _choose(form, state, solved, promising)

    launches = remedy.resume | remedy.branch | remedy.restore | remedy.restart
    launch = select(launches, _next_launch(form, memory, remedy, x), memory.launch)
    tighter = jnp.where(warm, interior.target, jnp.maximum(_least_mu(form), interior.target / 100))
    target = jnp.where(remedy.tighten, tighter, interior.mu)
    outcome = jnp.where(remedy.tighten, Outcome.GOING.value, interior.outcome)
    tactic = jnp.where(target < _DAMP_BELOW, Tactic.DAMP.value, Tactic.TRUNCATE.value)
    tactic = jnp.where(remedy.retry, _next_tactic(memory), tactic)
    memory = memory.replace(
        launch=launch.replace(warm=jnp.asarray(False)),
        branch=select(launches, branch.replace(fixed=remedy.branch), memory.branch),
        interior=interior.replace(target=target, outcome=outcome),
        attempt=Attempt.new(form, branch.g_is_zero, jnp.sqrt(target), tactic),
        restorations=jnp.where(remedy.restart, 0, memory.restorations + remedy.restore),
        branches=jnp.where(remedy.restart, 0, memory.branches + remedy.branch),
        restarts=memory.restarts + remedy.restart,
        dead_ends=memory.dead_ends + (outcome == Outcome.INFEASIBLE.value),
        gained=memory.gained & ~remedy.branch,
    )
    phase = jnp.where(remedy.retry | remedy.polish, Phase.LOCAL.value, Phase.GLOBAL.value)
    phase = jnp.where(launches, Phase.LAUNCH.value, phase)
    infeasible = (memory.dead_ends > 0) & (state.best.infeasibility > form.tol)
    return (
        state.replace(iterate=on_path, memory=memory, phase=phase)
        .stop_if(remedy.stop & solved, Status.SOLVED)
        .stop_if(remedy.stop & infeasible, Status.INFEASIBLE)
        .stop_if(remedy.stop & (outcome == Outcome.NOT_FINITE.value), Status.NOT_FINITE)
        .stop_if(remedy.stop, Status.STALLED)
    )


def _choose(form: StandardForm, state: State, solved: Array, promising: Array) -> Remedy:
    memory = state.memory
    interior, attempt, warm = memory.interior, memory.attempt, memory.launch.warm
    arrived, stuck, restored = (
        interior.outcome == end.value for end in (Outcome.ARRIVED, Outcome.STUCK, Outcome.RESTORED)
    )
    # Without constraint qualifications a minimizer may have no multiplier that makes H convex.
    settled = attempt.passed & (attempt.convex | attempt.truncated | ~attempt.gained)
    done = settled & (memory.answer.stationarity == Stationarity.S.value)
    nearness = jnp.maximum(interior.violation(memory.relaxation(form)), interior.mu)
    near_end = ~interior.restoring & (nearness <= 100 * HANDOVER)
    can_tighten = arrived & (interior.mu > _least_mu(form))

    failed = (attempt.steps > 0) & ~attempt.passed & ~warm & (arrived | stuck)
    last_chance = ~can_tighten & (attempt.tactic < Tactic.GRASP.value)
    may_branch = jnp.where(
        solved,
        memory.gained & (memory.branches < _MOST_BRANCHES),
        near_end & (memory.branches == 0),
    )
    may_restore = ~interior.restoring & (memory.restorations < _MOST_RESTORATIONS)
    # Only another start escapes a dead end, so more are allowed, while they are cheap.
    may_restart = jnp.where(
        memory.dead_ends > 1,
        (memory.restarts < 2 * _MOST_RESTARTS) & (state.steps < _STEPS_FOR_DEAD_ENDS),
        memory.restarts < _MOST_RESTARTS,
    )
    return Remedy(
        *_first_of(
            restored,
            failed & (last_chance | (_next_tactic(memory) == Tactic.DAMP.value)),
            stuck & near_end & (attempt.steps == 0),
            ~settled & (warm | can_tighten),
            ~done & may_branch & promising,
            ~solved & may_restore & (stuck | memory.branch.fixed),
            ~solved & may_restart & (state.steps > 0),
        )
    )


def _least_mu(form: StandardForm) -> Array:
    """A weakly active constraint stays √μ away, so μ must go well below the tolerance."""
    return jnp.maximum(1e-5 * form.tol, 10 * jnp.finfo(form.dtype).eps)


def _next_tactic(memory: Memory) -> Array:
    damps = (memory.attempt.tactic == Tactic.TRUNCATE.value) & memory.attempt.truncated
    return jnp.where(damps, Tactic.DAMP.value, Tactic.GRASP.value)


def _next_launch(form: StandardForm, memory: Memory, remedy: Remedy, branch_x: Array) -> Launch:
    style = style_of(memory.restarts + remedy.restart, form.dtype)
    radius = (1 + max_norm(memory.origin)) * jnp.maximum(1, memory.dead_ends)
    elsewhere = form.clip(radius * scatter(form, memory.restarts))
    # From the same start, another style would most likely meet the same dead end.
    roams = style.roams | (memory.dead_ends > 1)
    here = jnp.where(memory.branch.fixed, memory.launch.x, memory.interior.point.x)
    x = jnp.where(remedy.restart, jnp.where(roams, elsewhere, memory.origin), here)
    mu = jnp.where(remedy.branch, HANDOVER, jnp.where(remedy.restore, _RESTORING_MU, style.mu))
    return Launch(jnp.where(remedy.branch, branch_x, x), mu, remedy.restore, jnp.asarray(False))


def _first_of(*conditions: Array) -> list[Array]:
    """Keeps only the first condition that holds, and adds one that holds if none does."""
    chosen, none_yet = [], jnp.asarray(True)
    for condition in conditions:
        chosen.append(none_yet & condition)
        none_yet = none_yet & ~condition
    return [*chosen, none_yet]


def _next_branch(
    form: StandardForm, state: State, on_path: Iterate, solved: Array
) -> tuple[Array, Branch, Array]:
    """The point to branch from, the branch, and whether it is worth solving.

    Where both sides are zero, the side with the smaller multiplier is released. Elsewhere the
    smaller side stays at zero.
    """
    memory = state.memory
    scaling, on_branch = memory.scaling, memory.branch.fixed
    point = select(solved, state.best.iterate, on_path)
    rows = jnp.where(solved, memory.answer.rows, memory.interior.rows)
    *_, minus_g, minus_h = form.split(scaling.rows * rows)
    *_, g, h = form.split(point.y / (scaling.unit * scaling.rows))
    near = jnp.where(solved, 100 * form.tol, jnp.where(on_branch, jnp.sqrt(memory.interior.mu), 0))
    biactive = jnp.minimum(minus_g, minus_h) >= -near
    g_is_zero = jnp.where(biactive, g >= h, minus_g >= minus_h)
    may_descend = biactive & (jnp.minimum(g, h) < -form.tol)
    is_new = ~on_branch | (may_descend & (g_is_zero != memory.branch.g_is_zero))
    promising = jnp.any(jnp.where(solved, may_descend, is_new))
    return point.x, Branch(g_is_zero, jnp.asarray(True)), promising
