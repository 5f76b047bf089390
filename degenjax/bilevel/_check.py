"""Checks that a KKT point of the lower problem is a minimizer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import max_norm
from degenjax._engine._optimality import assess
from degenjax._model._form import Iterate, StandardForm, default_tol
from degenjax._model._inputs import flat_bounds, flatten
from degenjax._problem import Problem
from degenjax._solution import Solution
from degenjax._solve import Task, solve_task
from degenjax.bilevel._problem import bounds_move, shaped_limits

# Near starts slide off a saddle or an inflection point, and far ones find other valleys.
_RELATIVE_DISTANCES = (0.01, 0.3, 1.0, 3.0)


def surrounding(x: Any) -> Any:
    """Points on all sides of the flat `x`, on a new axis before its last. NumPy stays NumPy."""
    directions = np.random.default_rng(0).normal(size=(2, x.shape[-1]))
    directions /= np.abs(directions).max(axis=1, keepdims=True) * [[1], [2]]
    offsets = np.kron(np.array(_RELATIVE_DISTANCES)[:, None], np.vstack([directions, -directions]))
    centre = x[..., None, :]
    return centre + offsets.astype(x.dtype) * abs(centre).clip(1, None)


def margin(residual: Any) -> Any:
    """The error of a point exceeds its residual by a condition number, so leave room."""
    return residual**0.75


def uncrossed(lower: Problem, x: Any) -> Problem:
    """An optimum may lie where moving bounds meet, so they may cross there by the tolerance."""

    def top(low: Any, high: Any) -> Array:
        slight = default_tol(jnp.result_type(*jax.tree.leaves(x))) * jnp.maximum(1, abs(high))
        return jnp.where((low > high) & (low - high <= slight), low, high)

    def bounds(data: Any) -> tuple[Any, Any]:
        low, high = shaped_limits(flat_bounds(lower.bounds, x, data), x)
        return low, jax.tree.map(top, low, high)

    return dataclasses.replace(lower, bounds=bounds) if bounds_move(lower.bounds) else lower


def is_feasible(form: StandardForm, x: Array) -> Array:
    """Whether the flat `x` is feasible by the final test, which needs no multipliers for that."""
    zero = jnp.zeros_like(x)
    point = Iterate(x, jnp.zeros(form.m, form.dtype), zero, zero)
    return assess(form, point).violation <= form.tol


def standing(form: StandardForm, x: Array, residual: Array) -> tuple[Array, Array, Array]:
    """The objective at `x`, the gap that its `residual` excuses, and whether it is feasible."""
    (value, rows), pull_back = jax.vjp(form.evaluate, x)
    (gradient,) = pull_back((jnp.ones_like(value), jnp.zeros_like(rows)))
    error = margin(jnp.maximum(form.tol, residual))
    allowed = error * jnp.maximum(1, max_norm(gradient))
    allowed += 100 * jnp.finfo(form.dtype).eps * jnp.abs(value)
    return value, allowed, is_feasible(form.replace(tol=error), x)


def counts(found: Solution, feasible: Any) -> Any:
    """A feasible point refutes another even if its solve failed, as on an unbounded problem."""
    return (found.success | feasible) & (found.objective < np.inf)


def lower_gap(task: Task, x: Any, x0: Any, starts: Any, residual: Array) -> tuple[Array, Array]:
    """By how much other solves improve on `x`, and whether that is within its `residual`."""
    task, x, x0, starts, residual = jax.lax.stop_gradient((task, x, x0, starts, residual))
    form = task.form
    centre = flatten(x, form.dtype)
    points = [surrounding(centre), flatten(x0, form.dtype)[None]]
    if starts is not None:
        points.append(_flat_starts(starts, x, form))
    unflatten = form.traced.variables.unflatten
    found = jax.vmap(lambda at: solve_task(task, unflatten(at), None))(jnp.concatenate(points))
    value, allowed, holds = standing(form, centre, residual)
    feasible = jax.vmap(lambda at: is_feasible(form, flatten(at, form.dtype)))(found.x)
    gap = value - jnp.min(found.objective, where=counts(found, feasible), initial=value)
    return gap, holds & (gap <= allowed) & jnp.any(found.success)


def _flat_starts(starts: Any, x: Any, form: StandardForm) -> Array:
    shapes = jax.tree.map(np.shape, x)
    if jax.tree.map(lambda leaf: np.shape(leaf)[1:] if np.ndim(leaf) else None, starts) != shapes:
        raise ValueError(f"`starts` must stack points of shape {shapes} on a leading axis.")
    return jax.vmap(lambda start: flatten(start, form.dtype))(starts)
