"""The rank of the active rows, which of them depend on which, and MFCQ."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from degenjax._certify._active import SAFETY, ActiveSet
from degenjax._certify._budget import Budget, require_small
from degenjax._certify._linear_program import RESOLUTION, direction_program


class Span(NamedTuple):
    """The rank of some active rows at the solution near the point.

    Attributes:
        relations: An orthonormal basis of the combinations of rows that vanish, as columns.
        kernel: An orthonormal basis of the directions that keep the rows at zero, as columns.
        blur: How far off the solution may be, now that the rank is known.
    """

    rank: int
    relations: np.ndarray
    kernel: np.ndarray
    blur: float


def svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The full decomposition. The fast LAPACK driver can fail on many equal singular values."""
    try:
        return linalg.svd(matrix)
    except linalg.LinAlgError:
        return linalg.svd(matrix, lapack_driver="gesvd")


def span(active: ActiveSet, chosen: np.ndarray, budget: Budget) -> Span:
    """Decomposes the chosen rows.

    A singular value σ counts as zero if it can vanish within the radius of the point, or within
    the Newton step |u·c|/σ that restores feasibility along its own singular vector u.
    """
    key = chosen.tobytes()
    return active.spans.get(key) or active.spans.setdefault(key, _span(active, chosen, budget))


def _span(active: ActiveSet, chosen: np.ndarray, budget: Budget) -> Span:
    rows = active.rows[chosen]
    require_small(*rows.shape)
    budget.remaining()
    u, sigma, vt = svd(rows.toarray())
    left = u[:, : sigma.size]
    bending = np.linalg.norm(left * active.bending[chosen, None], axis=0)
    # The slack of an inequality is no error that a step would have to remove.
    values = np.where(active.one_sided & (active.values < -active.radius), 0, active.values)
    steps = np.abs(values[chosen] @ left) / np.maximum(sigma, RESOLUTION)
    reach = np.clip(2 * SAFETY * steps, active.radius, active.limit)
    rounding = max(RESOLUTION / 10, 100 * active.eps)
    noise = sigma <= rounding + np.minimum(bending * reach, active.limit)
    blur = reach[noise & (sigma > rounding)].max(initial=active.radius)
    kept = np.flatnonzero(~noise)
    return Span(kept.size, np.delete(u, kept, axis=1), np.delete(vt, kept, axis=0).T, float(blur))


def dependencies(found: Span) -> dict[int, list[int]]:
    """Each redundant row, and the rows that its gradient is a combination of."""
    count, redundant = found.relations.shape
    if not redundant:
        return {}
    # Among equals the later row is called redundant, as a reader would expect.
    preference = np.linspace(1, 1.5, count)
    pivots = np.sort(linalg.qr(found.relations.T * preference, pivoting=True)[2][:redundant])
    weights = np.abs(np.linalg.solve(found.relations[pivots].T, found.relations.T))
    weights[:, pivots] = 0
    return {
        int(row): np.flatnonzero(line > found.blur).tolist()
        for row, line in zip(pivots, weights, strict=True)
    }


def mfcq(active: ActiveSet, inequalities: np.ndarray, budget: Budget) -> bool:
    """Whether the other rows are independent, and a direction in their kernel leaves these.

    With the inequalities of zero multiplier it is the strict MFCQ, which holds exactly if the
    multiplier is unique (Kyparisis, 1985).
    """
    if np.count_nonzero(~inequalities) > len(active.gradient):
        return False
    equalities = span(active, ~inequalities, budget)
    if equalities.relations.shape[1]:
        return False
    if not inequalities.any():
        return True
    # Maximizes the t with rows·d + t <= 0.
    rows = sparse.hstack([active.rows, inequalities[:, None].astype(float)])
    m, t = len(inequalities), len(active.gradient)
    cost = -1.0 * (np.arange(t + 1 + m) == t)
    room = direction_program(cost, rows, inequalities, np.inf).solve(budget)[t]
    if room > active.limit:
        return True
    return bool(room > angle(active, span(active, np.ones(m, bool), budget).blur))


def angle(active: ActiveSet, blur: float) -> float:
    """The product of a unit row and a unit direction that counts as zero."""
    return float(np.clip(blur * active.bending.max(initial=0), SAFETY * RESOLUTION, active.limit))
