"""`solve`: checks the arguments, runs a method, and tests what it found."""

import functools
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._derivatives import differentiate, has_kinks
from degenjax._engine import _driver
from degenjax._engine._effort import best_index, best_of_runs
from degenjax._engine._evidence import gather_evidence
from degenjax._engine._method import Job, Outcome, WindowMethod
from degenjax._engine._notice import announcing
from degenjax._engine._steering import Burst, Progress, steer
from degenjax._model._compiling import PROGRAMS_KEPT
from degenjax._model._form import StandardForm
from degenjax._model._inputs import NUMERIC, as_floats
from degenjax._problem import Problem, require_problem
from degenjax._solution import History, Multipliers, Solution, Stationarity, Status
from degenjax._support._internals import any_traced, is_staging, is_traced, varying
from degenjax._support._pytree import Record, static
from degenjax.methods import Hybrid, Method

_MOST_STEPS = 2**30
# The first burst of an eager solve takes at most so many steps, and so many products in all.
_FIRST_BURST = 100, 10**7


class Task(Record):
    """Everything about a solve but its start. Equal tasks share one compiled program.

    Attributes:
        settings: The options of `method` that are data, or None.
        history_steps: The step limit if a history is kept, whose length depends on it.
    """

    form: StandardForm
    max_steps: Any
    settings: Any
    method: Method = static()
    history_steps: int | None = static()
    verbose: bool = static()


def solve(
    problem: Problem,
    x0: Any,
    params: Any = None,
    *,
    method: Method | None = None,
    multipliers: Multipliers | None = None,
    tol: float | jax.Array | None = None,
    max_steps: int | None = None,
    history: bool = False,
    verbose: bool = False,
    sparse: bool | None = None,
    time_limit: float | None = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Solution:
    """Finds a local solution of `problem` from `x0`.

    This is a pure function that works under `jit`, `vmap`, `grad`, `scan` and `shard_map`. A
    numerical failure is reported in `Solution.status`, and never raised.

    Args:
        problem: What to solve.
        x0: The start, any pytree. It may violate the bounds and the constraints.
        params: Any pytree, passed to every function as its second argument.
        method: One of `degenjax.methods`; by default `Hybrid()`.
        multipliers: Those of an earlier solution, for a warm start.
        tol: The largest residual that counts as success: 1e-8 in float64, 1e-4 in float32.
        max_steps: The step limit; by default the method's own.
        history: Whether to keep every iterate in `Solution.history`.
        verbose: Whether to print a line for each step.
        sparse: Whether to factor sparsely; by default whichever is less work.
        time_limit: Seconds after which the run ends with its best point, compiling apart.
        callback: Is called after each step with a record of `x`, `objective`, `residual`,
            `infeasibility` and `steps`, and stops the run by returning True. Like `time_limit`,
            it needs an eager call.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    x0 = as_floats(x0, "x0")
    task = make_task(problem, x0, params, method, tol, max_steps, history, verbose, sparse)
    is_eager = not (is_staging() or any_traced((task, x0, multipliers)))
    check_steering(is_eager, time_limit, callback)
    is_steered = time_limit is not None or callback is not None
    with announcing():
        if is_eager and (is_steered or isinstance(task.method, WindowMethod)):
            return _solve_eagerly(task, x0, multipliers, time_limit, callback)
        return task.form._jit(solve_task)(task, x0, multipliers)


def check_steering(is_eager: bool, time_limit: Any, callback: Any = None) -> None:
    for name, value in (("time_limit", time_limit), ("callback", callback)):
        if value is not None and not is_eager:
            raise TypeError(
                f"`{name}` needs an eager call. Under jit, vmap or grad, use `max_steps`."
            )
    is_number = isinstance(time_limit, NUMERIC) and np.ndim(time_limit) == 0
    if not (time_limit is None or (is_number and time_limit >= 0)):
        raise ValueError(f"`time_limit` must be a number of seconds, but it is {time_limit!r}.")
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function, but it is {type(callback).__name__}.")


def make_task(
    problem: Problem,
    x0: Any,
    params: Any,
    method: Method | None,
    tol: Any,
    max_steps: Any,
    history: bool = False,
    verbose: bool = False,
    sparse: bool | None = None,
) -> Task:
    """Checks the arguments of a solve and fills in the defaults. `x0` must be `as_floats`."""
    require_problem(problem)
    method = Hybrid() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an instance such as methods.Hybrid(), not {method!r}.")
    if sparse and not method.allows_sparse:
        raise ValueError(f"`sparse=True` does not work with {type(method).__name__}.")
    sparse = (None if sparse is None else bool(sparse)) if method.allows_sparse else False
    start = jax.tree.leaves(x0)[0]
    if start.dtype == jnp.float32 and not is_traced(start):
        _warn_of_float32()
    _check_limits(tol, max_steps, history)
    form = StandardForm.of(problem, x0, params, tol=tol).replace(sparse=sparse)
    if not isinstance(method, Hybrid):
        form._require_plain(f"The method {type(method).__name__}")
    if max_steps is None:  # A history has room for every step, so its limit does not grow.
        max_steps = method.default_max_steps if history else method._step_limit(form)
    limit = max_steps if is_traced(max_steps) else np.int32(min(int(max_steps), _MOST_STEPS))
    return Task(form, limit, None, method, int(limit) if history else None, bool(verbose))


def _check_limits(tol: Any, max_steps: Any, history: bool) -> None:
    if not (tol is None or is_traced(tol)):
        is_number = isinstance(tol, NUMERIC) and np.ndim(tol) == 0
        if not (is_number and 0 < tol < np.inf):
            raise ValueError(f"`tol` must be a positive number, but it is {tol!r}.")
    if is_traced(max_steps):
        if history:
            raise TypeError("`max_steps` must be a Python int when `history` is kept.")
    elif max_steps is not None and not (
        isinstance(max_steps, numbers.Integral | jax.Array) and int(max_steps) >= 0
    ):
        raise ValueError(f"`max_steps` must be a nonnegative integer, but it is {max_steps!r}.")


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "degenjax is solving in float32, which gives about four digits. For float64, call "
        'jax.config.update("jax_enable_x64", True) at startup, and give a float64 start.',
        stacklevel=4,
    )


def solve_task(
    task: Task, x0: Any, multipliers: Multipliers | None, member: Any = None, run: Any = _driver.run
) -> Solution:
    """The compiled part of `solve`. Another `run` may stand in for the driver's."""
    form = task.form
    form = form.replace(data=varying(form.data), bounds=varying(form.bounds), tol=varying(form.tol))
    start = jax.lax.stop_gradient(varying(form.iterate(x0, multipliers)))
    job = Job(start, multipliers is not None, task.max_steps, member, task.settings)
    if len(settings := task.method._as_data(form)[1]) > 1:
        run = functools.partial(best_of_runs, run, settings)
    outcome, history = run(
        jax.lax.stop_gradient(form), task.method, job, task.history_steps, task.verbose
    )
    return _conclude(form, task.method, outcome, history)


def _solve_eagerly(
    task: Task, x0: Any, multipliers: Any, time_limit: float | None, callback: Any
) -> Solution:
    """All that differs between eager solves of one problem is data, so they share a program.

    Several runs take turns, each with an equal share of the time.
    """
    method, runs = task.method._as_data(task.form)
    share, found = time_limit and time_limit / len(runs), []
    for settings in runs:
        one = task.replace(method=method, settings=settings)
        found.append(_solve_in_bursts(one, x0, multipliers, share, callback))
        if callback and int(found[-1].status) == Status.STOPPED:
            break
    if len(found) == 1:
        return found[0]
    status, objective, infeasibility = np.transpose(
        [[each.status, each.objective, each.infeasibility] for each in found]
    )
    return found[best_index(status, objective, infeasibility, np)]


def _solve_in_bursts(
    task: Task, x0: Any, multipliers: Any, time_limit: float | None, callback: Any
) -> Solution:
    form, warm, verbose = task.form, multipliers is not None, task.verbose
    task = task.replace(verbose=False)
    start = x0, form._flat_multipliers(multipliers)
    if isinstance(task.method, WindowMethod):
        run = _blank(task, start)
    else:
        run = form._jit(_begin, "warm")(task, start, warm)

    def burst(run: _driver.Run, pause: int, max_steps: int) -> Burst:
        limited = task.replace(max_steps=np.int32(max_steps))
        return form._jit(_burst)(limited, start, np.bool_(warm), run, np.int32(pause))

    stride = int(np.clip(_FIRST_BURST[1] // form._structure.system.entries, 1, _FIRST_BURST[0]))
    return steer(burst, run, int(task.max_steps), stride, time_limit, callback, verbose)


def _job(task: Task, start: Any, warm: Any) -> Job:
    return Job(task.form.iterate(*start), warm, task.max_steps, None, task.settings)


def _begin(task: Task, start: Any, warm: bool) -> _driver.Run:
    return _driver.begin(task.form, task.method, _job(task, start, warm), task.history_steps)


def _blank(task: Task, start: Any) -> _driver.Run:
    """What `_begin` gives for a `WindowMethod`, with nothing compiled."""
    made = _blanks(task.form._structure)
    if (key := jax.tree.structure(task)) not in made:
        like = jax.eval_shape(functools.partial(_begin, warm=False), task, start)
        run = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        gaps = jax.tree.map(lambda a: a + np.nan if a.dtype.kind == "f" else a, run.history)
        made[key] = jax.device_put(run.replace(history=gaps))
    return made[key]


@functools.lru_cache(PROGRAMS_KEPT)
def _blanks(structure: Any) -> dict[Any, _driver.Run]:
    return {}


def _burst(task: Task, start: Any, warm: Any, run: _driver.Run, pause: Any) -> Burst:
    form, method = task.form, task.method
    run, first = _driver.advance(form, method, _job(task, start, warm), run, pause)
    solution = _conclude(form, method, _driver.finish(form, method, run), run.history)
    x = form.traced.variables.unflatten(first.point.x)
    return Burst(run, first.replace(point=None), x, run.state.running, solution)


def _conclude(
    form: StandardForm, method: Method, outcome: Outcome, history: History | None
) -> Solution:
    """Success is what the final test found, whatever the method believes."""
    form, found, status = form.replace(estimated=outcome.units), outcome.found, outcome.status
    success = (found.stationarity >= method.required.value) & (status != Status.UNBOUNDED.value)
    status = jnp.where(status == Status.SOLVED.value, Status.STALLED.value, status)
    status = jnp.where(jnp.any(form.lower > form.upper), Status.INFEASIBLE.value, status)
    success &= jnp.all(form.lower <= form.upper)
    iterate, objective, differentiable = differentiate(
        form, outcome.iterate, outcome.local, success
    )
    x, multipliers = form.unflatten(iterate)
    stationarity = found.stationarity
    if form.traced.layout.cone_pairs:  # At a kink, multipliers speak for one piece only.
        pulls = has_kinks(form, outcome.iterate.x) & jnp.any(outcome.local.gradient != 0)
        stationarity = jnp.minimum(stationarity, Stationarity.S.value - pulls.astype(jnp.int32))
    return Solution(
        x=x,
        objective=objective,
        multipliers=multipliers,
        status=jnp.where(success, Status.SOLVED.value, status),
        success=success,
        stationarity=stationarity,
        residual=found.residual,
        infeasibility=found.infeasibility,
        steps=outcome.steps,
        differentiable=differentiable,
        history=history,
        _evidence=gather_evidence(jax.lax.stop_gradient(form), outcome),
    )
