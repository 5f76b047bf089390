"""B-stationarity, by the linear program with complementarity constraints."""

import numpy as np
from scipy import sparse

from degenjax._certify._active import ActiveSet
from degenjax._certify._branching import COMPLEMENTARY, search
from degenjax._certify._budget import Budget
from degenjax._certify._linear_program import LinearProgram, box, direction_program

# The most nonzeros that the hulls of the pairs may add to the program.
_HULL_NONZEROS = 200_000


def find_descent(active: ActiveSet, budget: Budget) -> np.ndarray | None:
    """A direction that is feasible and descends in the linearized problem, or None if none does.

    min ∇f·d  with  |d| <= 1,  the active rows linearized,  and  0 <= ∇G·d ⊥ ∇H·d >= 0
    """
    m, n = active.rows.shape
    cost = np.append(active.gradient, np.zeros(m))
    program = direction_program(cost, active.rows, active.one_sided, abs(active.rows).sum(axis=1))
    program = _with_hulls(program, active, budget)
    solution = search(program, n + active.biactive, COMPLEMENTARY, -active.margin, budget)
    return None if solution is None else solution[:n] + 0.0


def _with_hulls(program: LinearProgram, active: ActiveSet, budget: Budget) -> LinearProgram:
    """Confines d to the convex hull of the two branches of each pair (Balas, 1979).

    That is d = e + (d − e), where both terms satisfy the linearized rows, e keeps G at zero and
    d − e keeps H at zero. Only the rows around the pair take part, so sparse programs stay small.
    Without this, proving that a discretized obstacle problem has no descent takes 2^k nodes.
    """
    if len(active.biactive) < 2:
        return program
    one_sided, pattern, size = active.one_sided, abs(active.rows), len(program.cost)
    slacks = sparse.eye_array(len(one_sided), size, k=len(active.gradient), format="csr")
    old, new, equal, nonzeros = [], [], [], 0
    for g, h in active.biactive:
        budget.remaining()
        touching = pattern @ pattern[[g, h]].sum(axis=0) > 0
        variables = touching @ pattern > 0
        around = pattern @ ~variables == 0
        local = active.rows[np.flatnonzero(around)][:, variables]
        if not variables.any() or nonzeros + 2 * local.nnz > _HULL_NONZEROS:
            continue
        nonzeros += 2 * local.nnz
        # With s = −rows·d, the rows of the second term read −s − rows·e <= 0.
        rows = np.flatnonzero(around)
        sided = one_sided[rows]
        old += [sparse.csr_array((rows.size, size)), -slacks[rows[sided]]]
        new.append(sparse.vstack([local, -local[sided]]))
        equal += [~sided | (rows == g), rows[sided] == h]
    if not new:
        return program
    parts = sparse.block_diag(new)
    matrix = sparse.hstack([sparse.vstack(old), parts])
    return program.extended(box(parts.shape[1], -np.inf, np.inf), matrix, 0, np.concatenate(equal))
