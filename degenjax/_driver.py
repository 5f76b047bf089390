"""The one loop that runs every method."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate, StandardForm
from degenjax._log import log_step
from degenjax._loop import phased_loop
from degenjax._optimality import assess
from degenjax._pytree import Record, select
from degenjax._solution import History, Status, StepKind
from degenjax.methods._base import Method, State, Step

# A bound on retries, so that a run ends even if its method never takes a step.
_TRIES_PER_STEP = 30


class Run(Record):
    """A method's state, the number of calls made to `step`, and the history if one is kept."""

    state: State
    tries: Array
    history: History | None


def run(
    form: StandardForm,
    method: Method,
    start: Iterate,
    *,
    warm: bool,
    max_steps: Any,
    history: bool,
    verbose: bool,
) -> Run:
    """Steps `method` until it ends. `max_steps` must be a Python int if `history` is kept."""

    def observe(run: Run, is_new: Any) -> Run:
        state = run.state
        if verbose:
            log_step(form, state, is_new)
        if run.history is not None:
            entry = _entry(form, state)
            written = jax.tree.map(lambda a, b: a.at[state.steps].set(b), run.history, entry)
            run = run.replace(history=select(is_new, written, run.history))
        spent = (state.steps >= max_steps) | (run.tries // _TRIES_PER_STEP > max_steps)
        return run.replace(state=state.stop_if(spent, Status.MAX_STEPS))

    def advance(step: Step, run: Run) -> Run:
        state = method.review(form, step(form, run.state))
        return observe(Run(state, run.tries + 1, run.history), state.steps > run.state.steps)

    def begin() -> Run:
        state = method.review(form, method.init(form, start, warm))
        blank = _blank_history(form, state, max_steps + 1) if history else None
        return observe(Run(state, jnp.int32(0), blank), True)

    def phase_of(run: Run) -> Array:
        return jnp.where(run.state.running, run.state.phase if len(phases) > 1 else 0, -1)

    phases = [functools.partial(advance, step) for step in method.phases(form)]
    return phased_loop(begin, phase_of, phases)


def _entry(form: StandardForm, state: State) -> History:
    found = assess(form, state.iterate)
    return History(*form.unflatten(state.iterate), found.objective, found.residual, state.kind)


def _blank_history(form: StandardForm, state: State, length: int) -> History:
    def blank(entry: Any) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else StepKind.NONE.value
        return jnp.full((length, *entry.shape), fill, entry.dtype)

    return jax.tree.map(blank, jax.eval_shape(_entry, form, state))
