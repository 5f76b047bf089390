"""Finds a direction in which the objective falls without limit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from degenjax._diagnose._linear import NEGLIGIBLE, Polyhedron, equilibrated, solve_lp
from degenjax._diagnose._site import Local, Site

DECADES = 12  # how far a ray is followed, where it cannot be proved
_TURNS = 4
_RANDOM_STARTS = 4


class Ray(NamedTuple):
    """A direction whose largest entry is one, and whether it holds at every length."""

    direction: np.ndarray
    proved: bool


def find_ray(site: Site, feasible: np.ndarray | None) -> Ray | None:
    """Looks on the branch of the pairs that a `feasible` point is on, or else the solve's point."""
    affine, matrix, constants = site.linear
    polyhedron = Polyhedron(matrix, constants, affine & site.exists, site.eps)
    rows = site.here.rows if feasible is None else site.evaluate(feasible)[1]
    for tie in (-site.tol, site.tol)[: 1 + bool(site.form.n_pairs)]:
        leaning = rows + tie * np.isin(np.arange(rows.size), site.sides[0])
        held = site.held(leaning)
        # Far along a ray, rounding errors swamp the gradient, so a point near zero comes first.
        for base in (polyhedron.decide(site.exists, held).point, feasible):
            if base is not None and site.is_feasible(base) and (ray := _from(site, base, held)):
                return ray
    return None


def _from(site: Site, base: np.ndarray, held: np.ndarray) -> Ray | None:
    local = site.linearize(base)
    parts = local.gradient, local.jacobian.data, local.hessian.data
    if not all(np.isfinite(part).all() for part in parts):
        return None
    noise = max(NEGLIGIBLE / 100, 8 * site.eps)
    for direction in _candidates(site, base, local, held):
        change, terms = local.jacobian @ direction, abs(local.jacobian) @ np.abs(direction)
        leaves = np.where(held, np.abs(change), change) > noise * terms
        if (leaves & site.exists & site.affine).any():
            continue
        if site.is_quadratic and not _falls(local, direction, max(1e-13, 64 * site.eps)):
            continue
        proved = site.is_quadratic and bool(site.affine.all())
        if proved or _lasts(site, base, direction, held):
            return Ray(
                direction / np.abs(direction[: site.form.traced.variables.size]).max(), proved
            )
    return None


def _candidates(
    site: Site, base: np.ndarray, local: Local, held: np.ndarray
) -> Iterator[np.ndarray]:
    """Directions that the linearized constraints allow, which may be rays."""
    used, path = site.exists, site.x - base
    curved = [local.hessian]
    if not site.affine.all():  # Generic multipliers show where any row has curvature.
        curved.insert(0, site.linearize(base, np.linspace(1, 2, used.size) ** 0.5).hessian)
    for hessian in curved:
        if np.isfinite(hessian.data).all():
            matrix = sparse.vstack([local.jacobian[used], hessian], format="csr")
            yield from _Cone(matrix, held[used], site.eps).least(local.gradient)
    if site.is_quadratic and site.affine.all() and not local.hessian.nnz:
        return
    cone = _Cone(local.jacobian[used & site.affine], held[used & site.affine], site.eps)
    yield from cone.least(local.gradient)
    # The solver's own path, without the entries that stay small while others grow.
    growth = np.abs(path) / site.sizes
    for share in (1e-3, 1e-6) if growth.any() else ():
        yield np.where(growth > share * growth.max(), path, 0)
    # Negative curvature: each turn minimizes the linearization of dᵀHd over the cone.
    random = np.random.default_rng(0).normal(size=(_RANDOM_STARTS, path.size))
    for direction in (path, *(random * site.sizes), *(-random * site.sizes)):
        for _ in range(_TURNS):
            turned = next(cone.least(local.hessian @ direction), None)
            if turned is None or site.out_of_time or np.array_equal(turned, direction):
                break
            yield (direction := turned)


class _Cone:
    """The directions in which no row rises. The `equal` ones stay zero.

    So do the rows beyond the end of `equal`, those of a Hessian, up to its rounding errors `eps`.
    """

    def __init__(self, matrix: sparse.csr_array, equal: np.ndarray, eps: float) -> None:
        scaled, _, self._columns = equilibrated(matrix)
        rows, bends = scaled[: equal.size], scaled[equal.size :]
        slack = np.full(2 * bends.shape[0], 8 * eps if eps > NEGLIGIBLE else 0)
        self._limits = {
            "A_eq": rows[equal],
            "b_eq": np.zeros(equal.sum()),
            "A_ub": sparse.vstack([rows[~equal], bends, -bends]),
            "b_ub": np.r_[np.zeros((~equal).sum()), slack],
        }

    def least(self, cost: np.ndarray) -> Iterator[np.ndarray]:
        """The direction in a unit box that lowers `cost` most, if any does."""
        cost = cost * self._columns
        if cost.any() and np.isfinite(cost).all():
            size = np.sqrt(np.abs(cost).max() * np.abs(cost[cost != 0]).min())
            cost = cost / max(size, 1e-6 * np.abs(cost).max())
            found = solve_lp(cost, bounds=(-1, 1), **self._limits)
            if found is not None and found.fun < 0:
                yield np.where(np.abs(found.x) > 1e-13, found.x, 0) * self._columns


def _falls(local: Local, direction: np.ndarray, noise: float) -> bool:
    """Whether a quadratic objective has negative curvature, or none and a negative slope."""
    size = np.abs(direction)
    bend, terms = local.hessian @ direction, abs(local.hessian) @ size
    if direction @ bend < -noise * (size @ terms):
        return True
    # A curvature that is only small is no proof, so its terms must vanish or cancel one by one.
    is_flat = np.all((np.abs(bend) <= noise * terms + noise**2 * terms.max()) | (size == 0))
    return bool(is_flat and local.gradient @ direction < -noise * (np.abs(local.gradient) @ size))


def _lasts(site: Site, base: np.ndarray, direction: np.ndarray, held: np.ndarray) -> bool:
    """Whether samples along the ray are feasible, and the objective's fall does not die away."""
    step = direction / np.abs(direction / site.scales(base)).max()
    values = []
    for length in 10.0 ** np.arange(-1, DECADES + 1):
        local = site.linearize(x := base + length * step)
        wrong = np.where(held, np.abs(local.rows), local.rows)
        if not np.all((wrong <= site.allowance(x, local.jacobian)) | site.affine):
            return False
        if local.objective == -np.inf:
            return True
        values.append(local.objective)
    falls = -np.diff(values[DECADES // 2 :])
    return site.is_quadratic or bool(falls[0] > 0 and np.all(falls[1:] >= 0.99 * falls[:-1]))
