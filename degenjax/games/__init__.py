"""Nash equilibria of players with shared constraints, and of leaders above one lower problem."""

from degenjax.games._equilibrium import Equilibrium, Prices
from degenjax.games._game import Nash, Player
from degenjax.games._solve import solve

__all__ = ["Equilibrium", "Nash", "Player", "Prices", "solve"]
