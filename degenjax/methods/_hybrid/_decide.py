"""What `Hybrid` does when a phase ends: it stops, or applies the first remedy that fits."""

import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import max_norm
from degenjax._pytree import select
from degenjax._solution import Stationarity, Status
from degenjax._tune import T
from degenjax.methods._base import State
from degenjax.methods._hybrid._interior import Outcome, violation_of
from degenjax.methods._hybrid._memory import Launch, Phase, Tactic
from degenjax.methods._hybrid._phases import new_local, scatter
from degenjax.methods._hybrid._relaxation import Branch, Relaxation, Walls
from degenjax.methods._hybrid._styles import style_of


def decide(form: StandardForm, state: State) -> State:
    memory = state.memory
    interior, local, warm = memory.interior, memory.local, memory.launch.warm
    relaxation = memory.relaxation(form)
    on_path = interior.iterate(relaxation, Walls(form))
    arrived, stuck, restored = (
        interior.outcome == end.value for end in (Outcome.ARRIVED, Outcome.STUCK, Outcome.RESTORED)
    )
    solved = memory.answer.stationarity >= Stationarity.M.value
    # Without constraint qualifications a minimizer may have no multiplier that makes H convex.
    settled = local.passed & (local.convex | local.truncated | ~local.gained)
    done = settled & (memory.answer.stationarity == Stationarity.S.value)
    on_branch, least_mu = memory.branch.fixed, T.mu_floor * form.tol
    near_end = ~interior.restoring & (violation_of(relaxation, interior) <= T.near_feasible)
    near_end &= interior.mu <= T.near_mu

    last_chance = stuck | (interior.mu <= least_mu)
    damps = (local.tactic == Tactic.TRUNCATE.value) & (local.truncated | (interior.mu <= T.deep))
    has_tactic = damps | (last_chance & (local.tactic < Tactic.GRASP.value))

    x, branch, promising = _next_branch(form, state, on_path, solved)
    may_branch = promising & jnp.where(
        solved,
        memory.gained & (memory.branches < T.branches),
        near_end & (memory.branches < T.blind),
    )
    resumes, retries, polishes, tightens, branches, restores, restarts, ends = _first_of(
        restored,
        ~done & has_tactic & (local.steps > 0) & ~local.passed & ~warm & (arrived | stuck),
        stuck & (local.steps == 0) & near_end,
        ~settled & (warm | (arrived & (interior.mu > least_mu))),
        ~done & may_branch,
        ~solved & (stuck | on_branch) & ~interior.restoring & (memory.restorations < T.restore),
        ~solved & (memory.restarts < T.restarts) & (state.steps > 0),
    )

    style = style_of(memory.restarts + restarts, form.dtype)
    elsewhere = T.radius * (1 + max_norm(memory.origin)) * scatter(form, memory.restarts)
    x = jnp.where(resumes | restores, jnp.where(on_branch, memory.launch.x, on_path.x), x)
    x = jnp.where(restarts, jnp.where(style.roams, form.clip(elsewhere), memory.origin), x)
    mu = jnp.where(branches, T.branch_mu, jnp.where(restores, T.rmu, style.mu))
    launches = resumes | branches | restores | restarts
    launch = Launch(x, mu, restores, jnp.asarray(False))

    tighter = jnp.where(warm, interior.target, jnp.maximum(least_mu, T.tighten * interior.target))
    target = jnp.where(tightens, tighter, interior.mu)
    outcome = jnp.where(tightens, Outcome.GOING.value, interior.outcome)
    damped = jnp.where(retries, damps, target < T.skip)
    tactic = jnp.where(retries, Tactic.GRASP.value, Tactic.TRUNCATE.value)
    tactic = jnp.where(damped, Tactic.DAMP.value, tactic)
    memory = memory.replace(
        launch=select(launches, launch, memory.launch.replace(warm=launch.warm)),
        branch=select(launches, branch.replace(fixed=branches), memory.branch),
        interior=interior.replace(target=target, outcome=outcome),
        local=new_local(form, branch.g_is_zero, jnp.sqrt(target), tactic),
        restorations=jnp.where(restarts, 0, memory.restorations + restores),
        branches=jnp.where(restarts, 0, memory.branches + branches),
        restarts=memory.restarts + restarts,
        gained=memory.gained & ~branches,
        met_infeasible=memory.met_infeasible | (outcome == Outcome.INFEASIBLE.value),
    )
    phase = jnp.where(retries | polishes, Phase.LOCAL.value, Phase.GLOBAL.value)
    phase = jnp.where(launches, Phase.LAUNCH.value, phase)
    state = state.replace(iterate=on_path, memory=memory, phase=phase)
    infeasible = memory.met_infeasible & (state.best.infeasibility > form.tol)
    return (
        state.stop_if(ends & solved, Status.SOLVED)
        .stop_if(ends & infeasible, Status.INFEASIBLE)
        .stop_if(ends & (outcome == Outcome.NOT_FINITE.value), Status.NOT_FINITE)
        .stop_if(ends, Status.STALLED)
    )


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
