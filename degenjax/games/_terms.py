"""The functions and the limits of a game's players, and their first-order conditions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._groups import Box
from degenjax._model._inputs import Shapes, flat_bounds, flatten
from degenjax._model._tracing import value_of
from degenjax._solution import Multipliers
from degenjax._support._internals import any_traced
from degenjax.bilevel._problem import bounds_move
from degenjax.games._equilibrium import Prices
from degenjax.games._game import Nash, Player


class Rows(NamedTuple):
    """Values or multipliers, shaped as the functions return them."""

    eq: Any
    ineq: Any


class AllRows(NamedTuple):
    """Those that are shared, and a dict of each player's own."""

    shared: Rows
    own: dict[Any, Rows]

    def of_kind(self, kind: str) -> Any:
        return getattr(self.shared, kind), {n: getattr(rows, kind) for n, rows in self.own.items()}


def dot(left: Any, right: Any) -> Any:
    return sum(map(jnp.vdot, jax.tree.leaves(left), jax.tree.leaves(right)))


class Terms:
    """Evaluates a game. Its functions take x and then the `rest` of their arguments."""

    def __init__(self, game: Nash, x0: dict[Any, Any]) -> None:
        self.game, self.names, self.x0 = game, sorted(game.players), x0
        self.shapes, self.dtype = Shapes.of(x0), jax.tree.leaves(x0)[0].dtype

    def cost(self, name: Any, *arguments: Any) -> Array:
        label = f"players[{name!r}].cost"
        value = flatten(value_of(self.game.players[name].cost, label, arguments), self.dtype)
        if value.size != 1:
            raise ValueError(f"`{label}` must return a scalar, but it returns {value.size} values.")
        return value[0]

    def costs(self, *arguments: Any) -> dict[Any, Array]:
        return {name: self.cost(name, *arguments) for name in self.names}

    def _rows(self, owner: Nash | Player, label: str, arguments: Any) -> Rows:
        values = (value_of(getattr(owner, kind), label + kind, arguments) for kind in Rows._fields)
        return Rows(*(Shapes.of_value(v).unflatten(flatten(v, self.dtype)) for v in values))

    def shared(self, *arguments: Any) -> Rows:
        return self._rows(self.game, "", arguments)

    def own(self, name: Any, *arguments: Any) -> Rows:
        return self._rows(self.game.players[name], f"players[{name!r}].", arguments)

    def rows(self, *arguments: Any) -> AllRows:
        return AllRows(self.shared(*arguments), {n: self.own(n, *arguments) for n in self.names})

    def no_duals(self, *arguments: Any) -> AllRows:
        """This also checks every function."""
        _, rows = jax.eval_shape(lambda: (self.costs(*arguments), self.rows(*arguments)))
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), rows)

    def lagrangian(self, name: Any, duals: AllRows, *arguments: Any) -> Array:
        rows = self.shared(*arguments), self.own(name, *arguments)
        return self.cost(name, *arguments) + dot(rows, (duals.shared, duals.own[name]))

    @property
    def limits_move(self) -> bool:
        given = [player.bounds for player in self.game.players.values()]
        return any(map(bounds_move, given)) or any_traced(given)

    def limits(self, params: Any, only_constant: bool = False) -> tuple[Any, Any]:
        """The lower and the upper ones of all players, as vectors."""
        sides = []
        for name in self.names:
            given, part = self.game.players[name].bounds, self.x0[name]
            if only_constant and given is not None:
                given = (None, None) if callable(given) else given
                given = [None if callable(side) or any_traced(side) else side for side in given]
            try:
                bounds = flat_bounds(given, part, params)
            except (TypeError, ValueError) as error:
                raise type(error)(f"In `players[{name!r}]`: {error}") from error
            none = np.full(Shapes.of(part).size, np.inf, self.dtype)
            lower = -none if bounds.lower is None else bounds.lower
            sides.append((lower, none if bounds.upper is None else bounds.upper))
        xp: Any = jnp if any_traced(sides) else np
        lower, upper = map(xp.concatenate, zip(*sides, strict=True))
        return lower, upper

    def box(self, x: Callable[..., Any], slopes: Callable[..., Any]) -> Box:
        """Each player's part is at a limit, or else the slope of its Lagrangian vanishes."""
        limits: Any = (lambda p: self.limits(p)[0], lambda p: self.limits(p)[1])
        return Box(
            lambda *arguments: flatten(x(*arguments), self.dtype),
            lambda *arguments: flatten(slopes(*arguments), self.dtype),
            *(limits if self.limits_move else self.limits(None)),
        )

    def domain(self) -> tuple[Any, Any]:
        """Constant limits repeat the `box`, but as bounds they keep functions in their domain."""
        lower, upper = map(self.shapes.unflatten, self.limits(None, only_constant=True))
        return lower, upper

    def prices(self, duals: AllRows, slopes: dict[Any, Any]) -> Prices:
        lower, upper = (jax.tree.map(lambda a, s=s: jnp.maximum(s * a, 0), slopes) for s in (1, -1))
        own = {n: Multipliers(*duals.own[n], lower=lower[n], upper=upper[n]) for n in self.names}
        return Prices(*duals.shared, lower, upper, own)


def trial_points(x: Any, limits: Any, count: int) -> Any:
    """Points that cover each entry's range, or where it has none three times its size around x."""
    lower, upper = limits
    order = np.random.default_rng(0).random((count, len(x))).argsort(axis=0)
    shares, reach = ((order + 0.5) / count).astype(x.dtype), 3 * abs(x).clip(1, None)
    low, high = (
        jnp.where(lower > -np.inf, lower, x - reach),
        jnp.where(upper < np.inf, upper, x + reach),
    )
    return low + shares * (high - low)


def excused(cost: Any, spread: Any, tol: Any) -> Any:
    """The regret that errors of `tol` explain, in a cost that varies by `spread`."""
    return tol**0.75 * spread + 100 * jnp.finfo(cost.dtype).eps * abs(cost)
