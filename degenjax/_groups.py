"""What may stand in `Problem.complementarity`."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from degenjax._support._internals import is_traced

Function = Callable[..., Any]

NO_LIMIT = 1e19  # Modellers write a limit of this size or more for "none". IPOPT reads it so too.


def without_huge(lower: Any, upper: Any) -> tuple[Any, Any]:
    """The limits, with infinities for those that stand for none.

    A range that lies wholly beyond `NO_LIMIT` is meant as it is written.
    """

    def opened(side: Any, other: Any, sign: int) -> Any:
        is_huge = (sign * side >= NO_LIMIT) & (abs(side) < np.inf)
        if not (isinstance(side, jax.Array) or is_huge.any()):
            return side
        is_huge = is_huge & (sign * other < NO_LIMIT)
        return (jnp if isinstance(is_huge, jax.Array) else np).where(is_huge, sign * np.inf, side)

    return opened(lower, upper, -1), opened(upper, lower, 1)


def require_function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, but it is {type(value).__name__}.")


def hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Group(abc.ABC):
    """Constraints on the values of two functions G and H, which have equally many entries.

    The Lagrangian has the terms `−G·g − H·h`. Groups are equal if their functions are the same.
    """

    def __post_init__(self) -> None:
        for name, side in zip("GH", self._sides(), strict=True):
            require_function(side, f"complementarity: {name}")

    @abc.abstractmethod
    def _sides(self) -> tuple[Function, Function]:
        """G and H."""

    def _key(self) -> tuple[Any, ...]:
        return tuple(map(hashable, self._sides()))

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


Limit = ArrayLike | Sequence[float] | Function | None


@dataclasses.dataclass(frozen=True, eq=False)
class Box(Group):
    """Two-sided complementarity, `lower <= variable(x) <= upper ⊥ function(x)`.

    Entry by entry, `function` is nonnegative where `variable` is at its lower limit,
    nonpositive where it is at its upper limit, and zero in between. Each limit is a constant or
    a function of `params`. It broadcasts and may be infinite, so `Box(G, H, 0, inf)` is the plain
    pair `(G, H)`. The Lagrangian has the terms `−variable·g − function·h`.
    """

    variable: Function
    function: Function
    lower: Limit = 0.0
    upper: Limit = None

    def __post_init__(self) -> None:
        super().__post_init__()
        lower, upper = self._limits()
        is_given = (callable(self.lower) | (lower < np.inf)) & (
            callable(self.upper) | (upper > -np.inf)
        )
        if not np.all(is_given & ~(lower > upper)):
            raise ValueError("`complementarity`: a Box needs lower <= upper in every entry.")

    def _sides(self) -> tuple[Function, Function]:
        return self.variable, self.function

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        """NaN stands for a function."""

        def constant(limit: Any, absent: float) -> np.ndarray:
            return np.asarray(absent if limit is None or callable(limit) else limit, float)

        try:
            sides = np.broadcast_arrays(constant(self.lower, -np.inf), constant(self.upper, np.inf))
        except (TypeError, ValueError) as error:
            raise ValueError(
                "`complementarity`: the limits of a Box must be constant arrays of one shape, or "
                "functions of `params`."
            ) from error
        lower, upper = without_huge(*sides)
        return (
            np.where(callable(self.lower), np.nan, lower),
            np.where(callable(self.upper), np.nan, upper),
        )

    def _key(self) -> tuple[Any, ...]:
        lower, upper = self._limits()
        rules = (hashable(limit) for limit in (self.lower, self.upper) if callable(limit))
        return *super()._key(), *rules, lower.shape, lower.tobytes(), upper.tobytes()


@dataclasses.dataclass(frozen=True, eq=False)
class Vanishing(Group):
    """`H >= 0`, and `G <= 0` wherever `H > 0`, as the stress limit of a bar that may go.

    It is relaxed as `H >= 0` and `G·H <= τ`, after Hoheisel, Kanzow and Schwartz (2012). The
    Lagrangian has the terms `−G·g − H·h`.
    """

    H: Function
    G: Function

    def _sides(self) -> tuple[Function, Function]:
        return self.G, self.H


@dataclasses.dataclass(frozen=True, eq=False)
class Switching(Group):
    """Entry by entry, `G = 0` or `H = 0`. Neither has a sign.

    It is relaxed as `−τ <= G·H <= τ`, after Kanzow, Mehlitz and Steck (2021). The Lagrangian has
    the terms `−G·g − H·h`.
    """

    G: Function
    H: Function

    def _sides(self) -> tuple[Function, Function]:
        return self.G, self.H


@dataclasses.dataclass(frozen=True, eq=False)
class Cardinality(Group):
    """At most `most` entries of `variable(x)` are not zero.

    The Lagrangian has the term `−variable·g`, and h is zero.

    `most` is a constant integer. With v for `variable`, it is relaxed as `−τ <= v·z <= τ`, `z <= 1`
    and `Σz >= size − most`, after Branda, Bucher, Červinka and Schwartz (2018).

    In a `sweep`, a quarter of the cold starts follow that relaxation, and the others begin on their
    largest entries. Each then swaps a zero that has a large multiplier for a small entry, until 24
    swaps in a row gain nothing. All these steps count towards `max_steps`. `solve`, and `jax.vmap`
    of it, make no swaps.
    """

    variable: Function
    most: int

    def __post_init__(self) -> None:
        super().__post_init__()
        is_whole = np.ndim(self.most) == 0 and not is_traced(self.most)
        if not (is_whole and np.asarray(self.most).dtype.kind in "iu" and self.most >= 0):
            raise ValueError(
                "`complementarity`: `most` of a Cardinality must be a nonnegative integer that is "
                f"not traced, but it is {self.most!r}."
            )

    def _sides(self) -> tuple[Function, Function]:
        return self.variable, self.variable

    def _key(self) -> tuple[Any, ...]:
        return *super()._key(), int(self.most)


@dataclasses.dataclass(frozen=True, eq=False)
class Cones(Group):
    """Each vector (t, u) along a last axis of G and of H has ‖u‖ <= t, and G·H = 0.

    Coulomb friction has `G = (μ · normal force, friction force)` and `H = (ψ, sliding velocity)`,
    with ψ a variable.

    The multipliers are `g` and `h`, as for a pair. The equations `G = projection(G − H)` are
    smoothed to `G∘H = τe` while τ falls, with the Jordan product ∘ and e = (1, 0, …, 0).
    """

    G: Function
    H: Function

    def _sides(self) -> tuple[Function, Function]:
        return self.G, self.H
