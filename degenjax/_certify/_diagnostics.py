"""Measures of criticality and of convergence that work under jit and vmap."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from degenjax._certify._sizes import ORDINARY
from degenjax._engine._optimality import assess
from degenjax._model._form import StandardForm, Units
from degenjax._model._inputs import as_floats
from degenjax._model._units import estimate_units, scatter
from degenjax._problem import Problem, require_problem
from degenjax._solution import History, Multipliers
from degenjax._support._pytree import select

# Near a critical multiplier the residual is the square of the distance, and singular values that
# vanish at the solution are as large as that distance. So the power must be below 1/2.
_POWER = 1 / 3
_LARGEST_TOL = 0.1
_ROUNDINGS = 4
_SAMPLE_DISTANCE = 0.2


def criticality(
    problem: Problem,
    x: Any,
    multipliers: Multipliers,
    params: Any = None,
    *,
    tol: ArrayLike | None = None,
) -> Array:
    """How far `multipliers` are from critical: zero if they are, and positive if they are not.

    It is the least absolute eigenvalue of the Hessian of the Lagrangian on the kernel of the
    active gradients (Definitions 2.1 and 2.2 in Izmailov and Solodov, 2009). Of the admissible
    active sets it tries two: with all inequalities of zero multiplier, and with none. It is
    infinite if the kernels hold only zero, and NaN if the input is not finite.

    It works under `jit` and `vmap`, with dense matrices. The result, and a `tol` that is given, are
    in the user's units.

    Args:
        problem: The problem.
        x: A point near a solution.
        multipliers: Its multipliers.
        params: Any pytree, passed to every function as its second argument.
        tol: Slacks, multipliers and singular values up to this count as zero. By default it is
            the cube root of the residual, and they are measured by their typical sizes.
    """
    require_problem(problem)
    x = as_floats(x, "x")
    form = StandardForm.of(problem, x, params)
    form._require_plain("`criticality`")
    point = form.iterate(x, multipliers)
    local = form.linearize(point.x, point.y)
    if tol is None:
        form = form.replace(estimated=_units(*jax.lax.stop_gradient((form, point.x))))
    residual, units = assess(form, point).residual, form.units
    if tol is None:
        tol = jnp.clip(residual**_POWER, jnp.sqrt(jnp.finfo(form.dtype).eps), _LARGEST_TOL)

    identity = jnp.eye(form.n, dtype=form.dtype)
    gradients = jnp.concatenate([local.jacobian * units.x / units.rows[:, None], identity])
    hessian = local.hessian * jnp.outer(units.x, units.x) / units.objective
    y = point.y * units.rows / units.objective
    z = jnp.maximum(point.z_lower, point.z_upper) * units.x / units.objective
    index = jnp.arange(form.m)
    near = (index < form.n_eq) | (local.rows / units.rows >= -jnp.asarray(tol))
    inequality = (index >= form.n_eq) & (index < form.n_eq + form.n_ineq)
    at_bound = jnp.minimum(point.x - form.lower, form.upper - point.x) / units.x <= tol
    active = jnp.concatenate([near, at_bound])
    pressed = jnp.concatenate([~inequality | (y > tol), (z > tol) | (form.lower == form.upper)])
    held = jnp.stack([active, active & pressed])
    least = jax.vmap(lambda held: _least_curvature(hessian, gradients, held, units.x, tol))(held)
    return jnp.where(jnp.isfinite(residual), least.min() * units.objective, jnp.nan)


def _units(form: StandardForm, x: Array) -> Units:
    """The estimate of a solve, unless a point beside `x` shows that the user's units will do.

    At a degenerate solution gradients vanish, which would pass for a sign of small units.
    """
    y, ones = jnp.zeros(form.m, form.dtype), form.units
    move = _SAMPLE_DISTANCE * jnp.where(scatter(form) < 0, -1, 1) * (2 + scatter(form, 1))
    move = jnp.where(form.clip(x + move) == x + move, move, -move).astype(form.dtype)
    beside = form.linearize(form.clip(x + move), y)
    jacobian, slopes = jnp.abs(beside.jacobian), jnp.abs(beside.gradient)
    slopes += jnp.abs(beside.hessian).sum(axis=1)
    by_column = slopes + jacobian.sum(axis=0)
    sizes = jnp.hstack([jacobian.sum(axis=1), by_column, slopes.max(), form.upper - form.lower])
    least, most = ORDINARY
    tiny = (sizes > 0) & (sizes < least)
    huge = jnp.append(sizes[: -form.n], jnp.abs(x)) > most
    is_odd = tiny.any() | huge.any() | (form.scale is not None)
    return select(is_odd, estimate_units(form, x, form._derivatives(x, y), is_odd), ones)


def _least_curvature(
    hessian: Array, gradients: Array, held: Array, sizes: Array, tol: ArrayLike
) -> Array:
    """The matrices are scaled by the `sizes` of the variables, and the result is not."""
    _, sigma, vt = jnp.linalg.svd(jnp.where(held[:, None], gradients, 0), full_matrices=False)
    kernel = sigma <= tol
    basis = jnp.where(kernel, vt.T, 0)
    norm = jnp.linalg.norm(hessian)
    outside = jnp.diag(jnp.where(kernel, 0, jnp.where(norm > 0, 2 * norm, 1)))
    values, vectors = jnp.linalg.eigh(basis.T @ hessian @ basis + outside)
    singular = jnp.abs(values) <= _ROUNDINGS * jnp.finfo(values.dtype).eps * norm
    # Unlike the least eigenvalue, the largest of the inverse survives unequal sizes.
    directions = sizes[:, None] * (basis @ vectors)
    inverse = directions / jnp.where(singular, 1, values) @ directions.T
    return jnp.where(singular.any(), 0, 1 / jnp.abs(jnp.linalg.eigvalsh(inverse)).max())


class Rate(NamedTuple):
    """An observed rate of convergence. An entry is NaN if there are too few errors to tell.

    Attributes:
        order: The p in eₖ₊₁ ≈ c eₖᵖ: near 1 for linear and near 2 for quadratic convergence.
        ratio: The last quotient eₖ₊₁/eₖ: near 0 for superlinear convergence.
    """

    order: Array
    ratio: Array


def convergence_rate(errors: History | ArrayLike, *, floor: ArrayLike | None = None) -> Rate:
    """The rate at which `errors` fall at their end, along the last axis.

    The sequence ends before its first NaN, or at its first entry at or below `floor`. That entry
    is rounding noise, so it enters the ratio but not the order.

    Args:
        errors: Distances or residuals, with any leading batch axes; or a `History`, whose
            residuals are used.
        floor: The level of rounding noise; by default 100 times the machine epsilon.
    """
    errors = errors.residual if isinstance(errors, History) else errors
    if errors is None or jnp.ndim(values := jnp.asarray(errors)) == 0 or not values.shape[-1]:
        raise ValueError("`errors` must be a sequence, or the History of solve(history=True).")
    values = jnp.abs(values * 1.0)
    floor = 100 * jnp.finfo(values.dtype).eps if floor is None else floor
    count = jnp.cumprod(values > jnp.asarray(floor)[..., None], axis=-1).sum(axis=-1)

    def back(steps: int) -> Array:
        """The error this many places before the first that is NaN or noise."""
        index = (count - steps)[..., None]
        found = jnp.take_along_axis(values, index, axis=-1, mode="fill", fill_value=jnp.nan)
        return jnp.where(index >= 0, found, jnp.nan)[..., 0]

    order = jnp.log(back(1) / back(2)) / jnp.log(back(2) / back(3))
    return Rate(order, jnp.where(jnp.isnan(back(0)), back(1) / back(2), back(0) / back(1)))
