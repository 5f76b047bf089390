"""Values and derivatives of a problem at one point, as NumPy arrays and sparse matrices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from degenjax._certify._budget import Budget
from degenjax._form import Iterate, StandardForm
from degenjax._inputs import Bounds
from degenjax._problem import Functions, Problem
from degenjax._pytree import Record, static
from degenjax._solution import Multipliers

# Derivatives are taken this many columns at a time, which bounds their memory.
_BLOCK = 128


class _Model(Record):
    """What the compiled functions take. Equal problems share their programs."""

    x: Any
    params: Any
    bounds: Bounds
    functions: Functions = static()

    def form(self) -> StandardForm:
        return StandardForm._build(self.functions.problem, self.bounds, self.x, self.params, None)

    def values(self, x: Array) -> Array:
        return jnp.hstack(self.form().evaluate(x))


@jax.jit
def _flatten(model: _Model, multipliers: Multipliers | None) -> tuple[Iterate, Array, Array]:
    form = model.form()
    return form.iterate(model.x, multipliers), form.lower, form.upper


@jax.jit
def _differentiate(model: _Model, x: Array, weights: Array, directions: Array) -> tuple[Any, Any]:
    """The values [f; c], and along each direction their slopes and the Hessian of their sum."""

    def first_order(x: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(model.values, x)
        return values, pull_back(weights)[0]

    return jax.vmap(lambda v: jax.jvp(first_order, (x,), (v,)), out_axes=(None, 0))(directions)


@jax.jit
def _curvatures(model: _Model, x: Array, direction: Array) -> Array:
    return jax.jvp(lambda x: jax.jvp(model.values, (x,), (direction,))[1], (x,), (direction,))[1]


class Point:
    """A problem at one point, with its finite bounds as further rows.

    The rows are `[eq; ineq; −G; −H; lower − x; x − upper]`, and a multiplier has an entry for
    each. A fixed variable has only its lower row, which is an equality.

    Attributes:
        equality: Marks the equalities.
        pairs: The rows of G and H, one pair to a line.
        given: The multipliers that came with the point.
    """

    def __init__(
        self, problem: Problem, form: StandardForm, x: Any, params: Any, multipliers: Any
    ) -> None:
        self.form = form
        self._model = _Model(x, params, form.bounds, Functions(problem))
        iterate, lower, upper = jax.tree.map(
            lambda a: np.asarray(a, float), _flatten(self._model, multipliers)
        )
        self.x, self._lower, self._upper = iterate.x, lower, upper
        self._fixed = lower == upper
        self.has_lower = np.flatnonzero(lower > -np.inf)
        self.has_upper = np.flatnonzero((upper < np.inf) & ~self._fixed)
        identity = sparse.eye_array(form.n, format="csr")
        self._bound_rows = sparse.vstack([-identity[self.has_lower], identity[self.has_upper]])

        values = self._evaluate(self.x, np.zeros(form.m + 1), 0)[0]
        self.objective = float(values[0])
        with np.errstate(invalid="ignore"):
            self.rows = self._with_bounds(values[1:], lower - self.x, self.x - upper)
        no = np.zeros(form.n, bool)
        self.equality = self._with_bounds(np.arange(form.m) < form.n_eq, self._fixed, no)
        self.pairs = np.stack(form.split(np.arange(form.m))[2:], axis=1)
        z_lower = iterate.z_lower - np.where(self._fixed, iterate.z_upper, 0)
        self.given = self._with_bounds(iterate.y, z_lower, iterate.z_upper)

    def _with_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, lower[self.has_lower], upper[self.has_upper]])

    @property
    def infeasibility(self) -> float:
        """The largest violation of a row or of `min(G, H) = 0`; infinite at a NaN."""
        if not np.isfinite(self.x).all() or np.isnan(self.rows).any():
            return np.inf
        return float(self.violation(self.rows).max(initial=0)) + 0.0

    def violation(self, rows: np.ndarray) -> np.ndarray:
        """How far each of these row values is from feasible. A pair's gap is on its nearer side."""
        two_sided = self.equality.copy()
        two_sided[self.nearer_sides(rows)] = True
        return np.where(two_sided, np.abs(rows), np.maximum(rows, 0))

    def nearer_sides(self, rows: np.ndarray) -> np.ndarray:
        """For each pair, the row of its smaller side."""
        return self.pairs[np.arange(len(self.pairs)), rows[self.pairs].argmax(axis=1)]

    def jacobian(self, x: np.ndarray, budget: Budget) -> sparse.csr_array:
        """The gradients at `x` of the objective and of every row, one to a line."""
        slopes = self._matrix(x, np.zeros(self.form.m + 1), 1, budget)
        return sparse.vstack([slopes.T, self._bound_rows], format="csr")

    def hessian(self, y: np.ndarray, budget: Budget) -> np.ndarray:
        """The Hessian of the Lagrangian with multiplier `y`."""
        hessian = self._matrix(self.x, np.append(1, y[: self.form.m]), 2, budget).toarray()
        return (hessian + hessian.T) / 2

    def curvatures(self, direction: np.ndarray) -> np.ndarray:
        """The second derivatives along `direction` of the objective and of every row."""
        values = _curvatures(self._model, *self._cast(self.x, direction))
        return np.pad(np.asarray(values, float), (0, len(self.rows) - self.form.m))

    def nearby(self, step: float) -> np.ndarray:
        """A point that differs by about `step` in every variable, where the bounds have room."""
        random = np.random.default_rng(0)
        move = step * random.uniform(0.75, 1.25, self.x.size) * random.choice([-1, 1], self.x.size)
        blocked = (self.x + move < self._lower) | (self.x + move > self._upper)
        moved = self.x + np.where(blocked, -move, move)
        return np.where((moved < self._lower) | (moved > self._upper), self.x, moved)

    def as_variables(self, vector: np.ndarray) -> Any:
        """A flat vector in the shape of the user's variables."""
        return self.form.traced.variables.unflatten(vector)

    def as_multipliers(self, y: np.ndarray) -> Multipliers:
        """A multiplier of the rows in the user's own shapes."""
        y, at_lower, at_upper = np.split(y, np.cumsum([self.form.m, self.has_lower.size]))
        lower, upper = np.zeros((2, self.form.n))
        lower[self.has_lower], upper[self.has_upper] = at_lower, at_upper
        upper = np.where(self._fixed, np.maximum(-lower, 0), upper)
        iterate = Iterate(*self._cast(self.x, y, np.maximum(lower, 0), upper))
        return jax.tree.map(np.asarray, self.form.unflatten(iterate)[1])

    def _cast(self, *arrays: np.ndarray) -> list[Any]:
        return [array.astype(self.form.dtype) for array in arrays]

    def _evaluate(self, x: np.ndarray, weights: np.ndarray, start: int) -> list[np.ndarray]:
        directions = np.eye(min(_BLOCK, x.size), x.size, start)
        (values, _), slopes = _differentiate(self._model, *self._cast(x, weights, directions))
        return [np.asarray(array, float) for array in (values, *slopes)]

    def _matrix(self, x: np.ndarray, weights: np.ndarray, order: int, budget: Budget) -> Any:
        evaluate, blocks = functools.partial(self._evaluate, x, weights), []
        for start in range(0, x.size, _BLOCK):
            budget.remaining()
            blocks.append(sparse.csr_array(evaluate(start)[order][: x.size - start]))
        return sparse.vstack(blocks, format="csr")
