"""How a user states a bilevel problem."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from degenjax._groups import Function
from degenjax._model._inputs import Shapes, flatten
from degenjax._problem import Problem


@dataclasses.dataclass(frozen=True, eq=False)
class Bilevel:
    """Minimize `objective(u, x)` over u, where x solves the problem `lower` with parameters u.

    The upper functions are called as `fn(u, x)`, and those of `lower` as `fn(x, u)`. When further
    `params` are passed, they are called as `fn(u, x, params)` and `fn(x, (u, params))`.

    Where the multipliers that `prices` passes are not unique, the upper level picks them as it
    picks x.

    Args:
        objective: The upper objective, a scalar.
        lower: The lower problem.
        eq: Returns upper values that must be zero.
        ineq: Returns upper values that must not be positive.
        bounds: `(lower, upper)` limits on u, written as for a `Problem`.
        prices: Whether the upper functions also see the lower problem's `Multipliers`, as
            `fn(u, x, multipliers)` or `fn(u, x, multipliers, params)`.
    """

    objective: Function
    lower: Problem
    eq: Function | None = None
    ineq: Function | None = None
    bounds: Any = None
    prices: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.lower, Problem):
            raise TypeError(f"`lower` must be a Problem, but it is {type(self.lower).__name__}.")
        Problem(self.objective, self.eq, self.ineq, bounds=self.bounds)  # checks the rest
        if not isinstance(self.prices, bool):
            raise TypeError(f"`prices` must be True or False, but it is {self.prices!r}.")


def require_bilevel(problem: Any) -> None:
    if not isinstance(problem, Bilevel):
        raise TypeError(f"`problem` must be a Bilevel, but it is {type(problem).__name__}.")


def lower_params(u: Any, params: Any) -> Any:
    """What the functions of the lower problem get as their second argument."""
    return u if params is None else (u, params)


def upper_arguments(prices: bool, u: Any, x: Any, multipliers: Any, params: Any) -> dict[str, Any]:
    """What an upper function is called with, in order and under the names of the manual."""
    priced = {"multipliers": multipliers} if prices else {}
    return {"u": u, "x": x} | priced | ({} if params is None else {"params": params})


def call_upper(problem: Bilevel, name: str, *point: Any) -> Any:
    """The value of the upper function `name`, at (u, x, multipliers, params)."""
    arguments = upper_arguments(problem.prices, *point)
    try:
        return getattr(problem, name)(*arguments.values())
    except TypeError as error:
        usage = f"fn({', '.join(arguments)})"
        raise TypeError(f"The upper `{name}`, called as {usage}, failed: {error}") from error


def upper_objective(problem: Bilevel, dtype: Any, *point: Any) -> Array:
    value = flatten(call_upper(problem, "objective", *point), dtype)
    if value.size != 1:
        raise ValueError(f"The upper `objective` must return a scalar, not {value.size} values.")
    return value[0]


def bounds_move(bounds: Any) -> bool:
    return callable(bounds) or any(map(callable, bounds or ()))


def shaped_limits(bounds: Any, like: Any) -> tuple[Any, Any]:
    """Both sides of flat `Bounds`, each shaped as `like`, and infinite where they are absent."""
    shapes = Shapes.of(like)
    lower = np.full(shapes.size, -np.inf) if bounds.lower is None else bounds.lower
    upper = np.full(shapes.size, np.inf) if bounds.upper is None else bounds.upper
    return shapes.unflatten(lower), shapes.unflatten(upper)
