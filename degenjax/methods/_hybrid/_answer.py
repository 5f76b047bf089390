"""Which of the points seen so far `Hybrid` would return."""

import jax.numpy as jnp
from jax import Array

from degenjax._form import StandardForm
from degenjax._optimality import infeasibility
from degenjax._pytree import select
from degenjax._solution import Stationarity
from degenjax.methods._base import Best, State
from degenjax.methods._hybrid._memory import Answer


def keep_best(form: StandardForm, state: State, x: Array, objective: Array, rows: Array) -> State:
    """Until a point passes the final test, `State.best` follows the least infeasible one."""
    candidate = Best(state.best.iterate.replace(x=x), objective, infeasibility(form, x, rows))
    unsolved = state.memory.answer.stationarity == Stationarity.NONE.value
    keep = unsolved & candidate.beats(state.best, form.tol)
    return state.replace(best=select(keep, candidate, state.best))


def compare(
    form: StandardForm, objective: Array, answer: Answer, state: State
) -> tuple[Array, Array]:
    """Whether a point is lower than the answer so far; and whether it ties, but is sharper."""
    held, gain = state.memory.answer, state.best.objective - objective
    tie = jnp.abs(gain) <= 100 * form.tol * (state.memory.scaling.unit + jnp.abs(objective))
    stronger = answer.stationarity - held.stationarity
    wins_tie = (stronger > 0) | ((stronger == 0) & (answer.error < held.error))
    return (held.stationarity == Stationarity.NONE.value) | (~tie & (gain > 0)), tie & wins_tie
