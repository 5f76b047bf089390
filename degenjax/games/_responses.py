"""The best response of one leader to the others, by a global search of its bilevel problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from degenjax import bilevel
from degenjax._model._form import StandardForm
from degenjax._model._inputs import Shapes, flatten
from degenjax._problem import Problem
from degenjax._solution import Multipliers
from degenjax.bilevel._check import standing
from degenjax.bilevel._problem import bounds_move, lower_params, upper_arguments
from degenjax.bilevel._rows import from_rows, to_rows
from degenjax.games._terms import Terms, trial_points

_STARTS = 32


class Point(NamedTuple):
    """The leaders' variables, and the lower problem's variables and multipliers."""

    u: dict[Any, Any]
    x: Any
    multipliers: Multipliers


def as_vector(tree: Any) -> np.ndarray:
    return to_rows(jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree))[0]


class Responses:
    """Which leader moves is data, so that all share their compiled programs."""

    def __init__(self, terms: Terms, params: Any) -> None:
        assert terms.game.lower is not None
        self.terms, self.params, self._lower = terms, params, terms.game.lower
        self.limits = tuple(map(np.asarray, terms.limits(params)))
        sizes = [Shapes.of(terms.x0[name]).size for name in terms.names]
        self.owners = np.repeat(np.arange(len(sizes)), sizes)

        def upper(function: Any) -> Any:
            return lambda u, x, multipliers, data: function(
                data["moves"], *self.arguments(Point(u, x, multipliers), data["params"])
            )

        def objective(moves: Any, *arguments: Any) -> Any:
            return jnp.sum(jnp.stack([*terms.costs(*arguments).values()]), where=moves)

        def rows(kind: str, idle: float, moves: Any, *arguments: Any) -> Any:
            shared, own = terms.rows(*arguments).of_kind(kind)
            parts = zip([moves.any(), *moves], [shared, *own.values()], strict=True)
            return [jnp.where(counts, flatten(part, terms.dtype), idle) for counts, part in parts]

        self._problem = bilevel.Bilevel(
            upper(objective),
            _with_params(self._lower, lambda data: lower_params(data[0], data[1]["params"])),
            upper(lambda *arguments: rows("eq", 0, *arguments)),
            upper(lambda *arguments: rows("ineq", -1, *arguments)),
            bounds=lambda data: data["limits"],
            prices=True,
        )

    def arguments(self, point: Point, params: Any) -> tuple[Any, ...]:
        """What the leaders' functions are called with."""
        return tuple(upper_arguments(self.terms.game.prices, *point, params).values())

    def best(self, leader: int | None, u: Any, x: Any) -> Point | None:
        """With no `leader`, only the lower problem is solved. None if the search fails."""
        shapes, flat, moves = self.terms.shapes, as_vector(u), self.owners == leader
        limits = [np.where(moves, side, flat) for side in self.limits]
        data = {
            "moves": np.arange(len(self.terms.names)) == leader,
            "limits": tuple(map(shapes.unflatten, limits)),
            "params": self.params,
        }
        centre, none = np.r_[flat, as_vector(x)], np.full(Shapes.of(x).size, np.inf, flat.dtype)
        box = np.r_[limits[0], -none], np.r_[limits[1], none]
        starts = np.vstack([centre, trial_points(centre, box, _STARTS - 1)])
        u_starts, x_starts = map(
            from_rows, (shapes, Shapes.of(x)), np.split(starts, [flat.size], 1)
        )
        found = jax.device_get(bilevel.sweep(self._problem, u_starts, x_starts, data).best)
        return Point(found.upper, found.lower, found.multipliers) if found.success else None

    def solves_lower(self, point: Point) -> bool:
        """Whether x is as good as the best that a search of the lower problem finds."""
        if (rival := self.best(None, point.u, point.x)) is None:
            return False
        data = lower_params(point.u, self.params)
        form = StandardForm.of(self._lower, point.x, data, may_cross=True)
        (value, allowed, feasible), (least, *_) = (
            form._jit(standing)(form, as_vector(x), 0 * form.tol) for x in (point.x, rival.x)
        )
        return bool(feasible and value <= least + allowed)


def _with_params(problem: Problem, own: Any) -> Problem:
    """The same problem, whose functions get `own(params)` for their parameters."""

    def of_data(rule: Any) -> Any:
        return (lambda data: rule(own(data))) if callable(rule) else rule

    def of_both(function: Any) -> Any:
        return function and (lambda x, data: function(x, own(data)))

    bounds = of_data(problem.bounds)
    if bounds_move(bounds) and not callable(bounds):
        bounds = tuple(map(of_data, bounds))
    functions = {name: of_both(getattr(problem, name)) for name in ("objective", "eq", "ineq")}
    return dataclasses.replace(problem, bounds=bounds, scale=of_data(problem.scale), **functions)
