"""Leaders above one lower problem: best responses in turn, and their joint conditions."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._model._form import default_tol
from degenjax._sweep import sweep
from degenjax.bilevel._rows import take
from degenjax.games._equilibrium import Equilibrium, Prices
from degenjax.games._joint import Joint
from degenjax.games._responses import Point, Responses, as_vector
from degenjax.games._terms import Terms, excused, trial_points
from degenjax.methods import Hybrid

_MOST_ROUNDS = 20
_STARTS = 8  # of the joint conditions
_MOST_JUDGED = 8  # solutions of those, each of which takes a search for every leader
_SOLVER: Any = {
    "method": Hybrid(restarts=1),
    "max_steps": 500,
    "chunk_size": _STARTS,
    "progress": False,
}


def solve_leaders(terms: Terms, x0: Any, params: Any) -> Equilibrium:
    """Best responses may converge slowly or cycle, and the joint conditions hold at other points
    than equilibria too. So the first give starts to the second, and regrets decide.
    """
    search = _Search(terms, x0, params)
    results = []
    for result in search.results():
        results.append(result)
        if result.success:
            break
    best = min(
        results,
        key=lambda r: (not r.success, np.nan_to_num(np.max([*r.regret.values()]), nan=np.inf)),
    )
    return jax.tree.map(jnp.asarray, best.replace(cycled=search.cycled))


class _Search:
    def __init__(self, terms: Terms, x0: Any, params: Any) -> None:
        self.terms, self.params, self.tol = terms, params, default_tol(terms.dtype)
        self.responses = Responses(terms, params)
        self.joint, self.cycled = Joint(self.responses, x0), False
        u0 = terms.shapes.unflatten(np.clip(as_vector(terms.x0), *self.responses.limits))
        blank = self.joint.point(self.joint.start(Point(u0, x0, None)))  # type: ignore[arg-type]
        self.start = self.responses.best(None, u0, x0) or blank
        self._judged: list[np.ndarray] = []

    def results(self) -> Iterator[Equilibrium]:
        """Verdicts on ever less likely points. There is at least one."""
        point, visited = self.start, [self.start]
        for _ in range(_MOST_ROUNDS):
            for leader in range(len(self.terms.names)):
                point = self.responses.best(leader, point.u, point.x) or point
            repeats = self._among(point, [as_vector(old.u) for old in visited], self.tol**0.75)
            visited.append(point)
            self.cycled = bool(repeats.any() and not repeats[-1])
            mean = jax.tree.map(lambda *leaves: np.mean(leaves, axis=0), *visited[1:])
            yield from self._joint_solutions([point, mean])
            if repeats.any():
                break
        yield self._judge(point, None)
        others = trial_points(as_vector(point.u), self.responses.limits, _STARTS)
        yield from self._joint_solutions(
            [point._replace(u=self.terms.shapes.unflatten(u)) for u in others]
        )

    def _among(self, point: Point, others: list[np.ndarray], tol: float) -> np.ndarray:
        u = as_vector(point.u)
        return np.array(
            [np.abs(u - other).max() <= tol * np.abs([u, other]).max() for other in others]
        )

    def _joint_solutions(self, points: list[Point]) -> Iterator[Equilibrium]:
        starts = jax.tree.map(lambda *leaves: np.stack(leaves), *map(self.joint.start, points))
        found = jax.device_get(sweep(self.joint.problem, starts, self.params, **_SOLVER).solutions)
        for i in np.flatnonzero(found.success):
            point = self.joint.point(unknowns := take(found.x, i))
            is_new = not self._among(point, self._judged, self.tol**0.5).any()
            if is_new and len(self._judged) < _MOST_JUDGED:
                self._judged.append(as_vector(point.u))
                yield self._judge(point, self.joint.prices(unknowns))

    def _costs(self, point: Point) -> np.ndarray:
        return np.array([*self.terms.costs(*self.responses.arguments(point, self.params)).values()])

    def _judge(self, point: Point, prices: Prices | None) -> Equilibrium:
        """Without `prices` the point solves no joint conditions, so its rows are tested here."""
        terms, costs = self.terms, self._costs(point)
        responses = (self.responses.best(i, point.u, point.x) for i in range(len(costs)))
        least = [np.nan if own is None else self._costs(own)[i] for i, own in enumerate(responses)]
        regret = np.maximum(costs - least, 0)
        success = np.all(regret <= excused(costs, self._spreads(point, costs), self.tol))
        if prices is None:
            rows = terms.rows(*self.responses.arguments(point, self.params))
            eq, ineq = (as_vector(rows.of_kind(kind)) for kind in ("eq", "ineq"))
            success &= np.all(np.r_[np.abs(eq), ineq] <= self.tol)
            unknown = self.joint.prices(self.joint.start(point))
            prices = jax.tree.map(lambda leaf: np.nan * leaf, unknown)
        return Equilibrium(
            x=point.u,
            multipliers=prices,
            costs=dict(zip(terms.names, costs, strict=True)),
            regret=dict(zip(terms.names, regret, strict=True)),
            success=jnp.asarray(success and self.responses.solves_lower(point)),
            differentiable=jnp.asarray(False),
            cycled=jnp.asarray(False),
            lower=point.x,
            lower_multipliers=point.multipliers,
        )

    def _spreads(self, point: Point, costs: np.ndarray) -> np.ndarray:
        """How much each cost changes, to first order, when every variable is doubled."""

        def of(point: Point) -> Any:
            return jnp.stack(
                [*self.terms.costs(*self.responses.arguments(point, self.params)).values()]
            )

        slopes = jax.tree.leaves(jax.jacrev(of)(point))
        terms = (
            abs(s * leaf).reshape(len(costs), -1)
            for s, leaf in zip(slopes, jax.tree.leaves(point), strict=True)
        )
        return np.maximum(np.nan_to_num(np.hstack([*terms]), posinf=0).sum(axis=1), self.tol**0.5)
