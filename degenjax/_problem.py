"""How a user states a problem."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend  # before any trace, for the reason given in `__init__`
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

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


def _require_function(value: Any, name: str) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, but it is {type(value).__name__}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    """Two-sided complementarity, `lower <= variable(x) <= upper ⊥ function(x)`.

    Entry by entry, `function` is nonnegative where `variable` is at its lower limit,
    nonpositive where it is at its upper limit, and zero in between. The limits are constants
    that broadcast and may be infinite, so `Box(G, H, 0, inf)` is the plain pair `(G, H)`.
    The Lagrangian has the terms `−variable·g − function·h`.
    """

    variable: Function
    function: Function
    lower: ArrayLike | Sequence[float] | None = 0.0
    upper: ArrayLike | Sequence[float] | None = None

    def __post_init__(self) -> None:
        _require_function(self.variable, "complementarity: G")
        _require_function(self.function, "complementarity: H")
        lower, upper = self._limits()
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError("`complementarity`: a Box needs lower <= upper in every entry.")

    def _limits(self) -> tuple[np.ndarray, np.ndarray]:
        try:
            lower = np.asarray(-np.inf if self.lower is None else self.lower, float)
            upper = np.asarray(np.inf if self.upper is None else self.upper, float)
            lower, upper = np.broadcast_arrays(lower, upper)
        except (TypeError, ValueError) as error:
            raise ValueError(
                "`complementarity`: the limits of a Box must be constant arrays of one shape. "
                "To move a limit with the parameters, shift or rescale `variable`."
            ) from error
        return without_huge(lower, upper)

    def _key(self) -> tuple[Any, ...]:
        lower, upper = self._limits()
        functions = _hashable(self.variable), _hashable(self.function)
        return *functions, lower.shape, lower.tobytes(), upper.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


Complementarity = Box | Sequence[Function] | Sequence[Box | Sequence[Function]]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective` subject to equalities, inequalities, bounds and pairs.

        eq = 0,    ineq <= 0,    lower <= x <= upper,    0 <= G ⊥ H >= 0

    Every function is plain JAX: `fn(x)`, or `fn(x, params)` when parameters are passed. A
    constraint may return a scalar, an array, a list or any pytree.

    Args:
        objective: Returns a scalar. With None, any feasible point is a solution.
        eq: Returns values that must be zero.
        ineq: Returns values that must not be positive.
        complementarity: `(G, H)`, a `Box`, or a list of these.
        bounds: `(lower, upper)`. Each broadcasts against `x`, and may be infinite or None. The
            whole tuple, or either side, may be a function of `params`. Here, in a `Box` and
            in `ineq`, a limit of 1e19 or more counts as none.
        scale: Typical sizes of the variables, which broadcast against `x`, or a function of
            `params` that gives them. Sizes that are None are estimated.
    """

    objective: Function | None
    eq: Function | None = None
    ineq: Function | None = None
    complementarity: Complementarity | None = None
    bounds: Any = None
    scale: Any = None

    def __post_init__(self) -> None:
        for name in ("objective", "eq", "ineq"):
            if getattr(self, name) is not None:
                _require_function(getattr(self, name), name)
        boxes(self)
        if not (self.bounds is None or callable(self.bounds) or _is_pair(self.bounds)):
            raise TypeError("`bounds` must be (lower, upper), or a function of params giving it.")


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a Problem, but it is {type(problem).__name__}.")


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple | list) and len(value) == 2


def has_groups(problem: Problem) -> bool:
    """Whether the pairs were given as a list of groups, and not as a single group."""
    pairs = problem.complementarity
    return isinstance(pairs, tuple | list) and all(isinstance(p, Box | tuple | list) for p in pairs)


def boxes(problem: Problem) -> tuple[Box, ...]:
    """Every group of pairs, written as a `Box`."""
    if problem.complementarity is None:
        return ()
    groups: Any = problem.complementarity if has_groups(problem) else [problem.complementarity]
    if not all(isinstance(group, Box) or _is_pair(group) for group in groups):
        raise TypeError("`complementarity` must be (G, H), a Box, or a list of these.")
    return tuple(group if isinstance(group, Box) else Box(*group) for group in groups)


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


class Functions:
    """The functions of a problem as a cache key: equal when they are the same functions."""

    def __init__(self, problem: Problem) -> None:
        self.problem = dataclasses.replace(problem, bounds=None, scale=None)
        plain = problem.objective, problem.eq, problem.ineq
        self._key = (*map(_hashable, plain), boxes(problem), has_groups(problem))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Functions) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _flatten(problem: Problem) -> tuple[tuple[Any, Any], tuple[Functions, Any, Any]]:
    """Numbers are leaves and all functions are static, so a problem passes through jit."""
    limits, rules = None, problem.bounds
    if _is_pair(problem.bounds):
        limits = [None if callable(side) else side for side in problem.bounds]
        rules = tuple(side if callable(side) else None for side in problem.bounds)
    sizes, scale_rule = (None, problem.scale) if callable(problem.scale) else (problem.scale, None)
    return (limits, sizes), (Functions(problem), rules, scale_rule)


def _unflatten(static: tuple[Functions, Any, Any], leaves: Sequence[Any]) -> Problem:
    (functions, bounds, scale_rule), (limits, sizes) = static, leaves
    if isinstance(bounds, tuple):
        bounds = tuple(rule or side for rule, side in zip(bounds, limits, strict=True))
    return dataclasses.replace(functions.problem, bounds=bounds, scale=scale_rule or sizes)


jax.tree_util.register_pytree_node(Problem, _flatten, _unflatten)
