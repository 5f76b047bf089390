"""Traces a user's functions once, as one flat function of the variables and of their data."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from degenjax._inputs import NUMERIC, Shapes, call, flatten
from degenjax._pairs import PairLayout
from degenjax._problem import Box, Problem, boxes, has_groups
from degenjax._varying import varying
from degenjax._vectorize import vectorized


class Traced:
    """The objective, `eq`, `ineq` and both sides of the pairs, as flat vectors.

    Everything traced that the functions use, be it a parameter or a value that they close
    over, is made an explicit argument `data`. One derivative rule then covers both.
    """

    def __init__(self, jaxpr: ClosedJaxpr, variables: Shapes, values: Any, problem: Problem):
        self._jaxpr = jaxpr.jaxpr
        self._constants = [None if _is_traced(c) else c for c in jaxpr.consts]
        self.variables = variables
        eq, ineq, groups = values
        self.eq, self.ineq = Shapes.of_value(eq), Shapes.of_value(ineq)
        self.g, self.h = (_side_shapes([pair[i] for pair in groups], problem) for i in (0, 1))
        limits = [_flat_limits(box, v) for box, (v, _) in zip(boxes(problem), groups, strict=True)]
        self.pairs = PairLayout(*np.concatenate([np.zeros((2, 0)), *limits], axis=1))

    def __call__(self, x: Array, data: list[Array]) -> list[Array]:
        supply = iter(data)
        constants = [next(supply) if c is None else c for c in self._constants]
        return jaxpr_as_fun(ClosedJaxpr(self._jaxpr, constants))(varying(x))


def trace(problem: Problem, x0: Any, params: Any) -> tuple[Traced, list[Array]]:
    """Checks and traces the functions at the shape of `x0`. Returns them and their data."""
    variables, dtype = Shapes.of(x0), jax.tree.leaves(x0)[0].dtype
    if variables.size == 0:
        raise ValueError("`x0` holds no numbers.")
    shapes = []

    def flat(x: Array) -> list[Array]:
        args = (variables.unflatten(x),) + (() if params is None else (params,))
        objective = _value(problem.objective, "objective", args)
        if (size := Shapes.of(objective).size) != 1:
            raise ValueError(f"`objective` must return a scalar, but it returns {size} values.")
        eq, ineq = _value(problem.eq, "eq", args), _value(problem.ineq, "ineq", args)
        groups = [_pair_values(box, args) for box in boxes(problem)]
        shapes.extend(jax.tree.map(lambda a: np.broadcast_to(0, np.shape(a)), (eq, ineq, groups)))
        parts = eq, ineq, [v for v, _ in groups], [f for _, f in groups]
        value = flatten(objective, dtype).reshape(())
        return varying([value, *(flatten(part, dtype) for part in parts)])

    x = varying(np.zeros(variables.size, dtype))
    jaxpr = vectorized(jax.make_jaxpr(flat)(x), x)
    return Traced(jaxpr, variables, shapes, problem), list(filter(_is_traced, jaxpr.consts))


def _is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _value(function: Any, name: str, args: tuple[Any, ...]) -> Any:
    if function is None:
        return None
    value = call(function, name, *args)
    if value is None:
        raise TypeError(f"`{name}` returns None. Is a `return` missing?")
    for leaf in jax.tree.leaves(value):
        if not isinstance(leaf, NUMERIC) or jnp.iscomplexobj(leaf):
            raise TypeError(f"`{name}` must return real numbers, but it returns {leaf!r}.")
        if jnp.issubdtype(jnp.result_type(leaf), bool) and np.size(leaf):
            raise TypeError(f"`{name}` returns a comparison. Return the difference of its sides.")
    return value


def _pair_values(box: Box, args: tuple[Any, ...]) -> tuple[Any, Any]:
    g = _value(box.variable, "complementarity: G", args)
    h = _value(box.function, "complementarity: H", args)
    if (sizes := (Shapes.of(g).size, Shapes.of(h).size))[0] != sizes[1]:
        raise ValueError(
            f"`complementarity`: G has {sizes[0]} entries and H has {sizes[1]}. They must match."
        )
    return g, h


def _side_shapes(values: list[Any], problem: Problem) -> Shapes:
    shapes = [Shapes.of_value(value) for value in values or [None]]
    if not (values and has_groups(problem)):
        return shapes[0]
    return Shapes.of([shape.unflatten(np.empty(shape.size)) for shape in shapes])


def _flat_limits(box: Box, variable: Any) -> np.ndarray:
    shapes = Shapes.of_value(variable)
    shape = shapes.shapes[0] if len(shapes.shapes) == 1 else (shapes.size,)
    try:
        return np.stack([np.broadcast_to(limit, shape).ravel() for limit in box._limits()])
    except ValueError as error:
        raise ValueError(
            f"`complementarity`: the limits of a Box do not broadcast to its shape {shape}."
        ) from error
