"""Linear programs over rows `A x + b`, which must be at most zero or `equal` to it."""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from degenjax._groups import NO_LIMIT

_TIGHT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# Of a proof, in turn until one checks out. HiGHS's tolerances are absolute, so long ones are sharp.
_LENGTHS = 1e4, 1e6, 1e2, 1.0
_PASSES = 4
NEGLIGIBLE = 1e-9


def solve_lp(cost: np.ndarray, **arguments: Any) -> Any:
    """The result of HiGHS, or None if it finds no optimum."""
    for options in (_TIGHT, _TIGHT | {"presolve": False}, {}):
        found = optimize.linprog(cost, method="highs-ds", options=options, **arguments)
        if found.status == 0:
            return found
    return None


def equilibrated(matrix: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The matrix with entries near one, and the factors of its rows and its columns.

    HiGHS scales too, but only after it has dropped the entries that are small in our units.
    """
    entries = matrix.tocoo()
    logs, (m, n) = np.log2(np.abs(entries.data)), matrix.shape
    rows, columns = np.zeros(m), np.zeros(n)

    def centre(index: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        return np.bincount(index, values, count) / np.bincount(index, minlength=count).clip(1)

    for _ in range(_PASSES):
        rows = -centre(entries.row, logs + columns[entries.col], m)
        columns = -centre(entries.col, logs + rows[entries.row], n)
    rows = -centre(entries.row, logs + columns.round()[entries.col], m)
    rows, columns = 2 ** rows.round(), 2 ** columns.round()
    return (sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)).tocsr(), rows, columns


def _typical(values: np.ndarray) -> float:
    sizes = np.abs(values[(values != 0) & (np.abs(values) < NO_LIMIT)])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size else 1.0


class Verdict(NamedTuple):
    """Either `weights` that combine the rows into 0 < 0, or a `point` that satisfies them.

    Both are None if neither was confirmed. `margin` is the least violation, in scaled units.
    """

    weights: np.ndarray | None = None
    point: np.ndarray | None = None
    margin: float = 0.0


class Polyhedron:
    """Decides whether subsets of the `usable` rows can hold. `eps` is the precision of the data."""

    def __init__(self, matrix: Any, constants: np.ndarray, usable: np.ndarray, eps: float) -> None:
        self._usable = usable & (constants > -NO_LIMIT)
        kept = sparse.diags_array(self._usable * 1.0) @ _finite(matrix)
        kept.eliminate_zeros()
        self._matrix, rows, columns = equilibrated(kept)
        constants = np.where(self._usable, constants, 0) * rows
        size = _typical(constants)
        self._constants, self._columns = constants / size, columns * size
        self._noise = max(1e-12, 8 * eps)

    def decide(self, rows: np.ndarray, equal: np.ndarray) -> Verdict:
        """Maximizes b·y over Aᵀy = 0 and ‖y‖₁ <= 1, the dual of the least largest violation.

        The rows that a vertex uses cannot hold together, and in exact arithmetic none is spare
        (Gleeson and Ryan, 1990).
        """
        rows = rows & self._usable
        index = np.r_[np.flatnonzero(rows), np.flatnonzero(rows & equal)]
        signs = np.where(np.arange(index.size) < rows.sum(), 1.0, -1.0)
        matrix = (sparse.diags_array(signs) @ self._matrix[index]).T.tocsr()
        used, point = np.diff(matrix.indptr) > 0, np.zeros(matrix.shape[0])
        if not index.size:
            return Verdict(point=point)
        matrix, constants = matrix[used], signs * self._constants[index]
        limits = {"A_ub": np.ones((1, index.size)), "A_eq": matrix, "b_eq": np.zeros(used.sum())}
        for length in _LENGTHS:
            if (found := solve_lp(-constants, b_ub=[length], **limits)) is None:
                continue
            y = np.where(found.x > 1e-16 * length, found.x / length, 0)
            margin = float(constants @ y)
            if margin <= NEGLIGIBLE + self._noise * np.abs(constants) @ y:
                point[used] = found.eqlin.marginals
                return Verdict(point=point * self._columns)
            if np.all(np.abs(matrix @ y) <= NEGLIGIBLE * (abs(matrix) @ y) + 1e-14):
                return Verdict(np.bincount(index, signs * y, rows.size), margin=margin)
        return Verdict()

    def values(self, point: np.ndarray) -> np.ndarray:
        """Of all rows, in scaled units."""
        return self._matrix @ (point / self._columns) + self._constants


def _finite(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix = matrix.copy()
    matrix.data[~np.isfinite(matrix.data)] = 0
    return matrix


class Shift(NamedTuple):
    """A step, the weighted violation that is left after it, and the rows' multipliers."""

    step: np.ndarray
    cost: float
    forces: np.ndarray


def least_shift(
    matrix: sparse.csr_array,
    constants: np.ndarray,
    equal: np.ndarray,
    weights: np.ndarray,
    box: tuple[np.ndarray, np.ndarray] | None = None,
) -> Shift | None:
    """Minimizes the weighted sum of violations. Within a `box`, it prefers short steps."""
    kept = np.flatnonzero((weights > 0) & (constants > -NO_LIMIT))
    if not kept.size:
        return Shift(np.zeros(matrix.shape[1]), 0.0, np.zeros(weights.size))
    matrix, values, equal = _finite(matrix[kept]), constants[kept], equal[kept]
    matrix.eliminate_zeros()
    scaled, rows, columns = equilibrated(matrix)
    (m, n), costs = scaled.shape, weights[kept] / rows
    size = _typical(rows * np.where(equal, values, values.clip(0)))
    columns, costs = columns * size, costs / _typical(costs)
    limits = np.tile([0, np.inf], (2 * n + 2 * m, 1))
    if box is not None:
        limits[: 2 * n, 1] = np.r_[box[1] / columns, -box[0] / columns].clip(0)
    identity = sparse.eye_array(m)
    found = solve_lp(
        np.r_[np.full(2 * n, 0 if box is None else 1e-8), costs, costs * equal],
        A_eq=sparse.hstack([scaled, -scaled, -identity, identity]),
        b_eq=-rows * values / size,
        bounds=limits,
    )
    if found is None:
        return None
    step, forces = (found.x[:n] - found.x[n : 2 * n]) * columns, np.zeros(weights.size)
    forces[kept] = -found.eqlin.marginals / costs
    after = values + matrix @ step
    return Shift(step, float(weights[kept] @ np.where(equal, abs(after), after.clip(0))), forces)
