"""One pass of the global phase, as a change of the run's state."""

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._form import StandardForm
from degenjax._linalg import Linearization
from degenjax._pytree import cast_like
from degenjax._solution import StepKind
from degenjax.methods._base import State
from degenjax.methods._hybrid._answer import keep_best
from degenjax.methods._hybrid._interior import Interior, Outcome, interior_pass
from degenjax.methods._hybrid._memory import Memory, Phase
from degenjax.methods._hybrid._relaxation import Walls

_SHORT_STEP = 0.15
_MOST_RELIEF = 1e4
_MOST_PASSES = 5


def global_step(form: StandardForm, state: State, local: Linearization) -> State:
    """The pass counts as a step if it moves."""
    memory, walls = state.memory, Walls(form)
    interior, moved, objective = interior_pass(
        memory.relaxation(form), walls, memory.interior, local
    )
    objective = jnp.where(moved, objective, jnp.nan)
    diverged = (objective < memory.bottom) & ~interior.restoring
    outcome = jnp.where(diverged, Outcome.DIVERGED.value, interior.outcome)
    relief = jnp.where(moved & _creeps(form, memory, interior), 2, 1)
    interior = interior.replace(outcome=outcome, relief=relief * interior.relief)
    scaling = memory.scaling.replace(unit=relief * memory.scaling.unit)
    memory = memory.replace(interior=interior, scaling=scaling)

    kind = jnp.where(interior.restoring, StepKind.RESTORATION.value, StepKind.INTERIOR.value)
    kind = jnp.where(interior.curved, StepKind.NEGATIVE_CURVATURE.value, kind)
    arrived = diverged | (outcome == Outcome.ARRIVED.value)
    phase = jnp.where(arrived, Phase.LOCAL.value, Phase.DECIDE.value)
    return keep_best(form, state, interior.point.x, objective, interior.rows).replace(
        iterate=interior.iterate(memory.relaxation(form), walls),
        memory=memory,
        steps=state.steps + moved,
        kind=jnp.where(moved, kind, state.kind),
        phase=jnp.where(outcome == Outcome.GOING.value, Phase.GLOBAL.value, phase),
    )


def global_passes(form: StandardForm, state: State, local: Linearization) -> State:
    """Repeats the pass while `local` stays valid, for derivatives that are costly."""

    def is_valid(carry: tuple[Array, State]) -> Array:
        passes, new = carry
        unmoved = (new.steps == state.steps) & jnp.array_equal(new.iterate.y, state.iterate.y)
        return (passes == 0) | (unmoved & (new.phase == state.phase) & (passes < _MOST_PASSES))

    def repeat(carry: tuple[Array, State]) -> tuple[Array, State]:
        return carry[0] + 1, cast_like(global_step(form, carry[1], local), state)

    return jax.lax.while_loop(is_valid, repeat, (jnp.int32(0), state))[1]


def _creeps(form: StandardForm, memory: Memory, new: Interior) -> Array:
    """Whether short steps towards feasibility call for less weight on the objective.

    They occur when the multipliers must grow by orders of magnitude at a small μ. A lighter
    objective lets them, as a larger μ would, but leaves the products' limit as it is.
    """
    before = memory.interior.length
    short = (new.length < _SHORT_STEP) & (before < _SHORT_STEP) & (before > 0)
    infeasible = new.violation(memory.relaxation(form)) > new.mu
    return short & infeasible & (new.mu <= 0.01) & ~new.restoring & (new.relief < _MOST_RELIEF)
