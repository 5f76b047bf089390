"""One-sided derivatives, from the linearized problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._derivatives._regularity import Study, is_float
from degenjax._directional._linearized import Linearized
from degenjax._model._form import StandardForm
from degenjax._model._inputs import as_floats, flat_bounds
from degenjax._model._tracing import is_numeric
from degenjax._model._units import with_units
from degenjax._problem import Problem, require_problem
from degenjax._solution import Solution, require_one_solution
from degenjax._support._internals import is_traced
from degenjax._support._pytree import children_with, node_count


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
    require_problem(problem)
    require_one_solution(solution, "directional_derivative")
    if params is None:
        raise ValueError("`params` is None, so there is nothing to differentiate by.")
    solution = solution.replace(history=None)
    (leaves, structure), rates = jax.tree.flatten(params), _leaf_directions(params, direction)

    def moved(t: Array) -> Any:
        path = [p if rate is None else p + t * rate for p, rate in zip(leaves, rates, strict=True)]
        return jax.tree.unflatten(structure, path)

    def bound_rates(t: Array) -> Any:
        bounds = lambda t: flat_bounds(problem.bounds, solution.x, moved(t))  # noqa: E731
        return jax.jvp(bounds, (t,), (jnp.ones_like(t),))[1]

    zero = jnp.zeros_like(solution.objective)
    form = StandardForm.of(problem, solution.x, moved(zero)).replace(sparse=None)
    form._require_plain("`directional_derivative`")
    numeric = [rate for leaf, rate in zip(leaves, rates, strict=True) if is_numeric(leaf)]
    data_rates = {i: numeric[place] for i, place in enumerate(form.traced.read)}
    bends = jax.jvp(bound_rates, (zero,), (zero + 1,)) if form.bounds.vary else None
    return form._jit(_derivative)(form, solution, data_rates, bends)


def _leaf_directions(params: Any, direction: Any) -> list[Any]:
    """For each leaf of `params` its direction, or None if it stays as it is."""

    def checked(leaf: Any, rate: Any) -> Any:
        if rate is None or getattr(rate, "dtype", None) == jax.dtypes.float0:
            return None
        rate = as_floats(rate, "direction")
        if np.shape(rate) != np.shape(leaf):
            raise ValueError(f"a leaf has shape {np.shape(rate)} and not {np.shape(leaf)}")
        # Integers may be indices, which must stay integers unless they are asked to move.
        still = is_traced(rate) or not np.any(rate)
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


def _derivative(form: StandardForm, solution: Solution, rates: dict[int, Any], bends: Any) -> Any:
    """`rates` are those of the data, and `bends` the first two derivatives of the bounds."""

    def path(t: Array) -> StandardForm:
        data = [p if rates.get(i) is None else p + t * rates[i] for i, p in enumerate(form.data)]
        if bends is None:
            return form.replace(data=data)
        limits = zip(*map(jax.tree.leaves, (form.bounds, *bends)), strict=True)
        sides = [side + t * (rate + t * bend / 2) for side, rate, bend in limits]
        return form.replace(
            data=data, bounds=jax.tree.unflatten(jax.tree.structure(form.bounds), sides)
        )

    form = form.replace(tol=jnp.maximum(form.tol, solution.residual))
    point = form.iterate(solution.x, solution.multipliers)
    local = form._derivatives(point.x, point.y)
    form = with_units(form, point.x, local)
    study = Study(lambda form, _: form, form, point, local)
    # Linearizing the held constraints loses nothing if their rank is constant.
    lasts = study.persists(study.active.held, study.redundant) | ~study.redundant
    exists = solution.success & study.finite & study.settled & lasts
    d = Linearized(path, form, point, local, study.confirmed).solve(exists)
    return form.traced.variables.unflatten(d)
