"""One-sided derivatives, from the linearized problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._derivatives._active import ActiveSet, factor, identify
from degenjax._derivatives._linearized import Linearized
from degenjax._derivatives._regularity import is_float, persists, respond
from degenjax._form import Iterate, StandardForm
from degenjax._inputs import as_floats, flat_bounds
from degenjax._linalg import Linearization
from degenjax._problem import Problem
from degenjax._pytree import children_with, node_count
from degenjax._solution import Solution


def directional_derivative(
    problem: Problem, solution: Solution, params: Any, direction: Any
) -> Any:
    """The limit of `(x(params + t·direction) − x(params)) / t` as t falls to zero.

    It exists at weakly active constraints and biactive pairs, where `jax.grad` has no true
    answer. On each branch of the biactive pairs, a linear program picks the multipliers that
    suit the direction, and a quadratic program with their Hessian gives the derivative:

        minimize  ½ dᵀ∇²L d + dᵀ(∂∇L/∂p) dp  over the d that solve the linear program.

    Of several branches, the one on which the objective is least is taken.

    Args:
        problem: The problem that was solved.
        solution: Its solution at `params`.
        params: The parameters.
        direction: A pytree like `params`, in which None holds a part fixed.

    Returns:
        A pytree like `solution.x`. It is NaN if the solve failed, if the problem becomes
        infeasible or its solution jumps in that direction, if the rank of the constraints is
        not constant, or if more than 12 pairs would have to be branched on.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, but it is {type(problem).__name__}.")
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a Solution, but it is {type(solution).__name__}.")
    if np.ndim(solution.success):
        raise ValueError("`solution` is a batch. Apply `jax.vmap` to `directional_derivative`.")
    if params is None:
        raise ValueError("`params` is None, so there is nothing to differentiate by.")
    solution = solution.replace(history=None)
    return _derivative(problem, solution, params, _leaf_directions(params, direction))


def _leaf_directions(params: Any, direction: Any) -> list[Any]:
    """For each leaf of `params` its direction, or None if it stays as it is."""

    def checked(leaf: Any, rate: Any) -> Any:
        if rate is None or getattr(rate, "dtype", None) == jax.dtypes.float0:
            return None
        rate = as_floats(rate, "direction")
        if np.shape(rate) != np.shape(leaf):
            raise ValueError(f"a leaf has shape {np.shape(rate)} and not {np.shape(leaf)}")
        # Integers may be indices, which must stay integers unless they are asked to move.
        still = isinstance(rate, jax.core.Tracer) or not np.any(rate)
        return None if still and not is_float(leaf) else rate

    def expanded(part: Any, rate: Any) -> list[Any]:
        leaves = jax.tree.leaves(part)
        if rate is None:
            return [None] * len(leaves)
        if node_count(part) == 1:
            return [checked(leaf, rate) for leaf in leaves]
        return [each for pair in children_with(part, rate) for each in expanded(*pair)]

    try:
        return expanded(params, direction)
    except ValueError as error:
        raise ValueError(f"`direction` must be shaped like `params`: {error}.") from error


@jax.jit
def _derivative(problem: Problem, solution: Solution, params: Any, rates: list[Any]) -> Any:
    def path(t: Array) -> StandardForm:
        leaves, structure = jax.tree.flatten(params)
        pairs = zip(leaves, rates, strict=True)
        moved = jax.tree.unflatten(
            structure, [p if rate is None else p + t * rate for p, rate in pairs]
        )
        bounds = flat_bounds(problem.bounds, solution.x, moved)
        return StandardForm._build(problem, bounds, solution.x, moved, None)

    form = path(jnp.zeros_like(solution.objective))
    form = form.replace(tol=jnp.maximum(form.tol, solution.residual))
    point = form.iterate(solution.x, solution.multipliers)
    local = form.linearize(point.x, point.y)
    active = identify(form, point, local)
    exists = solution.success & _is_regular(form, point, local, active)
    d = Linearized(path, form, point, local, active).solve(exists)
    return form.traced.variables.unflatten(d)


def _is_regular(
    form: StandardForm, point: Iterate, local: Linearization, active: ActiveSet
) -> Array:
    """Whether the held constraints have constant rank, so that linearizing them loses nothing."""
    system = factor(form, local, active)
    response = respond(lambda _: form, form, point, local, active, system)
    held = active.replace(touching=active.held)
    lasts = persists(lambda _: form, form, point.x, local, held, system, response.redundant)
    return response.finite & response.settled & (lasts | ~response.redundant)
