"""The lower problem at many values of the upper variables, with flat points in NumPy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._derivatives._active import stack_values
from degenjax._model._form import StandardForm
from degenjax._model._inputs import Shapes, flatten
from degenjax._sweep import sweep
from degenjax.bilevel._check import counts, is_feasible, standing
from degenjax.bilevel._problem import lower_params
from degenjax.bilevel._rows import from_rows, row_map, take, to_rows
from degenjax.bilevel._single_level import SingleLevel, Variables, lower_iterate
from degenjax.methods import Hybrid

# Many starts do the work of restarts, and a start that fails should fail fast.
_METHOD = Hybrid(restarts=0)


class Rival(NamedTuple):
    """The best feasible point that a search found.

    Attributes:
        value: Its objective, infinite if there is none.
        x: The point.
        duals: Its multipliers, as [rows; lower bounds; upper bounds]. Zero if its solve failed.
        solved: Whether any solve of the search succeeded.
    """

    value: np.ndarray
    x: np.ndarray
    duals: np.ndarray
    solved: np.ndarray


def carried(form: StandardForm, x: Array, side: Array) -> Array:
    """`x` within the bounds of `form`: at the lower or the upper one where `side` is −1 or 1."""
    return jnp.where(side < 0, form.lower, jnp.where(side > 0, form.upper, form.clip(x)))


class LowerLevel:
    """Evaluates and solves the lower problem of `single`, for stacks of flat u and x.

    Attributes:
        at: Maps (u, x, side) to the objective and the values of [rows; lower bounds; upper
            bounds] at the `carried` point.
        standing: Maps (`Variables`, residual) to the results of `standing`, and the lower
            `Multipliers`.
    """

    def __init__(self, single: SingleLevel, params: Any) -> None:
        self.single, self.params, self.layout = single, params, single._layout
        self.u_shapes, self.x_shapes = Shapes.of(single.x0.upper), Shapes.of(single.x0.lower)
        u, x, _ = single.x0
        self._u0, x0 = (to_rows(take(tree, None)) for tree in (u, x))
        zero = np.zeros((), self.layout.dtype)
        self.at = row_map(self._at, (self._u0[0], x0[0], x0[0]), params)
        self._feasible = row_map(self._is_feasible, (self._u0[0], x0[0]), params)
        self.standing = row_map(self._standing, (single.x0, zero), params)

    def _at(self, u: Array, x: Array, side: Array, params: Any) -> tuple[Array, Array]:
        form = self.single._form(self.u_shapes.unflatten(u), self.single.x0.lower, params)
        x = carried(form, x, side)
        value, rows = form.evaluate(x)
        return value, stack_values(form, x, rows)

    def _is_feasible(self, u: Array, x: Array, params: Any) -> Array:
        form = self.single._form(self.u_shapes.unflatten(u), self.single.x0.lower, params)
        return is_feasible(form, x).astype(form.dtype)

    def _standing(self, z: Variables, residual: Array, params: Any) -> Any:
        form = self.single._form(z.upper, z.lower, params)
        value, allowed, feasible = standing(form, flatten(z.lower, form.dtype), residual)
        _, multipliers = form.unflatten(lower_iterate(form, z, self.single._kept))
        return value, allowed, feasible.astype(form.dtype), multipliers

    def largest_change(self, u: np.ndarray, x: np.ndarray) -> float:
        """The most that the objective changes at one of `u` when the `x` are shuffled."""
        swapped = np.random.default_rng(0).permutation(x)
        changes = np.abs(self.at(u, x, 0 * x)[0] - self.at(u, swapped, 0 * x)[0])
        return float(changes.max(initial=0, where=changes < np.inf))

    def search(self, u: np.ndarray, starts: np.ndarray) -> Rival:
        """For each `u[i]`, the best of the solves from `starts[i]`, or from shared `starts`."""
        starts = np.broadcast_to(starts, (len(u), *starts.shape[-2:]))
        count, each, n = starts.shape
        # A sweep raises an error if the bounds of its first start cross. At u0 they do not.
        u = np.vstack([self._u0, np.repeat(u, each, axis=0)])
        x = np.vstack([starts[0, :1], starts.reshape(-1, n)])
        found = sweep(
            self.single._checked,
            from_rows(self.x_shapes, x),
            lower_params(from_rows(self.u_shapes, u), self.params),
            params_axis=0 if self.params is None else (0, None),
            method=_METHOD,
        )
        solutions = take(jax.device_get(found.solutions), slice(1, None))
        feasible = self._feasible(u[1:], to_rows(solutions.x)) > 0
        values = np.where(counts(solutions, feasible), solutions.objective, np.inf)
        index = np.arange(count) * each + values.reshape(count, each).argmin(axis=1)
        best = take(solutions, index)
        forces = best.multipliers
        duals = to_rows((forces.eq, forces.ineq, forces.cones, forces.lower, forces.upper))
        solved = solutions.success.reshape(count, each).any(axis=1)
        duals = np.where(best.success[:, None], duals, 0)
        return Rival(values[index], to_rows(best.x), duals, solved)
