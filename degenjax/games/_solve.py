"""`games.solve`: checks the arguments, and picks the method that suits the game."""

from collections.abc import Mapping
from typing import Any

import jax

from degenjax._model._inputs import as_floats
from degenjax._support._internals import any_traced, is_staging
from degenjax.games._equilibrium import Equilibrium
from degenjax.games._game import Nash
from degenjax.games._leaders import solve_leaders
from degenjax.games._simultaneous import solve_simultaneous
from degenjax.games._terms import Terms


def solve(
    game: Nash, x0: Mapping[Any, Any], params: Any = None, *, lower_start: Any = None
) -> Equilibrium:
    """Finds a point from which no player of `game` gains by moving alone.

    With no `lower` problem it solves all players' first-order conditions at once, and works under
    `jit`, `vmap` and `grad`. Leaders take turns at their best responses, and after each round
    their joint conditions are tried. Either way a search then looks for each player's regret.
    A failure is reported, and never raised.

    With no `lower` problem, each player's best response is sought from six starts. With leaders:

    1. Each best response is a `bilevel.sweep` from 32 starts, for up to 20 rounds or until a point
       repeats.
    2. The joint conditions (Leyffer and Munson, 2010) are solved from the last point and from the
       mean of all. That also finds an equilibrium around which best responses circle.
    3. The first point at which no leader has a regret is returned. If there is none, the result is
       a failure at the point of least regret.

    Where only best responses have converged, and not the joint conditions, the regrets alone decide
    and `multipliers` are NaN.

    Args:
        game: What to solve.
        x0: A dict with the start of each player, which may be any pytree.
        params: Any pytree, passed to every function as its last argument.
        lower_start: A start for the variables of the `lower` problem, if there is one.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    if not isinstance(game, Nash):
        raise TypeError(f"`game` must be a Nash, but it is {type(game).__name__}.")
    if not isinstance(x0, Mapping):
        raise TypeError(f"`x0` must be a dict with the keys {list(game.players)}.")
    missing, unknown = (
        [k for k in a if k not in b] for a, b in ((game.players, x0), (x0, game.players))
    )
    if missing or unknown:
        faults = [f"lacks {missing}"] * bool(missing) + [f"also has {unknown}"] * bool(unknown)
        raise ValueError(f"`x0` must have the keys of `players`, but it {' and '.join(faults)}.")
    parts = {name: as_floats(part, f"x0[{name!r}]") for name, part in x0.items()}
    if (game.lower is None) != (lower_start is None):
        raise ValueError(
            "`lower_start` must be given if the game has a `lower` problem, and only then."
        )
    if game.lower is None:
        return solve_simultaneous(Terms(game, as_floats(parts, "x0")), params)
    if any_traced((x0, params, lower_start)) or is_staging():
        raise TypeError(
            "A game with a `lower` problem chooses its rounds from the data, so it cannot be "
            "solved under jit, vmap or grad."
        )
    u0, x0 = jax.device_get(as_floats((parts, as_floats(lower_start, "lower_start")), "x0"))
    return solve_leaders(Terms(game, u0), x0, params)
