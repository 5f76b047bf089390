"""How a user states a game."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from degenjax._groups import Function, require_function
from degenjax._problem import Problem, groups


@dataclasses.dataclass(frozen=True, eq=False)
class Player:
    """One who minimizes `cost` over its own part of x, while the others' parts stay as they are.

    Args:
        cost: Returns a scalar. Like `eq` and `ineq`, it is a function of everyone's x.
        eq: Returns values that this player must keep at zero.
        ineq: Returns values that this player must not let be positive.
        bounds: `(lower, upper)` limits on its own part, written as for a `Problem`.
    """

    cost: Function
    eq: Function | None = None
    ineq: Function | None = None
    bounds: Any = None

    def __post_init__(self) -> None:
        require_function(self.cost, "cost")
        Problem(None, self.eq, self.ineq, bounds=self.bounds)  # checks the rest


@dataclasses.dataclass(frozen=True, eq=False)
class Nash:
    """A game in which no player can gain by moving alone. x is a dict with the keys of `players`.

    Functions are called as `fn(x)`, or as `fn(x, params)`. With a `lower` problem the players are
    leaders, and the functions of both levels are called as those of `Bilevel`.

    Args:
        players: A dict of each `Player`.
        eq: Returns shared values that must be zero.
        ineq: Returns shared values that must not be positive. All players pay one price for each
            shared constraint, which picks the variational equilibrium.
        lower: A problem whose parameters are the leaders' x.
        prices: Whether the leaders' functions also see the multipliers of `lower`.
    """

    players: Mapping[Any, Player]
    eq: Function | None = None
    ineq: Function | None = None
    lower: Problem | None = None
    prices: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.players, Mapping) and self.players):
            raise TypeError("`players` must be a dict that holds at least one Player.")
        for name, player in self.players.items():
            if not isinstance(player, Player):
                raise TypeError(
                    f"`players[{name!r}]` must be a Player, but it is {type(player).__name__}."
                )
        try:
            sorted(self.players)
        except TypeError as error:
            raise TypeError(
                "The keys of `players` must be of one type, as JAX sorts them."
            ) from error
        Problem(None, self.eq, self.ineq)  # checks them
        if not isinstance(self.lower, Problem | None):
            raise TypeError(f"`lower` must be a Problem, but it is {type(self.lower).__name__}.")
        if self.lower is not None and (groups(self.lower) or self.lower.cones):
            raise ValueError(
                "The `lower` problem of a game can have no `complementarity` or `cones`."
            )
        if not isinstance(self.prices, bool):
            raise TypeError(f"`prices` must be True or False, but it is {self.prices!r}.")
        if self.prices and self.lower is None:
            raise ValueError("`prices=True` needs a `lower` problem, whose multipliers they are.")
