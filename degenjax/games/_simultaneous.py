"""A game with no lower level, as one complementarity problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._groups import Box
from degenjax._model._form import default_tol
from degenjax._model._inputs import flatten
from degenjax._problem import Problem
from degenjax._solve import solve
from degenjax._sweep import sweep
from degenjax.games._equilibrium import Equilibrium
from degenjax.games._terms import AllRows, Terms, excused, trial_points
from degenjax.methods import Hybrid

_FAR_STARTS = 5
_NEAR = 0.01  # The start at this share of the way to a far one slides off a saddle.
# Several starts do the work of restarts.
_SEARCH: Any = {"method": Hybrid(restarts=0), "max_steps": 300, "progress": False}


class _Unknowns(NamedTuple):
    x: dict[Any, Any]
    duals: AllRows


def solve_simultaneous(terms: Terms, params: Any) -> Equilibrium:
    """With Lᵢ for the Lagrangian of player i, it solves

        lowerᵢ <= xᵢ <= upperᵢ ⊥ ∇ᵢLᵢ,      eq = 0,      0 <= μ ⊥ −ineq >= 0,

    in which a shared row has one multiplier (Rosen, 1965; Facchinei and Kanzow, 2010).
    """
    rest = () if params is None else (params,)

    def slopes(z: _Unknowns, *rest: Any) -> dict[Any, Any]:
        def lagrangian(part: Any, name: Any) -> Array:
            return terms.lagrangian(name, z.duals, z.x | {name: part}, *rest)

        return {name: jax.grad(lagrangian)(z.x[name], name) for name in terms.names}

    def slacks(z: _Unknowns, *rest: Any) -> Any:
        return jax.tree.map(jnp.negative, terms.rows(z.x, *rest).of_kind("ineq"))

    terms.limits(params)  # checks them
    start, (lower, upper) = _Unknowns(terms.x0, terms.no_duals(terms.x0, *rest)), terms.domain()
    conditions = Problem(
        None,
        eq=lambda z, *rest: terms.rows(z.x, *rest).of_kind("eq"),
        complementarity=[
            terms.box(lambda z, *_: z.x, slopes),
            Box(lambda z, *_: z.duals.of_kind("ineq"), slacks),
        ],
        bounds=(_Unknowns(lower, None), _Unknowns(upper, None)),  # type: ignore[arg-type]
    )
    found = solve(conditions, start, params)
    regret, vanishes = _regrets(terms, jax.lax.stop_gradient(found.x.x), params)
    success = found.success & vanishes
    # As for any failure, the derivative is zero.
    z = jax.tree.map(lambda a: jnp.where(success, a, jax.lax.stop_gradient(a)), found.x)
    return Equilibrium(
        x=z.x,
        multipliers=terms.prices(z.duals, slopes(z, *rest)),
        costs=terms.costs(z.x, *rest),
        regret=dict(zip(terms.names, regret, strict=True)),
        success=success,
        differentiable=success & found.differentiable,
        cycled=jnp.zeros_like(success),
    )


def _regrets(terms: Terms, x: dict[Any, Any], params: Any) -> tuple[Array, Array]:
    """What each player gains by its best response to `x`, and whether all of that is nil.

    The players' problems are independent, so they are solved as one, from several starts.
    """

    def deviations(y: Any, x: Any, params: Any) -> list[tuple[Any, ...]]:
        rest = () if params is None else (params,)
        return [(name, x | {name: y[name]}, *rest) for name in terms.names]

    def costs(y: Any, x: Any, params: Any) -> Array:
        return jnp.stack([terms.cost(*arguments) for arguments in deviations(y, x, params)])

    def rows(kind: str, y: Any, x: Any, params: Any) -> Array:
        values = [(terms.shared(*a[1:]), terms.own(*a)) for a in deviations(y, x, params)]
        return flatten([getattr(rows, kind) for both in values for rows in both], terms.dtype)

    def excess(kind: str, y: Any, data: Any) -> Array:
        """A player need not mend the errors of x, which it may have no means to."""
        x, _, params = data
        given = rows(kind, x, x, params)
        return rows(kind, y, x, params) - (given if kind == "eq" else jnp.maximum(given, 0))

    def bounds(data: Any) -> Any:
        return tuple(map(terms.shapes.unflatten, terms.limits(data[2])))

    responses = Problem(
        lambda y, data: jnp.sum(costs(y, data[0], data[2]) / data[1]),
        eq=lambda y, data: excess("eq", y, data),
        ineq=lambda y, data: excess("ineq", y, data),
        bounds=bounds if terms.limits_move else terms.domain(),
    )
    centre, tol = flatten(x, terms.dtype), default_tol(terms.dtype)
    far = trial_points(centre, terms.limits(params), _FAR_STARTS)
    starts = jax.vmap(terms.shapes.unflatten)(jnp.vstack([centre + _NEAR * (far[0] - centre), far]))
    present, each = costs(x, x, params), jax.vmap(lambda y: costs(y, x, params))
    changes = jnp.abs(each(starts) - present)
    # A low one of the changes far away, since a steep wall must excuse nothing.
    spread = jnp.sort(jnp.where(changes[1:] > 0, changes[1:], np.inf), axis=0)[1]
    spread = jax.lax.stop_gradient(jnp.where(spread < np.inf, spread, 1))
    found = sweep(
        responses, starts, (x, spread, params), chunk_size=len(changes), **_SEARCH
    ).solutions
    values = each(found.x)
    counts = (found.success | (found.infeasibility <= tol))[:, None] & (values < np.inf)
    regret = present - jnp.min(jnp.where(counts, values, present), axis=0).clip(None, present)
    is_nil = regret <= excused(present, spread, tol)
    regret = jnp.where(found.success.any() | ~is_nil.all(), regret, np.nan)
    return jax.lax.stop_gradient(regret), is_nil.all() & found.success.any()
