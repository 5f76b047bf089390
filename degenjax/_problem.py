"""How a user states a problem."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.extend  # before any trace, for the reason given in `__init__`

from degenjax._groups import Box, Function, Group, hashable, require_function

Complementarity = Group | Sequence[Function] | Sequence[Group | Sequence[Function]]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective` subject to equalities, inequalities, bounds, pairs and cones.

        eq = 0,    ineq <= 0,    lower <= x <= upper,    0 <= G ⊥ H >= 0,    ‖u‖ <= t

    Every function is plain JAX: `fn(x)`, or `fn(x, params)` when parameters are passed. A
    constraint may return a scalar, an array, a list or any pytree.

    Like `jax.jit`, one `Problem` keeps what it traced, unless an array in that trace is edited in
    place. Then it is traced anew, as a new `Problem` is, and sees the present values of whatever
    its functions close over. Leaves of `params` that are not numbers, such as functions, are passed
    on as they are. A function may have only forward mode, as `while_loop` has, or only reverse
    mode, as `odeint` has.

    A limit of 1e19 or more counts as none, as in IPOPT. That holds for `bounds` and a `Box`, unless
    the whole range lies beyond it, and for a term that is subtracted in `ineq`, as in
    `x + 2 * y - 1e20`, outside any `scan` or `cond`. A factor of the whole constraint does not
    count, so write one in huge units as `1e25 * (x - 1)`.

    Args:
        objective: Returns a scalar. With None, any feasible point is a solution.
        eq: Returns values that must be zero.
        ineq: Returns values that must not be positive.
        complementarity: `(G, H)`, a `Box`, `Vanishing`, `Switching`, `Cardinality`, `Cones`, or
            a list of these.
        bounds: `(lower, upper)`. Each broadcasts against `x`, and may be infinite or None. The
            whole tuple, or either side, may be a function of `params`.
        scale: Typical sizes of the variables, which broadcast against `x`, or a function of
            `params` that gives them. Sizes that are None are estimated.
        cones: Returns an array or a pytree, in which each vector (t, u) along a last axis must
            have ‖u‖ <= t.
    """

    objective: Function | None
    eq: Function | None = None
    ineq: Function | None = None
    complementarity: Complementarity | None = None
    bounds: Any = None
    scale: Any = None
    cones: Function | None = None

    def __post_init__(self) -> None:
        for name in ("objective", "eq", "ineq", "cones"):
            if getattr(self, name) is not None:
                require_function(getattr(self, name), name)
        groups(self)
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
    return isinstance(pairs, tuple | list) and all(
        isinstance(p, Group | tuple | list) for p in pairs
    )


def groups(problem: Problem) -> tuple[Group, ...]:
    """All that `complementarity` holds, with plain pairs written as a `Box`."""
    if problem.complementarity is None:
        return ()
    given: Any = problem.complementarity if has_groups(problem) else [problem.complementarity]
    if not all(isinstance(group, Group) or _is_pair(group) for group in given):
        raise TypeError(
            "`complementarity` must be (G, H), a Box, or a list of these. Vanishing, Switching, "
            "Cardinality and Cones may stand wherever a Box does."
        )
    return tuple(group if isinstance(group, Group) else Box(*group) for group in given)


class Functions:
    """The functions of a problem as a cache key: equal when they are the same functions."""

    def __init__(self, problem: Problem) -> None:
        self.problem = dataclasses.replace(problem, bounds=None, scale=None)
        plain = problem.objective, problem.eq, problem.ineq, problem.cones
        self._key = (*map(hashable, plain), groups(problem), has_groups(problem))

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
