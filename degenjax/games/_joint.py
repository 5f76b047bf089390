"""The first-order conditions of all leaders, as one complementarity problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax import bilevel
from degenjax._groups import Box
from degenjax._problem import Problem
from degenjax.games._equilibrium import Prices
from degenjax.games._responses import Point, Responses
from degenjax.games._terms import AllRows, dot


class Forces(NamedTuple):
    """One leader's multipliers of the lower level's conditions."""

    eq: Any
    g: Any
    h: Any
    product: Any


class Unknowns(NamedTuple):
    z: bilevel.Variables
    duals: AllRows
    forces: dict[Any, Forces]


class Joint:
    """With the lower level's KKT conditions E = 0 and 0 <= G ⊥ H >= 0, leader i has the Lagrangian

        Lᵢ + aᵢ·E − gᵢ·G − hᵢ·H + ξᵢ G·H,      0 <= gᵢ ⊥ G,      0 <= hᵢ ⊥ H.

    It is stationary in that leader's own variables and in all of the lower level's. This is the
    strong stationarity of every leader at once (Leyffer and Munson, 2010).

    Attributes:
        problem: These conditions, in `Unknowns`.
    """

    def __init__(self, responses: Responses, x0: Any) -> None:
        self._responses, self._terms = responses, (terms := responses.terms)
        assert terms.game.lower is not None
        params, lower = responses.params, bilevel.Bilevel(lambda *_: 0.0, terms.game.lower)
        self._single = single = bilevel.SingleLevel(lower, terms.x0, x0, params)
        self._duals = terms.no_duals(*self._arguments(single.x0, params))
        like = jax.eval_shape(lambda z: self._lower_level(z, params), single.x0)
        zeros = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        self._forces = Forces._make([*zeros, np.zeros((), terms.dtype)])

        def rows(w: Unknowns, params: Any = None) -> AllRows:
            return terms.rows(*self._arguments(w.z, params))

        def eq(w: Unknowns, params: Any = None) -> Any:
            followed = [slopes[1:] for slopes in self._slopes(w, params).values()]
            return single._eq(w.z, params), rows(w, params).of_kind("eq"), followed

        def forces(w: Unknowns, params: Any = None) -> Any:
            own = [(forces.g, forces.h) for forces in w.forces.values()]
            return single._signed_duals(w.z), w.duals.of_kind("ineq"), own

        def slacks(w: Unknowns, params: Any = None) -> Any:
            _, g, h = self._lower_level(w.z, params)
            own = jax.tree.map(jnp.negative, rows(w, params).of_kind("ineq"))
            return h, own, [(g, h)] * len(w.forces)

        limits = zip(single._bounds(None), terms.domain(), strict=True)
        self.problem = Problem(
            None,
            eq,
            complementarity=[
                terms.box(lambda w, *_: w.z.upper, self._own_slopes),
                Box(forces, slacks),
            ],
            bounds=[Unknowns(z._replace(upper=u), None, None) for z, u in limits],  # type: ignore[arg-type]
        )

    def _arguments(self, z: bilevel.Variables, params: Any) -> tuple[Any, ...]:
        return self._responses.arguments(Point(*self._single._point(z)), params)

    def _lower_level(self, z: bilevel.Variables, params: Any) -> tuple[Any, Array, Array]:
        single = self._single
        return single._eq(z, params), single._signed_duals(z), single._slacks(z, params)

    def _slopes(self, w: Unknowns, params: Any) -> dict[Any, bilevel.Variables]:
        def lagrangian(z: bilevel.Variables, name: Any) -> Array:
            forces, (eq, g, h) = w.forces[name], self._lower_level(z, params)
            value = self._terms.lagrangian(name, w.duals, *self._arguments(z, params))
            return (
                value + dot(forces.eq, eq) - forces.g @ g - forces.h @ h + forces.product * (g @ h)
            )

        return {name: jax.grad(lagrangian)(w.z, name) for name in self._terms.names}

    def _own_slopes(self, w: Unknowns, params: Any = None) -> dict[Any, Any]:
        return {name: slopes.upper[name] for name, slopes in self._slopes(w, params).items()}

    def start(self, point: Point) -> Unknowns:
        forces = dict.fromkeys(self._terms.names, self._forces)
        return Unknowns(self._single.start(*point), self._duals, forces)

    def point(self, w: Unknowns) -> Point:
        return Point(*self._single._point(w.z))

    def prices(self, w: Unknowns) -> Prices:
        return self._terms.prices(w.duals, self._own_slopes(w, self._responses.params))
