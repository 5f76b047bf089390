"""`solve`: checks the arguments, runs a method, and tests what it found."""

import functools
import numbers
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax import _driver
from degenjax._compile import tuned_jit
from degenjax._derivatives import differentiate
from degenjax._form import StandardForm, default_tol
from degenjax._inputs import NUMERIC, Bounds, as_floats, flat_bounds
from degenjax._linalg import Linearization
from degenjax._loop import fused
from degenjax._optimality import Assessment, assess
from degenjax._problem import Functions, Problem
from degenjax._pytree import Record, static
from degenjax._solution import Multipliers, Solution, Status
from degenjax._varying import varying
from degenjax.methods import Hybrid, Method


class Task(Record):
    """Everything about a solve but its start. Equal tasks share one compiled program.

    Attributes:
        history_steps: The step limit if a history is kept, whose length depends on it.
    """

    bounds: Bounds
    params: Any
    tol: Any
    max_steps: Any
    functions: Functions = static()
    method: Method = static()
    history_steps: int | None = static()
    verbose: bool = static()
    sparse: bool | None = static()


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
        sparse: Whether to use sparse linear algebra; by default chosen by size and density.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    x0 = as_floats(x0, "x0")
    task = make_task(problem, x0, params, method, tol, max_steps, history, verbose, sparse)
    return solve_task(task, x0, multipliers)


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
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, but it is {type(problem).__name__}.")
    method = Hybrid() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be an instance such as methods.Hybrid(), not {method!r}.")
    if sparse and not method.allows_sparse:
        raise ValueError(f"`sparse=True` does not work with {type(method).__name__}.")
    sparse = sparse if method.allows_sparse else False
    start = jax.tree.leaves(x0)[0]
    if start.dtype == jnp.float32 and not isinstance(start, jax.core.Tracer):
        _warn_of_float32()
    tol = default_tol(start.dtype) if tol is None else tol
    max_steps = method.default_max_steps if max_steps is None else max_steps
    _check_limits(tol, max_steps, history)
    bounds = flat_bounds(problem.bounds, x0, params)
    steps = int(max_steps) if history else None
    functions = Functions(problem)
    return Task(bounds, params, tol, max_steps, functions, method, steps, bool(verbose), sparse)


def _check_limits(tol: Any, max_steps: Any, history: bool) -> None:
    if not isinstance(tol, jax.core.Tracer):
        is_number = isinstance(tol, NUMERIC) and np.ndim(tol) == 0
        if not (is_number and 0 < tol < np.inf):
            raise ValueError(f"`tol` must be a positive number, but it is {tol!r}.")
    if isinstance(max_steps, jax.core.Tracer):
        if history:
            raise TypeError("`max_steps` must be a Python int when `history` is kept.")
    elif not (isinstance(max_steps, numbers.Integral | jax.Array) and int(max_steps) >= 0):
        raise ValueError(f"`max_steps` must be a nonnegative integer, but it is {max_steps!r}.")


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "degenjax is solving in float32, which gives about four digits. For float64, call "
        'jax.config.update("jax_enable_x64", True) at startup, and give a float64 start.',
        stacklevel=4,
    )


@tuned_jit
def solve_task(task: Task, x0: Any, multipliers: Multipliers | None) -> Solution:
    """The compiled part of `solve`."""
    problem, params = task.functions.problem, varying(task.params)
    form = StandardForm._build(problem, task.bounds, x0, params, task.tol, task.sparse)
    start = varying(form.iterate(x0, multipliers))
    run = _driver.run(
        jax.lax.stop_gradient(form),
        task.method,
        jax.lax.stop_gradient(start),
        warm=multipliers is not None,
        max_steps=task.max_steps if task.history_steps is None else task.history_steps,
        history=task.history_steps is not None,
        verbose=task.verbose,
    )
    return _conclude(form, task.method, run)


def _conclude(form: StandardForm, method: Method, run: _driver.Run) -> Solution:
    """The final test. Success is decided here, whatever the method believes."""
    iterate, status = run.state.best.iterate, run.state.status
    frozen = jax.lax.stop_gradient(form)

    def test() -> tuple[Linearization, Assessment]:
        local = frozen.linearize(iterate.x, iterate.y)
        return local, assess(frozen, iterate, local)

    local, found = fused(test)
    success = (found.stationarity >= method.required.value) & (status != Status.UNBOUNDED.value)
    status = jnp.where(status == Status.SOLVED.value, Status.STALLED.value, status)
    status = jnp.where(jnp.any(form.lower > form.upper), Status.INFEASIBLE.value, status)
    success &= jnp.all(form.lower <= form.upper)
    iterate, objective, differentiable = differentiate(form, iterate, local, success)
    x, multipliers = form.unflatten(iterate)
    return Solution(
        x=x,
        objective=objective,
        multipliers=multipliers,
        status=jnp.where(success, Status.SOLVED.value, status),
        success=success,
        stationarity=found.stationarity,
        residual=found.residual,
        infeasibility=found.infeasibility,
        steps=run.state.steps,
        differentiable=differentiable,
        history=run.history,
    )
