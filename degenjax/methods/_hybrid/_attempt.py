"""One step of the local phase, as a change of the run's state."""

import jax.numpy as jnp
from jax import Array

from degenjax._form import StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._optimality import assess, infeasibility
from degenjax._pytree import select
from degenjax._solution import Stationarity, Status, StepKind
from degenjax.methods._base import Best, State
from degenjax.methods._hybrid._answer import compare, keep_best
from degenjax.methods._hybrid._interior import Outcome
from degenjax.methods._hybrid._local import ActiveSet, Request, identify, projected_newton
from degenjax.methods._hybrid._memory import Answer, Memory, Phase, Tactic

_MOST_STEPS = 40
_MOST_SETBACKS = 2
_LARGEST_CUTOFF = 0.1
_DAMPING = 0.01  # times the root of the residual


def local_step(form: StandardForm, state: State, local: Linearization) -> State:
    """Tests the iterate, and steps from it unless the attempt has converged or failed."""
    memory, iterate, attempt = state.memory, state.iterate, state.memory.attempt
    found = assess(form, iterate, local)
    passes = found.stationarity >= Stationarity.M.value
    first, diverged = attempt.steps == 0, memory.interior.outcome == Outcome.DIVERGED.value
    on_path = ~memory.launch.warm & ~diverged
    grasps = first & (attempt.tactic == Tactic.GRASP.value)

    active = _active_set(form, state, local.rows, jnp.where(grasps, attempt.length, 0))
    # A singular value that vanishes at the solution is of the size of the error, which the last
    # step bounds. Its square root separates such values from the rest, as ‖Φ‖^θ does in IS2004.
    cutoff = jnp.minimum(jnp.sqrt(attempt.length), _LARGEST_CUTOFF)
    damping = _DAMPING * memory.scaling.unit * jnp.sqrt(jnp.minimum(1, found.residual))
    request = Request(
        threshold=jnp.where(attempt.tactic == Tactic.TRUNCATE.value, cutoff, 0),
        damping=jnp.where(attempt.tactic == Tactic.DAMP.value, damping, 0),
        may_recentre=first & on_path,
        # Where no multiplier exists, only a step that leaves x alone finds one that nearly fits.
        restores=jnp.maximum(attempt.length, found.infeasibility) > form.tol / 10,
        optimizes=~diverged,
    )
    new, convex, truncated = projected_newton(form, memory.scaling, iterate, local, active, request)
    recentred = request.may_recentre & truncated

    size, eps = max_norm(iterate.x), jnp.finfo(form.dtype).eps
    length = jnp.where(recentred, attempt.length, max_norm(new.x - iterate.x))
    longer = attempt.moved & ~(length < 0.9 * attempt.length)
    converged = passes & (longer | (length <= form.tol / 100 + 10 * eps * size))
    no_closer = found.infeasibility > jnp.maximum(form.tol, 0.9 * attempt.infeasibility)
    setbacks = attempt.setbacks + (longer | (attempt.moved & no_closer))
    broken = ~jnp.isfinite(length + found.residual + jnp.sum(new.y))
    # A solution that the path leads to is near, so a step that goes far has the wrong active set.
    strays = attempt.moved & (found.infeasibility > 30 * jnp.sqrt(memory.interior.mu))
    strays |= ~grasps & (length > (1 + size) / 2)
    failed = broken | (on_path & strays) | (setbacks > _MOST_SETBACKS)
    unbounded = diverged & ~passes & _is_bottomless(form, memory, iterate.x, local)
    ends = converged | failed | unbounded | (attempt.steps >= _MOST_STEPS)

    answer = Answer(found.stationarity, jnp.where(broken, jnp.inf, length), local.rows)
    lower, sharper = compare(form, found.objective, answer, state)
    gains, improves = passes & lower, passes & (lower | sharper | attempt.improved)
    attempt = attempt.replace(
        active=active,
        steps=attempt.steps + 1,
        length=length,
        infeasibility=found.infeasibility,
        moved=~recentred,
        setbacks=setbacks,
        truncated=attempt.truncated | truncated,
        passed=converged,
        improved=attempt.improved | improves,
        gained=attempt.gained | gains,
        convex=convex,
    )
    answer = select(improves, answer, memory.answer)
    state = keep_best(form, state, iterate.x, found.objective, local.rows)
    best = Best(iterate, found.objective, found.infeasibility)
    state = state.replace(
        best=select(improves | unbounded, best, state.best),
        memory=memory.replace(attempt=attempt, answer=answer, gained=memory.gained | gains),
        phase=jnp.where(ends, Phase.DECIDE.value, Phase.LOCAL.value),
    ).stop_if(unbounded, Status.UNBOUNDED)
    kind = jnp.where(recentred, StepKind.MULTIPLIER_UPDATE.value, StepKind.PROJECTED_NEWTON.value)
    return select(ends, state, state.advance(new, kind))


def _active_set(form: StandardForm, state: State, rows: Array, reach: Array) -> ActiveSet:
    """An attempt begins with the branch's side of each pair at zero, or else the smaller one."""
    memory, last = state.memory, state.memory.attempt.active
    *_, minus_g, minus_h = form.split(memory.scaling.rows * rows)
    sides = jnp.where(memory.branch.fixed, memory.branch.g_is_zero, minus_g >= minus_h)
    last = last.replace(g_is_zero=jnp.where(memory.attempt.steps == 0, sides, last.g_is_zero))
    return identify(form, memory.scaling, state.iterate, rows, last, reach)


def _is_bottomless(form: StandardForm, memory: Memory, x: Array, local: Linearization) -> Array:
    """Whether a point is very low, and feasible but for the rounding errors that are due there."""
    rounding = 100 * jnp.finfo(form.dtype).eps * (abs(local.jacobian) @ jnp.abs(x))
    rows = local.rows - jnp.clip(local.rows, -rounding, rounding)
    return (infeasibility(form, x, rows) <= form.tol) & (local.objective < memory.bottom / 2)
