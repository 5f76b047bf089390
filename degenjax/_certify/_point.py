"""A problem at one point, in units in which its variables and functions are of order one."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import sparse

from degenjax._certify._budget import Budget
from degenjax._certify._sampler import Sampler
from degenjax._certify._sizes import Sizes, find_sizes
from degenjax._engine._optimality import Yardsticks, assess, yardsticks
from degenjax._model._form import Iterate, StandardForm
from degenjax._solution import Multipliers

_FARTHEST = 1e100  # a limit beyond this is as idle, and would overflow


class Verdict(NamedTuple):
    """What the final test of `solve` makes of a point and a multiplier.

    Attributes:
        residual: Its residual, as `imbalance` is the part due to the Lagrangian's gradient.
        slopes: What it divides that gradient by, in the units of the point.
        slacks: The room that it sees in each row.
        stakes: The same, weighted by how much a force on that row matters to the objective.
    """

    feasible: bool
    passes: bool
    residual: float
    imbalance: float
    slopes: np.ndarray
    slacks: np.ndarray
    stakes: np.ndarray


def _test(form: StandardForm, iterate: Iterate) -> tuple[Array, Array, Array, Yardsticks]:
    local = form._derivatives(iterate.x, iterate.y)
    found, gradient = assess(form, iterate, local), local.lagrangian
    gradient += iterate.z_upper - iterate.z_lower
    return found.violation, found.residual, gradient, yardsticks(form, iterate, local)


def _flatten(
    form: StandardForm, x: Any, multipliers: Multipliers | None
) -> tuple[Iterate, Array, Array]:
    return form.iterate(x, multipliers), form.lower, form.upper


class Point:
    """A problem at one point, with its finite bounds as further rows.

    The rows are `[eq; ineq; −G; −H; lower − x; x − upper]`, and a multiplier has an entry for
    each. A fixed variable has only its lower row, which is an equality. Only `objective`,
    `infeasibility` and the results of the `as_` methods are in the user's units.

    Attributes:
        equality: Marks the equalities.
        signed: Marks the inequalities and bounds, whose multipliers are nonnegative.
        pairs: The rows of G and H, one pair to a line.
        given: The multipliers that came with the point.
        infeasibility: The largest violation of a row or of `min(G, H) = 0`; infinite at a NaN.
    """

    def __init__(self, form: StandardForm, x: Any, multipliers: Any) -> None:
        self.form, self.tol = form, float(form.tol)
        iterate, lower, upper = jax.tree.map(
            lambda a: np.asarray(a, float), form._jit(_flatten)(form, x, multipliers)
        )
        self._sampler, self._x = Sampler(form, lower, upper), iterate.x
        self._fixed = lower == upper
        self.has_lower = np.flatnonzero(lower > -np.inf)
        self.has_upper = np.flatnonzero((upper < np.inf) & ~self._fixed)
        identity = sparse.eye_array(form.n, format="csr")
        self._bound_rows = sparse.vstack([-identity[self.has_lower], identity[self.has_upper]])

        values = self._sampler.values(self._x)
        self.objective = float(values[0])
        with np.errstate(invalid="ignore", over="ignore"):
            self._rows = self._with_bounds(values[1:], lower - self._x, self._x - upper)
        no = np.zeros(form.n, bool)
        self.equality = self._with_bounds(np.arange(form.m) < form.n_eq, self._fixed, no)
        self.pairs = np.stack(form.split(np.arange(form.m))[2:], axis=1)
        self.signed = ~self.equality
        self.signed[self.pairs] = False
        z_lower = iterate.z_lower - np.where(self._fixed, iterate.z_upper, 0)
        self._given = self._with_bounds(iterate.y, z_lower, iterate.z_upper)
        self.infeasibility = np.inf
        if np.isfinite(self._x).all() and not np.isnan(self._rows).any():
            self.infeasibility = float(self.violation(self._rows).max(initial=0)) + 0.0
        self._jacobian: sparse.csr_array | None = None
        self._adopt(Sizes.ones(self._sampler))

    def _with_bounds(self, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return np.concatenate([rows, lower[self.has_lower], upper[self.has_upper]])

    def _adopt(self, sizes: Sizes) -> None:
        self._sizes = sizes
        self._row_sizes = self._with_bounds(sizes.functions[1:], sizes.x, sizes.x)
        with np.errstate(over="ignore"):
            rows = np.clip(self._rows / self._row_sizes, -_FARTHEST, _FARTHEST)
        self.x, self.rows = self._x / sizes.x, rows
        self.given = self._given * self._row_sizes / sizes.functions[0]

    def find_units(self, budget: Budget) -> Sizes:
        """Leaves the user's units for those that suit the problem here."""
        if self.infeasibility < np.inf:
            self._jacobian = self._sampler.jacobian(self._x, budget)
            self._adopt(find_sizes(self._sampler, self._x, self._jacobian, budget))
        return self._sizes

    def judge(self, y: np.ndarray) -> Verdict:
        """Runs the final test with the multiplier `y`."""
        form, sizes = self.form, self._sizes
        violation, residual, gradient, sticks = jax.tree.map(
            lambda a: np.asarray(a, float), form._jit(_test)(form, self._iterate(y))
        )
        stake = np.maximum(1, sticks.slopes / max(1, abs(self.objective)))
        with np.errstate(all="ignore"):
            slacks = -self._rows / self._with_bounds(sticks.rows, sticks.x, sticks.x)
            return Verdict(
                feasible=bool(self.infeasibility < np.inf and violation <= self.tol),
                passes=bool(residual <= self.tol),
                residual=float(residual),
                imbalance=float(np.max(np.abs(gradient) / sticks.slopes)),
                slopes=sticks.slopes * sizes.x / sizes.functions[0],
                slacks=slacks,
                stakes=slacks * self._with_bounds(np.ones(form.m), stake, stake),
            )

    def violation(self, rows: np.ndarray) -> np.ndarray:
        """How far each of these row values is from feasible. A pair's gap is on its nearer side."""
        two_sided = self.equality.copy()
        two_sided[self.nearer_sides(rows)] = True
        return np.where(two_sided, np.abs(rows), np.maximum(rows, 0))

    def nearer_sides(self, rows: np.ndarray) -> np.ndarray:
        """For each pair, the row of its smaller side."""
        return self.pairs[np.arange(len(self.pairs)), rows[self.pairs].argmax(axis=1)]

    def jacobian(self) -> sparse.csr_array:
        """The gradients of the objective and of every row, one to a line."""
        assert self._jacobian is not None, "`find_units` comes first"
        return self._scaled(self._jacobian)

    def jacobian_nearby(self, step: float, budget: Budget) -> sparse.csr_array:
        """The same at a point that differs by about `step` in every variable."""
        moved = self._sampler.nearby(self._x, step * self._sizes.x)
        return self._scaled(self._sampler.jacobian(moved, budget))

    def _scaled(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        left, right = map(sparse.diags_array, (1 / self._sizes.functions, self._sizes.x))
        return sparse.vstack([left @ jacobian @ right, self._bound_rows], format="csr")

    def hessian(self, y: np.ndarray, budget: Budget) -> np.ndarray:
        """The Hessian of the Lagrangian with multiplier `y`."""
        weights = np.append(1, y[: self.form.m]) / self._sizes.functions
        hessian = self._sampler.hessian(self._x, weights, budget).toarray()
        return (hessian + hessian.T) / 2 * np.outer(self._sizes.x, self._sizes.x)

    def curvatures(self, direction: np.ndarray) -> np.ndarray:
        """The second derivatives along `direction` of the objective and of every row."""
        values = self._sampler.curvatures(self._x, direction * self._sizes.x)
        return np.pad(values / self._sizes.functions, (0, len(self.rows) - self.form.m))

    def as_direction(self, vector: np.ndarray) -> Any:
        """A direction in the user's variables, with the same largest entry."""
        variables = self.form.traced.variables
        vector, sizes = vector[: variables.size], self._sizes.x[: variables.size]
        stretch = np.abs(vector * sizes).max() / np.abs(vector).max() if vector.any() else 1
        return variables.unflatten(vector * sizes / stretch)

    def as_multipliers(self, y: np.ndarray) -> Multipliers:
        """A multiplier of the rows in the user's own shapes."""
        return jax.tree.map(np.asarray, self.form.unflatten(self._iterate(y))[1])

    def _iterate(self, y: np.ndarray) -> Iterate:
        y = y * self._sizes.functions[0] / self._row_sizes
        y, at_lower, at_upper = np.split(y, np.cumsum([self.form.m, self.has_lower.size]))
        lower, upper = np.zeros((2, self.form.n))
        lower[self.has_lower], upper[self.has_upper] = at_lower, at_upper
        upper = np.where(self._fixed, np.maximum(-lower, 0), upper)
        parts: list[Any] = [self._x, y, np.maximum(lower, 0), upper]
        return Iterate(*(part.astype(self.form.dtype) for part in parts))
