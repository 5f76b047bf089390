"""What `Hybrid` does when a phase ends."""

import jax.numpy as jnp
from jax import Array

from degenjax._form import StandardForm
from degenjax._linalg import max_norm
from degenjax._pytree import select
from degenjax._solution import Stationarity, Status
from degenjax._tune import T
from degenjax.methods._base import State
from degenjax.methods._hybrid._interior import Outcome
from degenjax.methods._hybrid._memory import Launch, Phase
from degenjax.methods._hybrid._phases import new_local, scatter, smaller_side
from degenjax.methods._hybrid._relaxation import Branch, Relaxation, Walls


def decide(form: StandardForm, state: State) -> State:
    """Ends the run, or applies the first remedy that fits."""
    memory = state.memory
    interior, local, launch = memory.interior, memory.local, memory.launch
    outcome, no, yes = interior.outcome, jnp.asarray(False), jnp.asarray(True)
    solved = memory.answer.stationarity >= Stationarity.M.value
    strong = memory.answer.stationarity == Stationarity.S.value
    after_local = local.steps > 0
    settled = after_local & local.passed & (local.convex | local.truncated | ~local.gained)
    at_path = Relaxation(form, memory.scaling, memory.branch), Walls(form)
    path_iterate = interior.iterate(*at_path)
    distance = jnp.sqrt(interior.mu)

    def resumed(phase: Phase, target: Array, truncates: Array) -> State:
        going = interior.replace(target=target, outcome=jnp.where(phase == Phase.GLOBAL, Outcome.GOING.value, outcome))
        attempt = new_local(form, local.active.g_is_zero, jnp.sqrt(target), truncates)
        changed = memory.replace(interior=going, local=attempt, launch=launch.replace(warm=no))
        return state.replace(iterate=path_iterate, memory=changed, phase=jnp.int32(phase.value))

    def relaunched(x: Array, mu: Array, rescuing: Array, branch: Branch, **counts: Array) -> State:
        changed = memory.replace(launch=Launch(x, mu, rescuing, no), branch=branch, **counts)
        return state.replace(memory=changed, phase=jnp.int32(Phase.LAUNCH.value))

    # The verdict when nothing is left to try.
    infeasible = (state.best.infeasibility > form.tol) & ~memory.met_feasible
    status = jnp.where(infeasible, Status.INFEASIBLE.value, Status.STALLED.value)
    status = jnp.where(outcome == Outcome.NOT_FINITE.value, Status.NOT_FINITE.value, status)
    ended = state.replace(status=jnp.where(solved, Status.SOLVED.value, status))

    radius = (1 + max_norm(memory.origin)) * T.radius
    elsewhere = form.clip(state.best.iterate.x * 0 + memory.origin * T.keep + radius * scatter(form, memory.restarts + 1))
    relaxed = memory.branch.replace(fixed=no)
    zero, mu0 = jnp.zeros_like(memory.rescues), jnp.full_like(interior.mu, T.mu0)
    first_restart = memory.restarts == 0
    restart = relaunched(jnp.where(first_restart, memory.origin, elsewhere), mu0, first_restart, relaxed, restarts=memory.restarts + 1, rescues=zero, branches=zero)
    may_restart = ~solved & (memory.restarts < T.restarts) & ((outcome != Outcome.NOT_FINITE.value) | (state.steps > 0))

    violation = max_norm(jnp.maximum(0, at_path[0].values(interior.rows, interior.mu) + interior.point.slack))
    rescue_mu = jnp.clip(jnp.minimum(violation, T.mu0), T.rescue_mu * interior.mu, T.mu0)
    rescue = relaunched(interior.point.x, rescue_mu, yes, memory.branch, rescues=memory.rescues + 1)
    stuck = outcome == Outcome.STUCK.value
    may_rescue = stuck & ~solved & ~interior.rescuing & (memory.rescues < T.rescues)

    # Branches: release the sides whose multipliers promise descent.
    point = select(solved, state.best.iterate, path_iterate)
    *_, minus_g, minus_h = form.split(memory.scaling.rows * form.evaluate(point.x)[1])
    *_, g, h = form.split(point.y / (memory.scaling.unit * memory.scaling.rows))
    near = jnp.where(solved, 100 * form.tol, jnp.where(memory.branch.fixed, distance, 0))
    biactive = jnp.minimum(minus_g, minus_h) >= -near
    sides = jnp.where(biactive, g >= h, minus_g >= minus_h)
    fresh = ~memory.branch.fixed | jnp.any(sides != memory.branch.g_is_zero)
    branch = relaunched(point.x, jnp.full_like(interior.mu, T.branch_mu), no, Branch(sides, yes), branches=memory.branches + 1, rescues=zero)
    promising = jnp.any(biactive & (jnp.minimum(g, h) < -form.tol))
    gained = (memory.branches == 0) | memory.gained
    may_branch = (form.n_pairs > 0) & (memory.branches < T.branches) & jnp.where(solved, promising & gained, fresh & (interior.mu <= T.handover))
    branch = branch.replace(memory=branch.memory.replace(gained=no))

    floor = T.mu_floor * form.tol
    tighter = jnp.maximum(floor, T.tighten * interior.target)
    tighten = resumed(Phase.GLOBAL, jnp.where(launch.warm, interior.target, tighter), yes)
    may_tighten = launch.warm | ((outcome == Outcome.ARRIVED.value) & (interior.mu > floor))
    full_rank = resumed(Phase.LOCAL, interior.target, no)
    may_full_rank = after_local & local.truncated & ~local.passed & ~launch.warm
    polish = resumed(Phase.LOCAL, interior.mu, yes)
    may_polish = stuck & ~after_local & (interior.mu <= 100 * T.handover)

    remedies = [
        (settled & strong, ended),
        (settled & may_branch, branch),
        (settled, ended),
        (may_full_rank, full_rank),
        (may_polish, polish),
        (may_tighten, tighten),
        (may_rescue, rescue),
        (may_branch, branch),
        (may_restart, restart),
    ]
    chosen = ended
    for applies, remedy in reversed(remedies):
        chosen = select(applies, remedy, chosen)
    met_feasible = memory.met_feasible | ((outcome == Outcome.ARRIVED.value) & (interior.mu <= floor))
    return chosen.replace(memory=chosen.memory.replace(met_feasible=met_feasible))
