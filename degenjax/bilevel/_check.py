"""Checks that a KKT point of the lower problem is a minimizer."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._form import StandardForm
from degenjax._inputs import flatten
from degenjax._linalg import max_norm
from degenjax._optimality import infeasibility
from degenjax._problem import Problem
from degenjax._sweep import sweep

# Near starts slide off a saddle or an inflection point, and far ones find other valleys.
_RELATIVE_DISTANCES = (0.01, 0.3, 1.0, 3.0)


def lower_gap(
    problem: Problem, x: Any, params: Any, x0: Any, starts: Any, residual: Array
) -> tuple[Array, Array]:
    """By how much other solves improve on `x`, and whether that is within its `residual`."""
    x, params = jax.lax.stop_gradient((x, params))
    form = StandardForm.of(problem, x, params)
    centre = flatten(x, form.dtype)
    directions = np.random.default_rng(0).normal(size=(2, form.n))
    directions /= np.abs(directions).max(axis=1, keepdims=True) * [[1], [2]]
    offsets = np.kron(np.array(_RELATIVE_DISTANCES)[:, None], np.vstack([directions, -directions]))
    points = [centre + offsets * jnp.maximum(1, jnp.abs(centre)), flatten(x0, form.dtype)[None]]
    if starts is not None:
        points.append(_flat_starts(starts, x, form))
    stacked = jnp.concatenate(points).astype(form.dtype)
    found = sweep(problem, jax.vmap(form.traced.variables.unflatten)(stacked), params).solutions

    (value, rows), pull_back = jax.vjp(form.evaluate, centre)
    (gradient,) = pull_back((jnp.ones_like(value), jnp.zeros_like(rows)))
    # A feasible point refutes x even if its solve failed, as it does on an unbounded problem.
    feasible = (found.infeasibility <= form.tol) & ~jnp.isnan(found.objective)
    gap = value - jnp.min(found.objective, where=feasible, initial=value)
    margin = jnp.maximum(form.tol, residual) ** 0.75
    allowed = margin * jnp.maximum(1, max_norm(gradient))
    allowed += 100 * jnp.finfo(form.dtype).eps * jnp.abs(value)
    is_feasible = infeasibility(form, centre, rows) <= margin
    return gap, is_feasible & (gap <= allowed) & jnp.any(found.success)


def _flat_starts(starts: Any, x: Any, form: StandardForm) -> Array:
    shapes = jax.tree.map(np.shape, x)
    if jax.tree.map(lambda leaf: np.shape(leaf)[1:] if np.ndim(leaf) else None, starts) != shapes:
        raise ValueError(f"`starts` must stack points of shape {shapes} on a leading axis.")
    return jax.vmap(lambda start: flatten(start, form.dtype))(starts)
