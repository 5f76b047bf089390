"""Starts the global phase: at the user's point, on a branch, or to restore feasibility."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization, max_norm
from degenjax._optimality import infeasibility
from degenjax._pytree import select
from degenjax.methods._base import State
from degenjax.methods._hybrid._answer import keep_best
from degenjax.methods._hybrid._barrier import Point
from degenjax.methods._hybrid._interior import FUNNEL, RADIUS, Interior, Outcome
from degenjax.methods._hybrid._memory import Answer, Attempt, Launch, Memory, Phase, Tactic
from degenjax.methods._hybrid._relaxation import Branch, Scaling, Walls
from degenjax.methods._hybrid._styles import style_of

HANDOVER = 1e-4  # the μ at which the local phase is first tried
_BOUND_MARGIN, _SLACK_MARGIN = 0.1, 0.3  # times √μ
_NEGLIGIBLE_OBJECTIVE = 1e8  # its unit grows by this factor in a restoration
_UNBOUNDED = 1e10  # times the objective's unit and the size of x


def scatter(form: StandardForm, seed: Array | int) -> Array:
    """Entries in (−1, 1) with no pattern that a problem is likely to share."""
    rates = np.random.default_rng(0).uniform(1, 100, form.n).astype(form.dtype)
    return jnp.sin(rates * (seed + 1))


def first_memory(form: StandardForm, start: Iterate, warm: bool) -> Memory:
    """The memory before the first launch, which fills in all that needs derivatives."""
    no, count, one = jnp.asarray(False), jnp.int32(0), jnp.ones((), form.dtype)
    sides = jnp.zeros(form.n_pairs, bool)
    memory = Memory(
        origin=start.x,
        bottom=-one,
        launch=Launch(start.x, style_of(count, form.dtype).mu, no, jnp.asarray(warm)),
        scaling=Scaling(one, jnp.ones(form.m, form.dtype), one, one),
        branch=Branch(sides, no),
        interior=None,  # type: ignore[arg-type]
        attempt=Attempt.new(form, sides, one, Tactic.TRUNCATE.value),
        answer=Answer(count, one, start.y),
        restorations=count,
        branches=count,
        restarts=count,
        dead_ends=count,
        gained=no,
    )
    return memory.replace(interior=_centred(form, memory, start.x, start.y))


def launch_point(form: StandardForm, state: State) -> Array:
    launch = state.memory.launch
    return Walls(form).inside(launch.x, _BOUND_MARGIN * jnp.sqrt(launch.mu))


def launch(form: StandardForm, state: State, local: Linearization) -> State:
    """Scales the problem at `launch_point`, where `local` is taken, and starts from there."""
    memory, x, warm = state.memory, launch_point(form, state), state.memory.launch.warm
    style = style_of(memory.restarts, form.dtype)
    scaling = Scaling.at(form, local, style.give, style.product)
    depth = _UNBOUNDED * jnp.maximum(scaling.unit, 0.1) * (1 + max_norm(x))
    unit = jnp.where(memory.launch.restoring, _NEGLIGIBLE_OBJECTIVE, 1) * scaling.unit
    memory = memory.replace(
        scaling=scaling.replace(unit=unit),
        bottom=jnp.where(state.steps == 0, -depth - jnp.abs(local.objective), memory.bottom),
    )
    interior = _centred(form, memory, x, local.rows)
    length = jnp.where(warm, HANDOVER, HANDOVER**0.5)
    attempt = Attempt.new(form, memory.branch.g_is_zero, length, Tactic.TRUNCATE.value)
    return keep_best(form, state, x, local.objective, local.rows).replace(
        iterate=select(warm, state.iterate, interior.iterate(memory.relaxation(form), Walls(form))),
        memory=memory.replace(interior=interior, attempt=attempt),
        phase=jnp.where(warm, Phase.LOCAL.value, Phase.GLOBAL.value),
    )


def _centred(form: StandardForm, memory: Memory, x: Array, rows: Array) -> Interior:
    """A well-centred state of the global phase at `x`, which lies inside the bounds."""
    launch, relaxation, walls = memory.launch, memory.relaxation(form), Walls(form)
    style, is_inequality = style_of(memory.restarts, form.dtype), relaxation.is_inequality
    # Far from the feasible set, small slacks would block the long steps that are needed.
    distance = jnp.maximum(1, infeasibility(form, x, memory.scaling.rows * rows))
    distance = jnp.where(style.bold, distance, 1)
    mu, margin = launch.mu * distance, _SLACK_MARGIN * jnp.sqrt(launch.mu) * distance
    values = relaxation.values(rows, mu)
    slack = jnp.where(is_inequality, jnp.maximum(-values, margin), 0)
    dual = jnp.where(is_inequality, mu / jnp.where(is_inequality, slack, 1), 0)
    z = jnp.where(walls.present, mu / walls.distances(x), 0)
    gap, probe = jnp.abs(values + slack), scatter(form, 0)
    zero, one, no = jnp.zeros_like(mu), jnp.ones_like(mu), jnp.asarray(False)
    return Interior(
        point=Point(x, slack, dual, z),
        rows=rows,
        mu=mu,
        target=jnp.where(launch.restoring, form.tol, jnp.minimum(mu, HANDOVER)),
        restoring=launch.restoring,
        # A restoration must gain one digit, and two unless that leaves it nearly feasible.
        goal=jnp.clip(0.03, max_norm(gap) / 100, max_norm(gap) / 10),
        centre=x,
        radius=RADIUS * (distance + max_norm(x)),
        shift=zero,
        last_shift=zero,
        probe=probe / jnp.sqrt(probe @ probe),
        curved=no,
        kicks=jnp.int32(0),
        reach=one,
        length=zero,
        funnel=FUNNEL * jnp.maximum(1, jnp.sum(gap)),
        bend=jnp.zeros_like(dual),
        corrected=no,
        relief=one,
        trouble=zero,
        patience=jnp.where(launch.restoring, 60, style.patience),
        outcome=jnp.int32(Outcome.GOING.value),
    )
