"""The one test of optimality that every method answers to.

It sees the problem, a point and its multipliers, and nothing of the run that found them. Each
residual is compared with its own terms there (Oettli and Prager, 1964).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import join, max_norm, reductions, split
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization
from degenjax._model._units import scatter
from degenjax._reformulations import Pairs
from degenjax._solution import Stationarity
from degenjax._support._pytree import Record

# Sizes within this factor of one are ordinary, and are tested absolutely.
_ORDINARY = 100.0
_ROW_ROUNDINGS = 8
_SLOPE_DIGITS = 1 / 8  # the share of its digits that a gradient may lose to rounding
_LEAST_RAY = 1e-3  # a slope of this share of the forces around it is never put down to rounding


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


class Survey(Record):
    """What nonlinear functions show at the origin, the one point that no change of units moves.

    At a degenerate solution their derivatives vanish, and would pass for a sign of small units.

    Attributes:
        constants: The size of each row there, or one if that is more or is a rounding error.
        rows: How much each changes over one unit from there, as `objective` does.
    """

    constants: Array
    rows: Array
    objective: Array


def survey(form: StandardForm) -> Survey:
    ones = jnp.ones((form.m, *jnp.shape(form.tol)), form.dtype)
    if form._structure.constant[0]:
        return Survey(ones, 0 * ones, 0 * form.tol)

    def sample(form: StandardForm, points: Array) -> Array:
        objective, rows = jax.vmap(form.evaluate)(points)
        return jnp.concatenate([objective[:, None], rows], axis=1)

    origin, step = form.clip(jnp.zeros_like(form.lower)), _scale(form) * scatter(form)
    beside = form.clip(jnp.where(form.clip(origin + step) == origin, origin - step, origin + step))
    here, there = form._each(sample, jnp.stack([origin, beside]))
    changes = jnp.where(jnp.isfinite(there - here), jnp.abs(there - here), 0)
    constants, least = jnp.abs(here[1:]), _ROW_ROUNDINGS * jnp.finfo(form.dtype).eps
    constants = jnp.where((constants > least) & (constants < 1), constants, 1)
    return Survey(constants, changes[1:], changes[0])


def _scale(form: StandardForm) -> Array:
    if form.scale is None:
        return jnp.ones_like(form.lower)
    return jnp.nan_to_num(form._extend(form.scale, 1), nan=1)


def yardsticks(
    form: StandardForm, iterate: Iterate, local: Linearization, known: Survey | None = None
) -> Yardsticks:
    """With s = max(|x|, scale), and a scale of one where none is given, they are

        rows:    min(1, 100 × the size of the row's terms),
        slopes:  min(1, 100 |H|s + 100 F/ℓ) + |∇f| + |J|ᵀ|y|,   where F = max |x|(|∇f| + |H||x|),

    and ℓ is s, or the length |∇f|ⱼ / |Hⱼⱼ| over which the slope lasts, if finite and larger.
    So small terms tighten the test, and only an entry's own terms loosen it. Forces count up to
    100 max(1, ‖∇f‖), since with huge multipliers any point would pass. Rounding errors in terms
    that cancel are excused up to √tol of what is left of them, which on a ray is little.
    """
    x, tol, eps, known = iterate.x, form.tol, jnp.finfo(form.dtype).eps, known or survey(form)
    jacobian, hessian, scale = local.jacobian.finite(), local.hessian.finite(), _scale(form)
    position, slope = jnp.abs(x), jnp.abs(local.gradient)
    size, nearness = jnp.maximum(position, scale), 1 / jnp.maximum(position, eps**2)

    def excused(rounding: Array, remainder: Array, share: Array, least: float = 0) -> Array:
        remainder = jnp.maximum(least, remainder - eps * rounding)
        return jnp.minimum(eps * rounding, share * remainder) / tol

    # Where a row's terms vanish, its change over one unit stands in, unless its constant is tiny.
    terms, reach = abs(jacobian) @ position, _ORDINARY * (abs(jacobian) @ size)
    span = jnp.minimum(1, jnp.maximum(reach, _ORDINARY * known.rows))
    stand_in = span**2 * jnp.minimum(1, _ORDINARY * known.constants) + reach**3
    rounding = _ROW_ROUNDINGS * (terms + known.constants)
    rows = jnp.minimum(1, _ORDINARY * terms + stand_in)
    rows = jnp.maximum(rows, excused(rounding, jnp.abs(jacobian @ x), jnp.sqrt(tol), least=1))

    forces, bends = jnp.abs(iterate.y) @ abs(jacobian), abs(hessian) @ position
    steepest, change, work = reductions([slope, position * (slope + bends), position * slope])
    # A slope that lasts far beyond s shows that the variable is larger, even if it is zero here.
    curvature = jnp.abs(hessian.diagonal())
    length = jnp.maximum(size, jnp.where(curvature > 0, slope / curvature, 0))
    # At a critical multiplier, the rows' curvature hides that of the objective.
    hidden = jnp.minimum(jnp.minimum(slope, forces) * nearness, known.objective / length)
    floor = abs(hessian) @ size + hidden + change / length + eps / tol * steepest / size
    floor = jnp.where(steepest > 0, jnp.minimum(1, _ORDINARY * floor), 1)
    slopes = floor + slope + jnp.minimum(forces, _ORDINARY * jnp.maximum(1, steepest))
    remainder = jnp.abs(hessian @ x) + work * nearness
    share = jnp.minimum(jnp.sqrt(tol), _LEAST_RAY)
    slopes = jnp.maximum(slopes, excused(eps**-_SLOPE_DIGITS * (bends + forces), remainder, share))
    width = jnp.maximum(jnp.minimum(1, scale), _ROW_ROUNDINGS * eps / tol * position)
    return Yardsticks(width, form._levelled(rows), slopes)


def infeasibility(form: StandardForm, x: Array, rows: Array) -> Array:
    """The largest violation of a row, a bound or `min(G, H) = 0`."""
    return max_norm(_violations(form, rows), x - form.clip(x))


def _violations(form: StandardForm, rows: Array) -> Array:
    if cones := form._cones:
        rows = form._with_cones(rows, -cones.least(-form._of_cones(rows)))
    eq, ineq, minus_g, minus_h = form.split(rows)
    gaps = jnp.maximum(minus_g, minus_h)
    if choices := form._choices:
        gaps = choices.unless_plain(choices.error(Pairs(-minus_g, -minus_h)), gaps)
    return jnp.abs(jnp.concatenate([eq, jnp.maximum(ineq, 0), gaps]))


def forces(form: StandardForm, iterate: Iterate, local: Linearization, sticks: Yardsticks) -> Array:
    """Each row's multiplier, as its largest share in an entry of the Lagrangian's gradient."""
    return iterate.y * form._levelled(local.jacobian.finite().row_norms(1 / sticks.slopes))


def assess(
    form: StandardForm,
    iterate: Iterate,
    local: Linearization | None = None,
    known: Survey | None = None,
) -> Assessment:
    """Tests a point against the user's problem. `local` are the derivatives at this `iterate`."""
    x = iterate.x
    local = local or form._derivatives(x, iterate.y)
    sticks = yardsticks(form, iterate, local, known)
    rows, outside = local.rows / sticks.rows, jnp.abs(x - form.clip(x))
    _, ineq, minus_g, minus_h = form.split(rows)
    pushes = forces(form, iterate, local, sticks)
    if cones := form._cones:  # The minimum of a slack and its force, in the cones' own order
        slack = -form._of_cones(rows)
        least = slack - cones.projection(slack - form._of_cones(pushes))
        ineq, pushes = (
            form.split(form._with_cones(rows, -least))[1],
            form._with_cones(pushes, least),
        )
    _, mu, g, h = form.split(pushes)

    errors = [jnp.abs(local.lagrangian - iterate.z_lower + iterate.z_upper) / sticks.slopes]
    for room, force in ((x - form.lower, iterate.z_lower), (form.upper - x, iterate.z_upper)):
        # A variable in small units is near its bound only if the objective says so too.
        stake = jnp.maximum(1, force / jnp.maximum(1, jnp.abs(local.objective)))
        errors.append(jnp.abs(jnp.minimum(stake * room / sticks.x, force / sticks.slopes)))
    slackness = jnp.minimum(
        -jnp.concatenate([ineq, minus_g, minus_h]), jnp.concatenate([mu, jnp.abs(g), jnp.abs(h)])
    )
    weaknesses = jnp.where(jnp.minimum(minus_g, minus_h) >= -form.tol, _weakness(g, h, form.tol), 0)
    if choices := form._choices:
        pairs, (own, *sides) = (
            Pairs(-minus_g, -minus_h, g, h),
            split(slackness, [len(mu), len(mu) + len(g)]),
        )
        slackness = join([own, *(choices.unless_plain(choices.error(pairs), s) for s in sides)])
        weaknesses = choices.unless_plain(choices.weakness(pairs, form.tol), weaknesses)
    *largest, weakness, row_sum, entry_sum = reductions(
        [
            _violations(form, local.rows),
            outside,
            _violations(form, rows),
            outside / sticks.x,
            functools.reduce(jnp.maximum, errors),
            jnp.abs(slackness),
            weaknesses,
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
