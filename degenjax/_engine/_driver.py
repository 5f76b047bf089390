"""The one loop that runs every method, for a whole solve or for a burst of steps."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._engine._batches import in_windows
from degenjax._engine._log import print_step
from degenjax._engine._method import Job, Method, Outcome, Sighting, Step, WindowMethod
from degenjax._engine._optimality import assess
from degenjax._model._form import StandardForm, Units
from degenjax._model._units import with_units
from degenjax._solution import History, Status, StepKind
from degenjax._support._loops import while_any, while_loop
from degenjax._support._pytree import Record, select

# A bound on retries, so that a run ends even if its method never takes a step.
_TRIES_PER_STEP = 30
NO_PAUSE = np.iinfo(np.int32).max


class Run(Record):
    """A method's state, and the history if one is kept.

    Attributes:
        count: How many points have been sighted, or for a plain `Method` how many calls of `step`
            were made.
        units: Those that a plain `Method` is given.
    """

    state: Any
    count: Array
    history: History | None
    units: Units | None = None


def run(
    form: StandardForm, method: Method, job: Job, history: int | None, verbose: bool
) -> tuple[Outcome, History | None]:
    """Runs `method` to its end, with a history of that many steps if one is kept."""
    if isinstance(method, WindowMethod) and history is None and not verbose:
        loop = method._loop()
        like = jax.eval_shape(lambda form: loop.finish(loop.blank(form)), form)
        return in_windows(loop, like, job.max_steps >= 0, form, job), None
    last, _ = advance(form, method, job, begin(form, method, job, history), NO_PAUSE, verbose)
    return finish(form, method, last), last.history


def begin(form: StandardForm, method: Method, job: Job, history: int | None) -> Run:
    """The state before the first step. That of a `WindowMethod` is all zeros."""
    if isinstance(method, WindowMethod):
        state = jax.tree.map(jnp.zeros_like, method._loop().blank(form))
        entry = jax.eval_shape(functools.partial(method._sighting, job, state, state))
        return Run(state, jnp.int32(0), _blank_history(form, entry, history))
    form = with_units(form, form.clip(job.start.x))
    state = method.review(form, method.init(form, job.start, job.warm))
    entry = jax.eval_shape(_sighting, form, state)
    return Run(state, jnp.int32(0), _blank_history(form, entry, history), form.units)


def advance(
    form: StandardForm, method: Method, job: Job, run: Run, pause: Any, verbose: bool = False
) -> tuple[Run, Sighting]:
    """Goes on until the run ends or has taken `pause` steps. Also gives the point it began at."""

    def noted(run: Run, seen: Sighting, is_new: Any) -> Run:
        if verbose:
            jax.debug.callback(print_step, seen.replace(point=None), is_new, ordered=True)
        if run.history is None:
            return run
        written = jax.tree.map(
            lambda all, one: all.at[seen.steps].set(one), run.history, _entry(form, seen)
        )
        return run.replace(history=select(is_new, written, run.history))

    if isinstance(method, WindowMethod):
        return _by_passes(form, method, job, run, pause, noted)
    return _by_steps(form.replace(estimated=run.units), method, job, run, pause, noted)


def finish(form: StandardForm, method: Method, run: Run) -> Outcome:
    state = run.state
    if isinstance(method, WindowMethod):
        return method._loop().finish(state)
    assert run.units is not None
    best = state.best.iterate
    local = form._derivatives(best.x, best.y)
    return Outcome(best, local, run.units, assess(form, best, local), state.status, state.steps)


def _by_passes(
    form: StandardForm, method: WindowMethod, job: Job, run: Run, pause: Any, noted: Any
) -> tuple[Run, Sighting]:
    """The very passes of a window. Each tests a point as it steps from it."""
    loop = method._loop()
    take_pass, began = loop.stepper(form, job), run.count

    def turn(carry: tuple[Run, Sighting]) -> tuple[Run, Sighting]:
        run, first = carry
        state = take_pass(run.state)
        seen = method._sighting(job, run.state, state)
        new = noted(Run(state, seen.steps + 1, run.history), seen, seen.steps >= run.count)
        return new, select(run.count == began, seen, first)

    def goes_on(carry: tuple[Run, Sighting]) -> Array:
        return carry[0].state.running & (carry[0].state.steps < pause)

    run = run.replace(state=loop.admit(run.state, run.count == 0))
    return while_any(goes_on, turn, (run, method._sighting(job, run.state, run.state)), form.tol)


def _by_steps(
    form: StandardForm, method: Method, job: Job, run: Run, pause: Any, noted: Any
) -> tuple[Run, Sighting]:
    def limited(run: Run) -> Run:
        spent = (run.state.steps >= job.max_steps) | (run.count // _TRIES_PER_STEP > job.max_steps)
        return run.replace(state=run.state.stop_if(spent, Status.MAX_STEPS))

    def turn(step: Step, run: Run) -> Run:
        state = method.review(form, step(form, run.state))
        new = run.replace(state=state, count=run.count + 1)
        return limited(noted(new, _sighting(form, state), state.steps > run.state.steps))

    def goes_on(run: Run) -> Array:
        return run.state.running & (run.state.steps < pause)

    def is_in(number: int, run: Run) -> Array:
        return goes_on(run) & ((run.state.phase == number) | (len(phases) == 1))

    # Each phase has a loop of its own, since under vmap every arm of a branch would run.
    def cycle(run: Run) -> Run:
        for number, step in enumerate(phases):
            run = while_loop(functools.partial(is_in, number), functools.partial(turn, step), run)
        return run

    phases, first = method.phases(form), _sighting(form, run.state)
    run = limited(noted(run, first, run.count == 0))
    if len(phases) == 1:
        return cycle(run), first
    return while_loop(lambda run: goes_on(run) & (run.state.phase < len(phases)), cycle, run), first


def _sighting(form: StandardForm, state: Any) -> Sighting:
    columns = state.memory.log_columns() if hasattr(state.memory, "log_columns") else {}
    found = assess(form, state.iterate)
    return Sighting(state.steps, state.kind, state.iterate, found, [*columns.values()], (*columns,))


def _entry(form: StandardForm, seen: Sighting) -> History:
    return History(
        *form.unflatten(seen.point), seen.found.objective, seen.found.residual, seen.kind
    )


def _blank_history(form: StandardForm, seen: Sighting, steps: int | None) -> History | None:
    if steps is None:
        return None

    def blank(entry: Any) -> Array:
        fill = jnp.nan if jnp.issubdtype(entry.dtype, jnp.floating) else StepKind.NONE.value
        return jnp.full((steps + 1, *entry.shape), fill, entry.dtype)

    return jax.tree.map(blank, jax.eval_shape(_entry, form, seen))
