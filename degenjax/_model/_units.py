"""Finds the typical sizes of the variables, the rows and the objective.

With sizes u, S and F for these, the magnitudes

    |Jᵢⱼ| uⱼ / Sᵢ,   |cᵢ| / Sᵢ,   |∇fⱼ| uⱼ / F,   |Hⱼₖ| uⱼ uₖ / F,   |xⱼ| / uⱼ,   |boundⱼ| / uⱼ

have no units, and the logarithms of the nonzero ones are fitted to zero (Curtis and Reid, 1972).
A change of units shifts that fit by just as much, which is not so for Ruiz's iteration. An entry
may be tiny by chance, and a bound huge, so those pull only with a bounded force.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import Matrix, column, pick, reductions
from degenjax._model._form import StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._support._loops import if_any, while_any
from degenjax._support._pytree import select

# A problem whose magnitudes are all within these limits keeps the units that its author chose.
LEAST_ORDINARY, _MOST_ORDINARY = 1e-2, 3e2
# So does a variable whose fitted size is within this factor of one. The fit is no more exact.
_FIT_ERROR = 10.0
_BOUNDED_BEYOND = 2.0  # the residual, as a natural logarithm, beyond which a pull stops growing
_START_WEIGHT, _BOUND_WEIGHT = 0.7, 0.3  # beside an entry of a derivative
_SETTLED, _MOST_SWEEPS = 0.03, 100
_FARTHEST_START = 1e3  # in units
_SAMPLE_DISTANCE = 0.3  # of the second point, in units
FEW = 10  # variables or rows; as a grid is refined its entries shrink, and small errors add up


def scatter(form: StandardForm, seed: Array | int = 0) -> Array:
    """Entries in (−1, 1) with no pattern that a problem is likely to share."""
    rates = np.random.default_rng(0).uniform(1, 100, form.n).astype(form.dtype)
    rates = column(rates, form.lower)
    return jnp.sin(rates * (seed + 1)) if isinstance(seed, Array) else np.sin(rates * (seed + 1))


def with_units(form: StandardForm, x: Array, local: Linearization | None = None) -> StandardForm:
    """The form with the units that suit `x`, where the derivatives are `local`."""
    if local is None:
        local = form._derivatives(x, jnp.zeros(form.m, form.dtype))
    return form.replace(estimated=estimate_units(form, x, local, jnp.asarray(True)))


def estimate_units(
    form: StandardForm, x: Array, local: Linearization, wanted: Array, kept: Array | None = None
) -> Units:
    """The units that the derivatives at `x` suggest, in the lanes that are `wanted`.

    Variables keep the sizes in `kept` that are not NaN.
    """
    local = Linearization(
        local.objective,
        _magnitudes(local.gradient),
        _magnitudes(local.rows),
        *(m.replace(values=_magnitudes(m.values)) for m in (local.jacobian, local.hessian)),
    )
    ones = form.replace(estimated=None).units
    smallest = _smallest_size(form, x, local) if form.scale is None else jnp.zeros_like(form.tol)
    wanted &= smallest < LEAST_ORDINARY
    # A fit would take the short step of a fine grid for a ratio of the variables' units.
    fits = wanted & (smallest < LEAST_ORDINARY / max(1, len(x) / FEW))

    def estimate(ones: Units) -> Units:
        fitted = _fit(form, x, local, fits)
        sizes = jnp.clip(fitted, _magnitudes(x) / _FARTHEST_START, _largest_sizes(form, x, local))
        sizes = sizes if kept is None else jnp.where(jnp.isnan(kept), sizes, kept)
        return select(wanted, _completed(form, x, local, sizes), ones)

    return if_any(wanted, estimate, ones)


def hides_a_unit(local: Linearization, units: Units) -> Array:
    """Whether the fit tied a variable to no other, only because its entries vanish here.

    If it has found the other units ordinary, that one is taken to be so too.
    """
    jacobian = local.jacobian
    shown = jnp.ones_like(local.rows) @ jacobian.replace(values=jnp.sign(jnp.abs(jacobian.values)))
    possible = np.bincount(jacobian.pattern.columns, minlength=len(shown))
    hidden = (shown <= 1) & (shown < column(possible, shown)) & (local.gradient == 0)
    is_odd = (units.x < LEAST_ORDINARY) | (units.x > _MOST_ORDINARY)
    hides, has_odd = reductions([hidden.astype(shown.dtype), is_odd])
    return (hides > 0) & (has_odd > 0)


def _largest_sizes(form: StandardForm, x: Array, local: Linearization) -> Array:
    """A variable with curvature has a length of its own, which a steep neighbour cannot stretch."""
    curvature = local.hessian.diagonal()
    length = _FIT_ERROR * jnp.maximum(_magnitudes(x), _magnitudes(local.gradient / curvature))
    is_known = (curvature > 0) & (length > 0) & (form.scale is None)
    return jnp.where(is_known, jnp.maximum(1, length), jnp.inf)


def _moved(form: StandardForm, x: Array, sizes: Array) -> Array:
    move = _SAMPLE_DISTANCE * sizes * scatter(form)
    return form.clip(jnp.where(form.clip(x + move) == x + move, x + move, x - move))


def _magnitudes(values: Array) -> Array:
    """What is not finite says nothing about a size, just as a zero does."""
    return jnp.where(jnp.isfinite(values), jnp.abs(values), 0)


def _smallest_size(form: StandardForm, x: Array, local: Linearization) -> Array:
    """The least nonzero size, up to the least that is ordinary. It is zero if any is huge."""
    least, most = LEAST_ORDINARY, _MOST_ORDINARY
    ones = jnp.ones_like(x)
    by_row, curvature = local.jacobian @ ones, local.hessian @ ones
    by_column = jnp.ones_like(local.rows) @ local.jacobian
    width, slopes = _magnitudes(form.upper - form.lower), local.gradient + curvature

    def shortfall(sizes: Array, is_huge: Array | bool = False) -> Array:
        return jnp.where(is_huge, least, jnp.where(sizes > 0, jnp.maximum(least - sizes, 0), 0))

    *shortfalls, position, violation, slope, steepest = reductions(
        [
            shortfall(by_row, by_row + local.rows > most),
            jnp.maximum(
                shortfall(by_column + slopes), shortfall(width, jnp.abs(x) + curvature > most)
            ),
            jnp.abs(x),
            local.rows,
            local.gradient,
            slopes,
        ]
    )
    shortfalls += [shortfall(position + violation + slope), shortfall(steepest, steepest > most)]
    return least - functools.reduce(jnp.maximum, shortfalls)


class _Logarithms:
    """Those of some magnitudes, with the weight of each in the fit."""

    def __init__(self, magnitudes: Array, weight: float = 1.0, may_be_huge: bool = False) -> None:
        self.weights = weight * (magnitudes > 0).astype(magnitudes.dtype)
        self.values = jnp.log(jnp.where(magnitudes > 0, magnitudes, 1))
        self.may_be_huge = may_be_huge

    def pull(self, shift: Array | float) -> tuple[Array, Array]:
        """The weights of reweighted least squares, and the weighted residuals."""
        residuals = self.values + shift
        excess = jnp.abs(residuals) if self.may_be_huge else -residuals
        weights = self.weights / jnp.maximum(1, excess / _BOUNDED_BEYOND)
        return weights, weights * residuals


def _ratio(pull: Array, weight: Array) -> Array:
    return pull / jnp.where(weight > 0, weight, 1)


def _fit(form: StandardForm, x: Array, local: Linearization, wanted: Array) -> Array:
    """The sizes of the variables. A sweep fits S and F, then each uⱼ, then all at once."""
    jacobian, hessian = local.jacobian.pattern, local.hessian.pattern
    slopes, curvatures = _Logarithms(local.jacobian.values), _Logarithms(local.hessian.values)
    gradient, rows = _Logarithms(local.gradient), _Logarithms(local.rows)
    start = _Logarithms(_magnitudes(x), _START_WEIGHT)
    farthest = jnp.maximum(_magnitudes(form.lower), _magnitudes(form.upper))
    limits = _Logarithms(farthest, _BOUND_WEIGHT, may_be_huge=True)
    given = jnp.nan * x if form.scale is None else jnp.log(form._extend(form.scale, np.nan))
    is_given, ones, row_ones = jnp.isfinite(given), jnp.ones_like(x), jnp.ones_like(local.rows)

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, s, f, _, count = carry
        j = slopes.pull(pick(u, jacobian.columns) - pick(s, jacobian.rows))
        h = curvatures.pull(pick(u, hessian.columns) + pick(u, hessian.rows) - f)
        c, g, at_start, at_limit = (
            rows.pull(-s),
            gradient.pull(u - f),
            start.pull(-u),
            limits.pull(-u),
        )
        by_row = [Matrix(part, jacobian) @ ones for part in j]
        h = Matrix(h[0], hessian) @ ones, Matrix(h[1], hessian) @ ones
        g_weight, g_pull, h_weight, h_pull = reductions(sums=[*g, *h])
        ds = _ratio(by_row[1] + c[1], by_row[0] + c[0])
        df = _ratio(g_pull + h_pull / 2, g_weight + h_weight / 2)

        anchor_weight, anchor_pull = (a + b for a, b in zip(at_start, at_limit, strict=True))
        weight = row_ones @ Matrix(j[0], jacobian) + g[0] + 2 * h[0] + anchor_weight
        pull = row_ones @ Matrix(j[1], jacobian) - ds @ Matrix(j[0], jacobian) - anchor_pull
        du = jnp.where(is_given, 0, -_ratio(pull + g[1] + h[1] - df * (g[0] + h[0]), weight))

        # Growing all of u and S together leaves J as it is, so sweeps alone would be slow at that.
        g_pull = g[1] + g[0] * (du - df)
        pulls = anchor_pull - anchor_weight * du, c[1] - c[0] * ds
        largest, held, *sums = reductions(
            [jnp.abs(du), is_given], [anchor_weight, c[0], *pulls, g_pull, h[0] * (2 * du - df)]
        )
        g_pull, h_pull = sums[4], (h_pull + sums[5]) / 2
        share = _ratio(g_weight, g_weight + h_weight / 2)  # what F cannot absorb of ∇f against H
        pull = sums[2] + sums[3] + (1 - share) * g_pull - share * h_pull
        shift = jnp.where(held > 0, 0, _ratio(pull, sums[0] + sums[1] + share * h_weight / 2))
        stepped = u + du + shift, s + ds + shift, f + df + (2 - share) * shift
        onward = *stepped, largest + jnp.abs(shift) + jnp.abs(df), count + 1
        return select(goes_on(carry), onward, carry)

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return wanted & (carry[3] > _SETTLED) & (carry[4] < _MOST_SWEEPS)

    zero = jnp.zeros_like(form.tol)
    first: tuple[Array, ...] = jnp.where(is_given, given, 0), 0 * row_ones, zero, zero + 1, zero
    u = while_any(goes_on, sweep, first, form.tol)[0]
    u *= jnp.where(is_given, 1, jnp.clip(jnp.abs(u) / np.log(_FIT_ERROR).item() - 1, 0, 1))
    limit = -np.log(jnp.finfo(form.dtype).tiny).item() / 3
    return jnp.exp(jnp.clip(u, -limit, limit))


def _completed(form: StandardForm, x: Array, local: Linearization, sizes: Array) -> Units:
    """The size of a function is how much it changes over one unit.

    Its derivatives may all vanish at `x`, so it is also sampled at a second point.
    """
    objective, rows = form.evaluate(_moved(form, x, sizes))
    changes = _magnitudes(jnp.abs(rows) - local.rows)
    rows = jnp.maximum(local.jacobian.row_norms(sizes), changes)
    (slope,) = reductions([sizes * jnp.maximum(local.gradient, local.hessian @ sizes)])
    slope = jnp.maximum(slope, _magnitudes(objective - local.objective))
    rows = jnp.where(rows > 0, rows, jnp.where(local.rows > 0, local.rows, 1))
    return Units(sizes, rows, jnp.where(slope > 0, slope, 1))
