"""A problem around the point where a solve ended, in NumPy and sparse matrices."""

import functools
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from degenjax._diagnose._degree import within_degree
from degenjax._groups import NO_LIMIT
from degenjax._model._form import StandardForm
from degenjax._problem import Problem
from degenjax._solution import Solution

_ROUNDINGS = 16


class Local(NamedTuple):
    """Values and derivatives at one point. `rows` and `jacobian` cover all constraints."""

    objective: float
    gradient: np.ndarray
    rows: np.ndarray
    jacobian: sparse.csr_array
    hessian: sparse.csr_array


class Site:
    """The constraints are stacked as `[eq; ineq; −G; −H; lower − x; x − upper]`.

    Attributes:
        x, y: The point, and the multipliers of all constraints.
        sizes: The typical sizes of the variables.
        exists: Marks the constraints other than infinite bounds, whose rows are placeholders.
        equal: Marks the equations.
        sides: The rows of −G and of −H, with a column for each pair.
        twins: For each pair, the other one of the same two-sided entry, or else itself.
    """

    def __init__(self, problem: Problem, solution: Solution, params: Any) -> None:
        evidence = solution._evidence
        tol = None if evidence is None else float(evidence.tol)
        # Bounds that a solve saw only as tracers may cross, which is a conflict like any other.
        form = StandardForm.of(problem, solution.x, params, tol=tol, may_cross=True)
        self.form = form = form.replace(sparse=None)
        point = form.iterate(solution.x, solution.multipliers)
        self.x, self.lower, self.upper = map(_floats, (point.x, form.lower, form.upper))
        self.y = np.concatenate([*map(_floats, (point.y, point.z_lower, point.z_upper))])
        self.tol, self.eps = float(form.tol), float(np.finfo(form.dtype).eps)
        self.sizes, self.objective_size = np.ones(form.n), 1.0
        if evidence is not None:  # A restatement may have other auxiliary variables.
            sizes = np.nan_to_num(_floats(evidence.x_sizes), nan=1, posinf=1)[: form.n]
            self.sizes[: sizes.size] = sizes
            self.objective_size = float(evidence.objective_size)

        self.exists = np.r_[np.ones(form.m, bool), np.isfinite(np.r_[self.lower, self.upper])]
        self.is_bound = np.arange(self.exists.size) >= form.m
        self.equal = np.arange(self.exists.size) < form.n_eq
        self.sides = np.stack(form.split(np.arange(form.m))[2:]).astype(int)
        self.twins, count = np.arange(form.n_pairs), form.traced.layout.boxes.two_sided.size
        self.twins[self.twins.size - 2 * count :] += np.repeat([count, -count], count)
        self._evaluate = form._jit(StandardForm.evaluate)
        self._derivatives = form._jit(StandardForm._derivatives)
        self.here = self.linearize(self.x)
        self._deadline = np.inf

    def allow(self, seconds: float) -> None:
        """Gives the searches that follow so much time."""
        self._deadline = time.monotonic() + seconds

    @property
    def out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        objective, rows = self._evaluate(self.form, self._cast(x))
        return float(objective), self._stacked(x, rows)

    def linearize(self, x: np.ndarray, y: np.ndarray | None = None) -> Local:
        """The Hessian is that of the Lagrangian with `y`, or else that of the objective."""
        y = np.zeros(self.form.m) if y is None else y[: self.form.m]
        local = jax.device_get(self._derivatives(self.form, self._cast(x), self._cast(y)))
        identity = sparse.eye_array(x.size, format="csr")
        jacobian = sparse.vstack([_sparse(local.jacobian), -identity, identity], format="csr")
        rows, hessian = self._stacked(x, local.rows), _sparse(local.hessian)
        return Local(float(local.objective), _floats(local.gradient), rows, jacobian, hessian)

    def _cast(self, vector: np.ndarray) -> np.ndarray:
        return vector.astype(self.form.dtype)

    def _stacked(self, x: np.ndarray, rows: Any) -> np.ndarray:
        return np.where(self.exists, np.r_[_floats(rows), self.lower - x, x - self.upper], -1)

    @functools.cached_property
    def linear(self) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """Which constraints are affine, and for those the terms of `A x + b`."""
        form, matrix, zero = self.form, self.here.jacobian, np.zeros(self.x.size)

        def rows(x: Any) -> Any:  # without the switch for rows that have no limit
            return form._evaluate(x, spares_infinite=False)[1]

        affine = within_degree(rows, self._cast(zero), 1)
        # The value at zero has no rounding error, but other rows may spoil it with NaN.
        constants = self._stacked(zero, jax.jit(rows)(self._cast(zero))).clip(-NO_LIMIT)
        constants = np.where(np.isfinite(constants), constants, self.here.rows - matrix @ self.x)
        finite = np.isfinite(constants + abs(matrix) @ np.ones(zero.size))
        return np.r_[affine, np.ones(2 * zero.size, bool)] & finite, matrix, constants

    @property
    def affine(self) -> np.ndarray:
        return self.linear[0]

    @functools.cached_property
    def is_quadratic(self) -> bool:
        """Whether the objective has a degree of at most two."""
        return bool(within_degree(lambda x: self.form.evaluate(x)[0], self._cast(self.x), 2))

    @functools.cached_property
    def generic_direction(self) -> np.ndarray:
        """Its entries are in no special relation, and about as large as the variables."""
        random, count = np.random.default_rng(0), self.x.size
        return self.scales(self.x) * random.uniform(0.5, 1, count) * random.choice([-1, 1], count)

    def scales(self, x: np.ndarray) -> np.ndarray:
        return np.fmax(self.sizes, np.abs(x))

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def allowance(self, x: np.ndarray, jacobian: sparse.csr_array) -> np.ndarray:
        """The violation of each constraint that counts as none."""
        usual, terms = (
            np.nan_to_num(abs(jacobian) @ s, posinf=0) for s in (self.scales(x), abs(x))
        )
        return np.maximum(self.tol * np.minimum(1, usual), _ROUNDINGS * self.eps * terms)

    def held(self, rows: np.ndarray) -> np.ndarray:
        """Marks the equations, and the smaller side of each pair."""
        held, (g, h) = self.equal.copy(), self.sides
        held[np.where(rows[g] >= rows[h], g, h)] = True
        return held

    def violations(self, rows: np.ndarray, equal: np.ndarray | None = None) -> np.ndarray:
        """Of each constraint. Those that must be `equal` to zero are by default those `held`."""
        return np.where(self.held(rows) if equal is None else equal, abs(rows), rows.clip(0))

    def is_feasible(self, x: np.ndarray) -> bool:
        local = self.linearize(x)
        return bool(np.all(self.violations(local.rows) <= self.allowance(x, local.jacobian)))

    def shaped(self, x: np.ndarray, y: np.ndarray | None = None) -> tuple[Any, Any]:
        """Vectors over the variables and the constraints, shaped like `x` and `Multipliers`."""
        y = self._cast(np.zeros(self.y.size) if y is None else y)
        rows, lower, upper = np.split(y, [self.form.m, self.form.m + x.size])
        like = self.form.iterate(self.form.traced.variables.unflatten(self._cast(x)))
        point = like.replace(x=self._cast(x), y=rows, z_lower=lower, z_upper=upper)
        return jax.tree.map(lambda leaf: np.asarray(leaf) + 0, self.form.unflatten(point))


def _floats(values: Any) -> np.ndarray:
    return np.array(values, float)


def _sparse(matrix: Any) -> sparse.csr_array:
    pattern = matrix.pattern
    entries = _floats(matrix.values), (pattern.rows, pattern.columns)
    result = sparse.csr_array(entries, shape=pattern.shape)
    result.eliminate_zeros()
    return result
