"""What `games.solve` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from degenjax._solution import Multipliers
from degenjax._support._internals import is_traced
from degenjax._support._pytree import Record


class Prices(Record):
    """The multipliers of a game, with the signs of `Multipliers`.

    Attributes:
        eq: With `ineq`, those of the shared constraints.
        lower: With `upper`, those of the bounds, shaped like x.
        players: For each player, the `Multipliers` of its own constraints and bounds.
    """

    eq: Any
    ineq: Any
    lower: Any
    upper: Any
    players: dict[Any, Multipliers]


class Equilibrium(Record):
    """The result of `games.solve`, as a pytree.

    Attributes:
        x: A dict of each player's part.
        multipliers: Their `Prices`.
        costs: A dict of each player's cost.
        regret: A dict of what each player gains by moving alone, as far as a search finds. It is
            NaN where that search failed.
        success: Whether x meets every player's first-order conditions, and no one has a regret.
        differentiable: Whether `jax.grad` through x is the true derivative. Never with leaders.
        lower: With leaders, the solution of the lower problem, and else None.
        lower_multipliers: Its `Multipliers`.
        cycled: Whether the leaders' best responses came back to an earlier point.
    """

    x: dict[Any, Any]
    multipliers: Prices
    costs: dict[Any, Array]
    regret: dict[Any, Array]
    success: Array
    differentiable: Array
    cycled: Array
    lower: Any = None
    lower_multipliers: Multipliers | None = None

    def __repr__(self) -> str:
        if is_traced(self.success) or np.shape(self.success) or not hasattr(self.success, "dtype"):
            fields = (f"{f.name}={getattr(self, f.name)!r}" for f in dataclasses.fields(self))
            return f"Equilibrium({', '.join(fields)})"
        verdict = (
            "found"
            if self.success
            else "none found" + ", and best responses cycle" * bool(self.cycled)
        )
        lines = [f"Equilibrium: {verdict}", f"  {'player':<12}{'cost':>16}{'regret':>10}  x"]
        with np.printoptions(precision=8, threshold=8, suppress=True, legacy="1.25"):
            for name, part in jax.tree.map(np.asarray, self.x).items():
                cost, regret = float(self.costs[name]), float(self.regret[name])
                lines.append(f"  {name!s:<12}{cost:16.10g}{regret:10.1e}  {part}")
        return "\n".join(lines)
