"""Descent on the upper variables, through the implicit derivative of the lower solution."""

import dataclasses
import functools
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from degenjax._derivatives._smoothing import check_kappa, smooth_form
from degenjax._engine._method import Method
from degenjax._model._form import StandardForm
from degenjax._model._inputs import as_floats, flat_bounds, flatten
from degenjax._problem import Problem
from degenjax._solution import Multipliers, Solution
from degenjax._solve import make_task, solve
from degenjax._support._internals import is_traced
from degenjax._support._pytree import Record, select
from degenjax.bilevel._problem import (
    Bilevel,
    lower_params,
    require_bilevel,
    shaped_limits,
    upper_objective,
)

# How many compiled descents are kept, over all problems.
_PROGRAMS_KEPT = 8


class DescentHistory(Record):
    """Every point of a descent, stacked on a leading axis of length `steps + 1`.

    Attributes:
        upper: The upper variables.
        objective: The upper objective, infinite where the lower solve failed.
        success: Whether the lower solve succeeded.
        differentiable: Whether its derivative is the true one, or else was smoothed.
        lower_steps: The number of steps that it took.
    """

    upper: Any
    objective: Array
    success: Array
    differentiable: Array
    lower_steps: Array


class Descent(Record):
    """The result of `descend`: its last point at which the lower problem was solved.

    Attributes:
        upper: The upper variables.
        lower: The lower variables.
        objective: The upper objective. It is infinite if no lower solve succeeded.
        residual: The largest entry of the gradient, smoothed or not, projected onto the bounds.
        solution: The lower `Solution`.
        failed: How many lower solves failed.
        nondifferentiable: How many succeeded without being `differentiable`.
        history: A `DescentHistory`.
    """

    upper: Any
    lower: Any
    objective: Array
    residual: Array
    solution: Solution
    failed: Array
    nondifferentiable: Array
    history: DescentHistory


class _Point(Record):
    """The optimizer sees `value` and `gradient`, which are those of `objective` unless smoothed."""

    upper: Any
    value: Array
    gradient: Any
    objective: Array
    solution: Solution
    differentiable: Array


def descend(
    problem: Bilevel,
    u0: Any,
    x0: Any,
    optimizer: optax.GradientTransformation,
    params: Any = None,
    *,
    steps: int = 100,
    method: Method | None = None,
    multipliers: Multipliers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    kappa: ArrayLike | optax.Schedule | None = None,
) -> Descent:
    """Takes `steps` steps of `optimizer` on `u ↦ objective(u, x(u))`, in one compiled loop.

    Each step is clipped to the bounds on u, and each lower solve starts from the last good one.
    After a failed lower solve, u goes halfway back to that point and the optimizer is not told.

    With `kappa`, the optimizer follows `objective(u, x_κ(u))`, for the point x_κ of `smooth`. That
    has a slope on a plateau and no kinks. Where κ is zero or `smooth` fails, it follows the exact
    solution. The lower variables and objectives that are reported are always the exact ones.

    Args:
        problem: What to solve. Its only upper constraints may be bounds.
        u0: The start of the upper variables, any pytree.
        x0: The start of the first lower solve.
        optimizer: Any optax transformation. One that asks for `value`, `grad` or `value_fn`, as
            `optax.lbfgs` does, gets them.
        params: Further parameters; see `Bilevel`.
        steps: The number of upper steps.
        method: The method of the lower solves, as for `solve`.
        multipliers: Multipliers that go with `x0`.
        tol: The tolerance of the lower solves.
        max_steps: The step limit of each lower solve.
        kappa: A nonnegative number, or an optax schedule that gives one for each step.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    require_bilevel(problem)
    if problem.eq is not None or problem.ineq is not None:
        raise ValueError(
            "`descend` can keep only bounds on the upper variables. For upper `eq` or `ineq`, "
            "solve `bilevel.SingleLevel(problem, u0, x0).problem`."
        )
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError("`optimizer` must be an optax transformation, such as optax.adam(0.01).")
    if not (isinstance(steps, numbers.Integral) and steps >= 0):
        raise ValueError(f"`steps` must be a nonnegative Python int, but it is {steps!r}.")
    u0, x0 = as_floats(u0, "u0"), as_floats(x0, "x0")
    limits = shaped_limits(flat_bounds(problem.bounds, u0, params), u0)
    lower, compiled = _compiled(problem, optimizer, int(steps))
    task = make_task(lower, x0, lower_params(u0, params), method, tol, max_steps)
    if kappa is not None:
        task.form._require_plain("`descend` with `kappa`", takes_cones=True)
    options = {"tol": task.form.tol, "max_steps": task.max_steps}
    kappas = _kappas(kappa, int(steps) + 1, task.form.dtype)
    return compiled(task.method, options, u0, x0, multipliers, params, limits, kappas)


def _kappas(kappa: Any, count: int, dtype: Any) -> Array | None:
    """One for each point. They are data, so that a new schedule is not compiled."""
    if kappa is None:
        return None
    if not callable(kappa):
        check_kappa(kappa)
        return jnp.full(count, kappa, dtype)
    kappas = jax.vmap(kappa)(jnp.arange(count))
    if jnp.shape(kappas) != (count,):
        raise TypeError("The schedule `kappa` must return a scalar.")
    if not (is_traced(kappas) or jnp.all((kappas >= 0) & (kappas < jnp.inf))):
        raise ValueError("The schedule `kappa` must be nonnegative and finite at every step.")
    return kappas.astype(dtype)


@functools.lru_cache(_PROGRAMS_KEPT)
def _compiled(
    problem: Bilevel, optimizer: optax.GradientTransformation, steps: int
) -> tuple[Problem, Callable[..., Descent]]:
    """JAX keeps a compiled program as long as its function lives, so each gets its own.

    The lower problem is copied, since it remembers the data of its first trace.
    """
    own = dataclasses.replace(problem, lower=dataclasses.replace(problem.lower))
    return own.lower, jax.jit(functools.partial(_descend, own, optimizer, steps), static_argnums=0)


def _descend(
    problem: Bilevel,
    optimizer: optax.GradientTransformation,
    steps: int,
    method: Method,
    options: dict[str, Any],
    u0: Any,
    x0: Any,
    multipliers: Multipliers | None,
    params: Any,
    limits: tuple[Any, Any],
    kappas: Array | None,
) -> Descent:
    dtype = jax.tree.leaves(u0)[0].dtype
    transformation = optax.with_extra_args_support(optimizer)

    def clip(u: Any) -> Any:
        return jax.tree.map(lambda *a: jnp.clip(*a).astype(dtype), u, *limits)

    def evaluate(u: Any, x: Any, multipliers: Multipliers, kappa: Any) -> tuple[Array, Any]:
        data = lower_params(u, params)
        solution = solve(problem.lower, x, data, method=method, multipliers=multipliers, **options)

        def objective_at(x: Any, multipliers: Multipliers) -> Array:
            value = upper_objective(problem, dtype, u, x, multipliers, params)
            return jnp.where(solution.success & jnp.isfinite(value), value, jnp.inf)

        found = solution.x, solution.multipliers
        exact = objective_at(*found)
        if kappa is None:
            return exact, (exact, solution, solution.differentiable)
        form = make_task(problem.lower, x, data, None, options["tol"], None).form
        smoothed = smooth_form(form, solution, kappa)
        value = objective_at(*select(smoothed.success, (smoothed.x, smoothed.multipliers), found))
        return value, (exact, solution, solution.differentiable | smoothed.success)

    def visit(u: Any, *rest: Any) -> _Point:
        (value, found), gradient = jax.value_and_grad(evaluate, has_aux=True)(u, *rest)
        return _Point(u, value, gradient, *found)

    def step(carry: tuple[Any, Any, _Point], kappa: Any) -> tuple[Any, DescentHistory]:
        u, state, last = carry
        here = visit(u, last.solution.x, last.solution.multipliers, kappa)
        good = jnp.isfinite(here.objective + here.value + jnp.sum(flatten(here.gradient, dtype)))
        last = select(good | jnp.isinf(last.objective), here, last)

        def value_fn(trial: Any) -> Array:
            return evaluate(clip(trial), last.solution.x, last.solution.multipliers, kappa)[0]

        gradient = _without_blocked(last.gradient, last.upper, limits)
        updates, advanced = transformation.update(
            gradient, state, last.upper, value=last.value, grad=gradient, value_fn=value_fn
        )
        onward = clip(optax.apply_updates(last.upper, updates)), advanced
        back = jax.tree.map(lambda a, b: (a + b) / 2, u, last.upper), state
        found = here.solution
        entry = DescentHistory(u, here.objective, found.success, here.differentiable, found.steps)
        return (*select(good, onward, back), last), entry

    u0 = clip(u0)
    form = StandardForm.of(problem.lower, x0, lower_params(u0, params))
    x0, multipliers = form.unflatten(form.iterate(x0, multipliers))
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit, u0, x0, multipliers, None))
    start = blank.solution.replace(x=x0, multipliers=multipliers)
    unsolved = blank.replace(upper=u0, objective=blank.objective + jnp.inf, solution=start)
    first = u0, transformation.init(u0), unsolved
    (*_, last), history = jax.lax.scan(step, first, kappas, length=steps + 1)
    free_gradient = flatten(_without_blocked(last.gradient, last.upper, limits), dtype)
    return Descent(
        upper=last.upper,
        lower=last.solution.x,
        objective=last.objective,
        residual=jnp.where(jnp.isinf(last.objective), jnp.inf, jnp.max(jnp.abs(free_gradient))),
        solution=last.solution,
        failed=jnp.sum(~history.success),
        nondifferentiable=jnp.sum(history.success & ~history.differentiable),
        history=history,
    )


def _without_blocked(gradient: Any, u: Any, limits: tuple[Any, Any]) -> Any:
    """Zeroes the entries that push against a bound, which would mislead an adaptive optimizer."""

    def project(slope: Array, u: Array, lower: Array, upper: Array) -> Array:
        return jnp.where(jnp.where(slope > 0, u <= lower, u >= upper), 0, slope)

    return jax.tree.map(project, gradient, u, *limits)
