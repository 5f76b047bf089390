"""The problem linearized along a path of parameters, solved branch by branch."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import max_norm
from degenjax._derivatives._active import (
    ActiveSet,
    blocks,
    equations,
    pinned,
    stack_multipliers,
    stack_values,
)
from degenjax._derivatives._scaling import Scaling
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization, lagrange_system
from degenjax._problem import Problem
from degenjax._solution import Solution
from degenjax._solve import solve
from degenjax._support._pytree import Record, select

# Branches are enumerated, so their number must be bounded.
_MOST_OPEN_PAIRS = 12


class _Branch(Record):
    """The derivative on one branch, and the objective's growth along it to two orders.

    Attributes:
        excess: The first-order growth beyond what the solution's own multipliers predict. It is
            infinite if the branch is infeasible, and NaN if it could not be solved.
    """

    d: Array
    excess: Array
    curvature: Array

    def beats(self, other: "_Branch", margin: Array) -> Array:
        tied = jnp.abs(self.excess - other.excess) <= margin
        better = jnp.where(tied, self.curvature < other.curvature, self.excess < other.excess)
        return better | jnp.isnan(self.excess)


def _rate(function: Callable[[Array], Array], t: Array) -> Array:
    return jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def _or_one(size: Array) -> Array:
    return jnp.where(size > 0, size, 1)


class Linearized:
    """The subproblems for the derivative d of x, scaled so that their data are of size one."""

    def __init__(
        self,
        path: Callable[[Array], StandardForm],
        form: StandardForm,
        point: Iterate,
        local: Linearization,
        active: ActiveSet,
    ) -> None:
        self.path, self.form, self.x, self.local, self.active = path, form, point.x, local, active
        self.zero, self.units = jnp.zeros((), form.dtype), form.units.x
        scaling = Scaling.of(form, local, active)
        self.unit, self.size = scaling.unit, scaling.size
        multipliers = stack_multipliers(point.y, point.z_lower - point.z_upper)
        self.force = jnp.where(active.held, multipliers / self.unit / self.size, 0)
        # Equal bounds may part, so both take part.
        self.touching = active.touching | pinned(form)
        shift = _rate(lambda t: self._evaluate(t, self.x)[1], self.zero) * self.unit
        stiffness, load = self._stiffness(local), max_norm(self._load(point.y))
        bend = jnp.where(stiffness > 0, load / _or_one(stiffness), 0)
        self.length = _or_one(jnp.maximum(max_norm(shift), bend))
        self.shift = shift / self.length

    def solve(self, wanted: Array) -> Array:
        """The derivative on the best branch, or NaN if there is none or it is not `wanted`.

        Pairs without multipliers are branched on first. If the solution is strongly stationary
        and one of those branches has no excess, no other branch can do better.
        """
        form, active = self.form, self.active
        *_, g, h = form.split(self.force[: form.m])
        biactive = form.split(active.biactive[: form.m])[2]
        idle = biactive & (g == 0) & (h == 0)
        bits = jnp.where(idle, jnp.cumsum(idle), jnp.sum(idle) + jnp.cumsum(biactive & ~idle)) - 1
        bits = jnp.clip(bits, 0, _MOST_OPEN_PAIRS).astype(jnp.int32)
        strong = jnp.all((g >= 0) & (h >= 0), where=biactive)

        def is_open(carry: tuple[Array, _Branch]) -> tuple[Array, Array]:
            """Whether branches remain, and whether they are few enough."""
            index, best = carry
            first_round = index >> jnp.minimum(jnp.sum(idle), 30) == 0
            enough = strong & (first_round | (best.excess <= active.margin))
            pairs = jnp.where(enough, jnp.sum(idle), jnp.sum(biactive))
            return index >> jnp.minimum(pairs, 30) == 0, pairs <= _MOST_OPEN_PAIRS

        def goes_on(carry: tuple[Array, _Branch]) -> Array:
            remain, few = is_open(carry)
            return wanted & remain & few & ~jnp.isnan(carry[1].excess)

        def visit(carry: tuple[Array, _Branch]) -> tuple[Array, _Branch]:
            index, best = carry
            g_is_zero = (g >= h) ^ ((index >> bits) & 1 == 1)
            sides = jnp.concatenate([biactive & g_is_zero, biactive & ~g_is_zero])
            chosen = jnp.pad(sides, (form.n_eq + form.n_ineq, 2 * form.n))
            branch = self._branch(equations(form, active) | chosen)
            return index + 1, select(branch.beats(best, active.margin), branch, best)

        nothing = _Branch(jnp.zeros_like(self.x), self.zero + jnp.inf, self.zero)
        last = jax.lax.while_loop(goes_on, visit, (jnp.int32(0), nothing))
        found = jnp.isfinite(last[1].excess) & ~is_open(last)[0]
        return jnp.where(found, last[1].d, jnp.nan)

    def _branch(self, is_equation: Array) -> _Branch:
        """The linear program, then the quadratic one. They share a loop, to compile one solve."""
        form, active = self.form, self.active
        size = self.size

        def stage(force: Array, is_quadratic: Array) -> tuple[Array, tuple[Any, ...]]:
            y = (force * self.unit * size)[: form.m]
            local, load = form._derivatives(self.x, y), self._load(y) / self.length
            scale = _or_one(jnp.maximum(self._stiffness(local), max_norm(load)))

            def objective(d: Array) -> Array:
                quadratic = d @ (self.units * (local.hessian @ (self.units * d)) / 2 + load) / scale
                return jnp.where(is_quadratic, quadratic, -force @ self._linearized(d))

            # Solutions of the linear program are the points that keep its multipliers' rows zero.
            found = self._minimize(objective, is_equation | (is_quadratic & (force > 0)))
            net = found.multipliers.lower - found.multipliers.upper
            new = jnp.concatenate([found.multipliers.eq + found.multipliers.ineq, net, -net])
            new = jnp.where(is_equation | (self.touching & (new > active.margin)), new, 0)
            return jnp.where(is_quadratic, force, new), (
                found.x,
                found.objective,
                found.success,
                found.infeasibility,
            )

        stages = jnp.array([False, True])
        force, (d, value, success, violation) = jax.lax.scan(stage, self.force, stages)
        d = d[1] * self.length * self.units

        def lagrangian(t: Array) -> Array:
            objective, values = self._evaluate(t, self.x + t * d)
            return objective + (force * self.unit * size) @ values

        unsolved = jnp.where(violation[0] > active.margin, jnp.inf, jnp.nan)
        curvature = _rate(lambda t: _rate(lagrangian, t), self.zero)
        return _Branch(d, jnp.where(jnp.all(success), value[0], unsolved), curvature)

    def _minimize(self, objective: Callable[[Array], Array], is_equation: Array) -> Solution:
        """Minimizes subject to the linearized constraints that touch the solution."""
        form = self.form
        touching, equal, shift = (blocks(form, a) for a in (self.touching, is_equation, self.shift))
        lower = jnp.where(touching[1], shift[1], -jnp.inf)
        upper = jnp.where(touching[2], -shift[2], jnp.inf)
        problem = Problem(
            objective,
            eq=lambda d: jnp.where(equal[0], self._linearized(d)[: form.m], 0),
            ineq=lambda d: jnp.where(touching[0] & ~equal[0], self._linearized(d)[: form.m], -1),
            bounds=(jnp.where(equal[2], upper, lower), jnp.where(equal[1], lower, upper)),
            scale=1.0,
        )
        # Dependent rows agree only as well as the solution is known.
        return solve(problem, jnp.zeros_like(self.x), tol=self.active.margin / 10)

    def _linearized(self, d: Array) -> Array:
        d = self.units * d
        change = jnp.concatenate([self.local.jacobian @ d, -d, d]) * self.unit
        return jnp.where(self.touching, change + self.shift, 0)

    def _evaluate(self, t: Array, x: Array) -> tuple[Array, Array]:
        """The objective and the touching constraints, on the path."""
        moved = self.path(t)
        objective, rows = moved.evaluate(x)
        return objective, jnp.where(self.touching, stack_values(moved, x, rows), 0)

    def _load(self, y: Array) -> Array:
        """The rate at which the gradient of the Lagrangian changes along the path."""
        return (
            _rate(lambda t: lagrange_system(self.path(t).evaluate, self.x, y)[0], self.zero)
            * self.units
        )

    def _stiffness(self, local: Linearization) -> Array:
        return max_norm(self.units * (abs(local.hessian) @ self.units))
