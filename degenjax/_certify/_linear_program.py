"""Linear programs, solved by HiGHS."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from scipy import optimize, sparse

from degenjax._certify._budget import Budget, Undecided

# HiGHS accepts no tighter tolerance than a tenth of this, so smaller numbers count as zero.
RESOLUTION = 1e-9

_OPTIMAL, _OUT_OF_TIME, _INFEASIBLE = 0, 1, 2


@dataclasses.dataclass(frozen=True)
class LinearProgram:
    """min cost·v with `matrix v <= rhs`, as equalities in the rows `equal`, and `bounds`."""

    cost: np.ndarray
    matrix: sparse.csr_array
    rhs: np.ndarray
    equal: np.ndarray
    bounds: np.ndarray

    def within(self, columns: np.ndarray, bounds: np.ndarray) -> "LinearProgram":
        """The same program with some variables kept within further bounds."""
        narrowed = self.bounds.copy()
        narrowed[columns, 0] = np.maximum(narrowed[columns, 0], bounds[..., 0])
        narrowed[columns, 1] = np.minimum(narrowed[columns, 1], bounds[..., 1])
        return dataclasses.replace(self, bounds=narrowed)

    def extended(
        self, bounds: np.ndarray, matrix: Any, rhs: Any, equal: Any, cost: Any = 0
    ) -> "LinearProgram":
        """The program with further variables, and further rows over old and new variables."""
        old = sparse.hstack([self.matrix, sparse.csr_array((len(self.rhs), len(bounds)))])
        return LinearProgram(
            np.append(self.cost, np.broadcast_to(cost, len(bounds))),
            sparse.vstack([old, matrix], format="csr"),
            np.append(self.rhs, np.broadcast_to(rhs, matrix.shape[0])),
            np.append(self.equal, np.broadcast_to(equal, matrix.shape[0])),
            np.vstack([self.bounds, bounds]),
        )

    def solve(self, budget: Budget) -> np.ndarray:
        """A minimizer. The program must be feasible and bounded, as all of ours are."""
        # Presolve sometimes fails on the degenerate programs here, and so does either method.
        for method, presolve in (("highs-ds", True), ("highs-ds", False), ("highs-ipm", False)):
            result = self._run(
                method,
                None,
                presolve=presolve,
                time_limit=budget.remaining(),
                primal_feasibility_tolerance=RESOLUTION / 10,
                dual_feasibility_tolerance=RESOLUTION / 10,
            )
            if result.status == _OPTIMAL:
                return np.clip(result.x, *self.bounds.T)
        budget.remaining()
        raise Undecided("a linear program is too ill-conditioned")

    def negative_solution(self, integers: np.ndarray, budget: Budget) -> np.ndarray | None:
        """A solution of negative cost with integers where marked, or None if there is none."""
        with warnings.catch_warnings():
            # SciPy hands the options that it does not know to HiGHS, and warns that it does.
            warnings.simplefilter("ignore", optimize.OptimizeWarning)
            result = self._run(
                "highs",
                integers,
                time_limit=budget.remaining(),
                mip_rel_gap=0.99,  # Any gap below 1 settles the sign.
                mip_abs_gap=0.0,
                mip_feasibility_tolerance=RESOLUTION,
            )
        if result.x is not None and self.cost @ result.x < 0:
            return result.x
        if result.status in (_OPTIMAL, _INFEASIBLE):
            return None
        if result.status == _OUT_OF_TIME:
            raise Undecided("the time limit was reached")
        raise Undecided("a mixed-integer program is too ill-conditioned")

    def _run(self, method: str, integers: Any, **options: Any) -> optimize.OptimizeResult:
        return optimize.linprog(
            self.cost,
            A_ub=self.matrix[~self.equal],
            b_ub=self.rhs[~self.equal],
            A_eq=self.matrix[self.equal],
            b_eq=self.rhs[self.equal],
            bounds=self.bounds,
            method=method,
            integrality=integers,
            options=options,
        )


def box(count: int, lower: Any, upper: Any) -> np.ndarray:
    """Bounds for `count` variables."""
    return np.stack([np.broadcast_to(side, count) for side in (lower, upper)], 1).astype(float)


def multiplier_program(gradient: np.ndarray, rows: Any, signed: np.ndarray) -> LinearProgram:
    """min ‖gradient + rowsᵀ y‖₁ with y >= 0 where signed. The first variables are y."""
    (m, n), identity = rows.shape, sparse.eye_array(gradient.size)
    return LinearProgram(
        np.append(np.zeros(m), np.ones(2 * n)),
        sparse.hstack([rows.T, identity, -identity], format="csr"),
        -gradient,
        np.ones(n, bool),
        np.vstack([box(m, np.where(signed, 0, -np.inf), np.inf), box(2 * n, 0, np.inf)]),
    )


def least_multiplier(
    gradient: np.ndarray, rows: Any, signed: np.ndarray, prices: np.ndarray, budget: Budget
) -> np.ndarray:
    """The y that minimizes ‖gradient + rowsᵀ y‖₁ + prices·|y|, with y >= 0 where signed."""
    m, free = len(signed), np.flatnonzero(~signed)
    both_ways = sparse.vstack([rows, -rows[free]])
    program = multiplier_program(gradient, both_ways, np.ones(m + free.size, bool))
    program.cost[: m + free.size] = np.append(prices, prices[free])
    solution = program.solve(budget)
    y = solution[:m]
    y[free] -= solution[m : m + free.size]
    return y


def direction_program(cost: np.ndarray, rows: Any, signed: np.ndarray, most: Any) -> LinearProgram:
    """min cost·(d, s) with rows d + s = 0, |d| <= 1, and 0 <= s <= most where signed, else 0."""
    m, n = rows.shape
    return LinearProgram(
        cost,
        sparse.hstack([rows, sparse.eye_array(m)], format="csr"),
        np.zeros(m),
        np.ones(m, bool),
        np.vstack([box(n, -1, 1), box(m, 0, np.where(signed, most, 0))]),
    )
