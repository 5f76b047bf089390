"""The one test of optimality that every method answers to.

It sees the problem, a point and its multipliers, and nothing of the run that found them. Each
residual is compared with its own terms there (Oettli and Prager, 1964).
"""

import functools

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import max_norm, reductions
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization
from degenjax._solution import Stationarity
from degenjax._support._pytree import Record

# Sizes within this factor of one are ordinary, and are tested absolutely.
_ORDINARY = 100.0
_ROW_ROUNDINGS, _SLOPE_ROUNDINGS = 8, 100


class Assessment(Record):
    """How good a primal-dual point is.

    Attributes:
        objective: Its value.
        infeasibility: The largest violation of a row, a bound or `min(G, H) = 0`.
        violation: The same, relative to the `Yardsticks`. At most `tol` counts as feasible.
        residual: The larger of that and the error in weak stationarity. Infinite at a NaN.
        stationarity: The class that the multipliers show; NONE unless `residual <= tol`.
    """

    objective: Array
    infeasibility: Array
    violation: Array
    residual: Array
    stationarity: Array


class Yardsticks(Record):
    """What the test divides by, so that `tol` times each counts as zero.

    Attributes:
        x: For the distance of each variable to a bound.
        rows: For the value of each row.
        slopes: For each entry of the Lagrangian's gradient, and the multipliers of its bounds.
    """

    x: Array
    rows: Array
    slopes: Array


def yardsticks(form: StandardForm, iterate: Iterate, local: Linearization) -> Yardsticks:
    """With s = max(|x|, scale), and a scale of one where none is given, they are

        rows:    min(1, 100 |J||x| + (100 |J|s)²), and less for a flat row with a tiny constant,
        slopes:  min(1, 100 |H|s + 100 F/s) + |∇f| + |J|ᵀ|y|,   where F = max |x|(|∇f| + |H||x|).

    So small terms tighten the test, and only an entry's own terms loosen it. Forces count up to
    100 max(1, ‖∇f‖), since with huge multipliers any point would pass. Rounding errors in terms
    that cancel are excused up to √tol of what is left of them, which on a ray is little.
    """
    x, tol, eps = iterate.x, form.tol, jnp.finfo(form.dtype).eps
    jacobian, hessian = local.jacobian.finite(), local.hessian.finite()
    position, slope = jnp.abs(x), jnp.abs(local.gradient)
    scale = jnp.ones_like(x)
    if form.scale is not None:
        scale = jnp.nan_to_num(form._extend(form.scale, 1), nan=1)
    size = jnp.maximum(position, scale)

    def excused(rounding: Array, remainder: Array, least: float = 0) -> Array:
        remainder = jnp.maximum(least, remainder - eps * rounding)
        return jnp.minimum(eps * rounding / tol, remainder / jnp.sqrt(tol))

    terms, reach = abs(jacobian) @ position, _ORDINARY * (abs(jacobian) @ size)
    constants = _constants(form)
    rows = jnp.minimum(1, _ORDINARY * terms + reach**2 * jnp.maximum(constants, reach))
    rounding = _ROW_ROUNDINGS * (terms + constants)
    rows = jnp.maximum(rows, excused(rounding, jnp.abs(jacobian @ x), least=1))

    forces, bends = jnp.abs(iterate.y) @ abs(jacobian), abs(hessian) @ position
    steepest, change, work = reductions([slope, position * (slope + bends), position * slope])
    floor = _ORDINARY * (abs(hessian) @ size + change / size + eps / tol * steepest)
    floor = jnp.where(steepest > 0, jnp.minimum(1, floor), 1)
    slopes = floor + slope + jnp.minimum(forces, _ORDINARY * jnp.maximum(1, steepest))
    remainder = jnp.abs(hessian @ x) + work / jnp.maximum(position, eps**2)
    slopes = jnp.maximum(slopes, excused(_SLOPE_ROUNDINGS * (bends + forces), remainder))
    width = jnp.maximum(jnp.minimum(1, scale), _ROW_ROUNDINGS * eps / tol * position)
    return Yardsticks(width, rows, slopes)


def _constants(form: StandardForm) -> Array | float:
    """The size of each row at the origin if that is small and yet no rounding error, else one."""
    if form._structure.constant[0]:
        return 1.0
    rows = jnp.abs(form.evaluate(form.clip(jnp.zeros_like(form.lower)))[1])
    return jnp.where((rows > _ROW_ROUNDINGS * jnp.finfo(form.dtype).eps) & (rows < 1), rows, 1)


def infeasibility(form: StandardForm, x: Array, rows: Array) -> Array:
    """The largest violation of a row, a bound or `min(G, H) = 0`."""
    return max_norm(_violations(form, rows), x - form.clip(x))


def _violations(form: StandardForm, rows: Array) -> Array:
    eq, ineq, minus_g, minus_h = form.split(rows)
    return jnp.abs(jnp.concatenate([eq, jnp.maximum(ineq, 0), jnp.maximum(minus_g, minus_h)]))


def forces(iterate: Iterate, local: Linearization, sticks: Yardsticks) -> Array:
    """Each row's multiplier, as its largest share in an entry of the Lagrangian's gradient."""
    return iterate.y * local.jacobian.finite().row_norms(1 / sticks.slopes)


def assess(form: StandardForm, iterate: Iterate, local: Linearization | None = None) -> Assessment:
    """Tests a point against the user's problem. `local` are the derivatives at this `iterate`."""
    x = iterate.x
    local = local or form._derivatives(x, iterate.y)
    sticks = yardsticks(form, iterate, local)
    rows, outside = local.rows / sticks.rows, jnp.abs(x - form.clip(x))
    _, ineq, minus_g, minus_h = form.split(rows)
    _, mu, g, h = form.split(forces(iterate, local, sticks))

    errors = [jnp.abs(local.lagrangian - iterate.z_lower + iterate.z_upper) / sticks.slopes]
    for room, force in ((x - form.lower, iterate.z_lower), (form.upper - x, iterate.z_upper)):
        # A variable in small units is near its bound only if the objective says so too.
        stake = jnp.maximum(1, force / jnp.maximum(1, jnp.abs(local.objective)))
        errors.append(jnp.abs(jnp.minimum(stake * room / sticks.x, force / sticks.slopes)))
    slackness = jnp.minimum(
        -jnp.concatenate([ineq, minus_g, minus_h]), jnp.concatenate([mu, jnp.abs(g), jnp.abs(h)])
    )
    biactive = jnp.minimum(minus_g, minus_h) >= -form.tol
    *largest, weakness, row_sum, entry_sum = reductions(
        [
            _violations(form, local.rows),
            outside,
            _violations(form, rows),
            outside / sticks.x,
            functools.reduce(jnp.maximum, errors),
            jnp.abs(slackness),
            jnp.where(biactive, _weakness(g, h, form.tol), 0),
        ],
        # A sum passes NaN on, which a vectorized maximum need not do.
        [0 * (local.rows + iterate.y), 0 * (errors[0] + sticks.slopes + x)],
    )
    absolute, violation, error = map(jnp.maximum, largest[::2], largest[1::2])
    residual = jnp.maximum(violation, error)
    finite = jnp.isfinite(local.objective + row_sum + entry_sum)
    residual = jnp.where(finite & (residual >= 0), residual, jnp.inf)
    passed = jnp.where(
        residual <= form.tol, Stationarity.S.value - weakness, Stationarity.NONE.value
    )
    return Assessment(local.objective, absolute, violation, residual, passed.astype(jnp.int32))


def _weakness(g: Array, h: Array, tol: Array) -> Array:
    """How many classes below S a biactive pair is. Each class implies the weaker ones."""
    strong = jnp.minimum(g, h) >= -tol
    mordukhovich = strong | (jnp.minimum(jnp.abs(g), jnp.abs(h)) <= tol)
    clarke = mordukhovich | (g * h >= 0)
    return 3 - clarke.astype(g.dtype) - mordukhovich - strong
