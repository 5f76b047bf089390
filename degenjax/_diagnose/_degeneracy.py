"""Says why a solution is not known to be a smooth function of its data."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, sparse

from degenjax._diagnose._names import Names, listing
from degenjax._diagnose._site import Local, Site

_MOST_DENSE = 4_000_000  # entries, for the tests of rank
_ONE_SIDED = "`directional_derivative` gives the derivative for each direction of change."


def describe_degeneracy(site: Site, names: Names) -> list[str]:
    """A degenerate solution is often met only to a root of `tol`, so the margin widens in turn."""
    local = site.linearize(site.x, site.y)
    if not np.isfinite(local.hessian.data).all():
        bad = ~np.isfinite(abs(local.hessian) @ np.ones(site.x.size))
        return [f"A second derivative in {listing(names.of_variables(bad))} is not finite."]
    for power in (0.75, 0.5, 0.375, 0.25):
        if reasons := list(_reasons(site, names, local, site.tol**power)):
            return reasons
    return []


def _reasons(site: Site, names: Names, local: Local, margin: float) -> Iterator[str]:
    # Constraints are measured by their gradients in the variables' sizes, and multipliers by ∇f.
    sizes = sparse.diags_array(site.sizes)
    matrix, hessian = local.jacobian @ sizes, sizes @ local.hessian @ sizes
    norms = abs(matrix).max(axis=1).toarray().ravel()
    stiffness = abs(hessian).max()
    size = max(np.abs(local.gradient * site.sizes).max(), min(site.objective_size, stiffness or 1))
    vanishing = norms <= margin * np.minimum(1, site.sizes.min())
    norms = np.where(vanishing, 1, norms)
    slack, force = -local.rows / norms, site.y * norms / size

    fixed = np.r_[np.zeros(site.form.m, bool), np.tile(site.lower == site.upper, 2)]
    in_pair = np.isin(np.arange(slack.size), site.sides)
    pushing = np.where(in_pair, np.abs(force), force) > np.maximum(slack, margin)
    touching = site.exists & (site.equal | pushing | (slack <= margin))
    touching |= site.held(-slack)
    biactive = touching[site.sides].all(0)
    held = touching & (site.equal | pushing | in_pair)
    held[site.sides[:, biactive]] = pushing[site.sides[:, biactive]]
    held = np.where(fixed, np.arange(slack.size) < site.form.m + site.x.size, held)
    loose = touching & ~held & ~fixed

    dependent, flat = np.zeros_like(held), np.zeros(site.x.size, bool)
    if max(touching.sum(), site.x.size) ** 2 <= _MOST_DENSE:
        unit = (sparse.diags_array(~vanishing / norms) @ matrix).tocsr()
        left, values, right = linalg.svd(unit[held].toarray())
        rank = np.count_nonzero(values > margin)
        free = right[rank:].T
        dependent[held] = linalg.norm(left[:, rank:], axis=1) > 1e-3
        # A constraint that the held ones imply is one more dependent row, and no weak one.
        implied = np.zeros_like(held)
        implied[loose] = linalg.norm(unit[loose] @ free, axis=1) <= margin
        loose, dependent = loose & ~implied, dependent | implied
        curvatures, directions = linalg.eigh(free.T @ (hessian @ free))
        level = np.abs(curvatures) <= margin * max(stiffness, size)
        flat = linalg.norm(free @ directions[:, level], axis=1) > 1e-3

    weak = names.of_rows(loose & ~in_pair)
    undecided = names.of_pairs(biactive & loose[site.sides].any(0))
    pulling = names.of_pairs(biactive & (held & (force < 0))[site.sides].any(0))
    if weak:
        yield (
            f"Weakly active, at the limit but with no multiplier: {listing(weak)}. The solution "
            f"follows such a constraint for some changes, and leaves it for others. {_ONE_SIDED}"
        )
    if undecided:
        yield (
            f"Biactive, with both sides zero and a multiplier of zero: {listing(undecided)}. "
            f"Which side stays zero depends on the change. {_ONE_SIDED}"
        )
    if pulling:
        yield (
            f"Biactive, with a negative multiplier: {listing(pulling)}. A small change may move "
            "the solution to another branch."
        )
    if (lost := touching & vanishing).any():
        yield (
            f"Active, but with a gradient of zero: {listing(names.of_rows(lost))}. State such a "
            "constraint in a form that has a slope, as x = 0 in place of x**2 = 0."
        )
    if flat.any():
        yield (
            f"The Lagrangian has no curvature along a direction in "
            f"{listing(names.of_variables(flat))}, so the solution may not be isolated. A small "
            "quadratic term in the objective would single one out."
        )
    # Dependence is harmless where it lasts, so it is blamed only for want of another cause.
    if dependent.any() and not (weak or undecided or pulling or lost.any() or flat.any()):
        yield (
            f"Active and linearly dependent: {listing(names.of_rows(dependent))}. A change of "
            "the data can set these against each other. Remove those that the others imply."
        )
