"""One entry of the library, and shorthands for writing entries."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from degenjax._groups import Function
from degenjax._problem import Problem
from degenjax._solution import Multipliers
from degenjax.problems._critical import CriticalSet


@dataclasses.dataclass(frozen=True, eq=False)
class Example:
    """A problem from the literature, with what is known about it. Its arrays are read-only.

    Attributes:
        name: The paper and the number of the example, or its name in MacMPEC.
        description: What it shows, in one line.
        problem: Functions of a flat vector, with the constraints in the paper's order.
        x0: A default start.
        box: The lower and upper corner of the box that random starts are drawn from.
        solutions: The known isolated local minimizers, one a row. The first row is a global
            minimizer, and is listed even if it is not isolated.
        objective: The optimal value.
        isolated: False if some local minimizers are not isolated.
        mpcc: The same problem with real pairs, where `problem` spells them out as inequalities
            and a product. It is `problem` if that has pairs, and None if there are no pairs.
        multipliers: One multiplier of `problem` at `solutions[0]`, or None if there is none.
        critical: The critical multipliers at `solutions[0]`, if the paper gives any.
    """

    name: str
    description: str
    problem: Problem = dataclasses.field(repr=False)
    x0: np.ndarray = dataclasses.field(repr=False)
    box: tuple[np.ndarray, np.ndarray] = dataclasses.field(repr=False)
    solutions: np.ndarray = dataclasses.field(repr=False)
    objective: float
    isolated: bool = True
    mpcc: Problem | None = dataclasses.field(default=None, repr=False)
    multipliers: Multipliers | None = dataclasses.field(default=None, repr=False)
    critical: CriticalSet | None = dataclasses.field(default=None, repr=False)


def _constant(values: ArrayLike) -> np.ndarray:
    """Entries are shared between all callers, so none may write to them."""
    array = np.array(values, float)
    array.flags.writeable = False
    return array


def example(
    name: str,
    description: str,
    problem: Problem | tuple[Problem, Problem],
    solutions: ArrayLike,
    objective: float = 0.0,
    *,
    x0: ArrayLike | None = None,
    center: ArrayLike | None = None,
    radius: float = 10.0,
    isolated: bool = True,
    critical: CriticalSet | None = None,
    **multipliers: ArrayLike,
) -> Example:
    """Builds an entry. By default the box surrounds the first solution, and x0 is (1, 2, ...) off.

    `problem` may be the two forms that `spelled_out` returns.
    """
    if isinstance(problem, Problem):
        printed, mpcc = problem, problem if problem.complementarity is not None else None
    else:
        printed, mpcc = problem
    points = _constant(solutions)
    middle = points[0] if center is None else np.asarray(center, float)
    fields = {field: _constant(values) for field, values in multipliers.items()}
    return Example(
        name=name,
        description=description,
        problem=printed,
        x0=_constant(middle + np.arange(1, len(middle) + 1) if x0 is None else x0),
        box=(_constant(middle - radius), _constant(middle + radius)),
        solutions=points,
        objective=float(objective),
        isolated=isolated,
        mpcc=mpcc,
        multipliers=Multipliers(**fields) if fields else None,
        critical=critical,
    )


def rows(function: Callable[[Array], Sequence[Any]]) -> Function:
    """Turns a function that lists scalars into one that returns a vector."""
    return lambda x: jnp.stack(list(function(x)))


def coordinate(index: int) -> Function:
    """The function that returns one variable, as a vector."""
    return lambda x: jnp.asarray(x)[index : index + 1]


AXES = coordinate(0), coordinate(1)


def spelled_out(
    objective: Function,
    pairs: tuple[Function, Function] = AXES,
    ineq: Function | None = None,
) -> tuple[Problem, Problem]:
    """An MPCC as the nonlinear program with rows `[ineq; −G; −H; G·H] <= 0`, and with pairs."""

    def all_rows(x: Array) -> Array:
        g, h = pairs[0](x), pairs[1](x)
        return jnp.hstack([*([] if ineq is None else [ineq(x)]), -g, -h, g @ h])

    return Problem(objective, ineq=all_rows), Problem(objective, ineq=ineq, complementarity=pairs)
