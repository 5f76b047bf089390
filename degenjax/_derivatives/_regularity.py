"""Decides whether a solution is a smooth function of the problem's data.

It is, if three things hold. The active constraints describe a manifold that moves smoothly with
the data, which the held ones alone define. The Lagrangian's Hessian is nonsingular on it. And
no held inequality pulls the wrong way. The tests use one factorization and fixed pseudo-random
directions, which miss a fault only by coincidence.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, reductions
from degenjax._derivatives._active import (
    ActiveSet,
    equations,
    held_bounds,
    identify,
    partners,
    stack_multipliers,
    stack_values,
)
from degenjax._derivatives._projected import Projected
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization, lagrange_system
from degenjax._support._loops import while_any
from degenjax._support._pytree import Record, select

# Moves the problem of one member a given length along a line.
Path = Callable[[StandardForm, Array], StandardForm]

# The relative change in the derivative that one more Newton step may cause. Near a singular
# solution it is of order one, however small the residual is.
_LARGEST_DRIFT = 0.01
# That step goes only so far to a held bound, on which a derivative may be infinite.
_TOWARDS_BOUNDS = 0.9
# The relative length of the probe: long enough for terms up to fifth order to exceed rounding.
_PROBE_LENGTH = 0.01


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def strictly_complementary(active: ActiveSet) -> Array:
    """Whether every active constraint is held, and every biactive pair pushes on both sides."""
    return ~jnp.any((active.touching & ~active.held) | _pulls(active), axis=0)


def _pulls(active: ActiveSet) -> Array:
    return active.biactive & active.held & (active.force < 0)


def examine(
    form: StandardForm, point: Iterate, local: Linearization, success: Array
) -> tuple[Array, Array]:
    """Whether the terms of the derivative are finite, and whether it is the true one."""
    active = identify(form, point, local)
    system = Projected(form, local, active)
    response = respond(_generic_path, form, point, local, active, system)
    wrong = _pulls(active)
    if form.bounds.vary:  # equal bounds may part, and then only a multiplier says which one binds
        is_bound = column(np.arange(len(wrong)), wrong) >= form.m
        wrong |= is_bound & active.held & ~(active.force > active.margin)

    wrong |= active.held & ~response.active.held
    active = response.active
    wrong, loose = reductions([wrong.astype(form.dtype), active.touching & ~active.held])
    smooth, doubtful = (
        ~response.flat & response.settled & (wrong == 0),
        response.redundant | (loose > 0),
    )
    if form.m == 0:  # distinct bounds never imply each other
        return response.finite, smooth & ~doubtful
    wanted = success & smooth & doubtful
    lasts = persists(_generic_path, form, point.x, local, active, system, wanted)
    return response.finite, smooth & (lasts | ~doubtful)


def _generic(seed: int, shape: Any, dtype: Any) -> np.ndarray:
    """Numbers in no special relation. They are positive, as the domains of most data are."""
    return np.asarray(np.random.default_rng(seed).uniform(0.5, 1.5, shape), dtype)


def _generic_vector(seed: int, like: Array) -> np.ndarray:
    return column(_generic(seed, len(like), like.dtype), like)


def _nudge(value: Any, t: Array, seed: int, least: Any = None) -> Any:
    """Moves each entry in proportion to its size. One that is as good as zero has size one."""
    if value is None or not is_float(value):
        return value
    size = jnp.abs(value)
    if least is None:
        least = size < jnp.finfo(size.dtype).eps ** 0.7
    size = jnp.where(jnp.isfinite(value), jnp.maximum(size, least), 0)
    return value + t.astype(size.dtype) * size * _generic(seed, size.shape, size.dtype)


def _generic_path(form: StandardForm, t: Array) -> StandardForm:
    """A line of problems through `form`, along which all data change independently."""
    data = [_nudge(leaf, t, seed) for seed, leaf in enumerate(form.data, start=4)]
    if not form.bounds.vary:
        return form.replace(data=data)
    # Both sides share a seed, so that equal bounds stay equal.
    bounds = jax.tree.map(lambda b: _nudge(b, t, 3, form.units.x[: len(b)]), form.bounds)
    return form.replace(data=data, bounds=bounds)


class Response(Record):
    """What the projected system does with a generic load.

    Attributes:
        active: The active set, without what the error in the point could account for.
        finite: Whether all second derivatives are finite, those in the data included.
        settled: Whether the response would hardly change after a Newton step.
        flat: Whether the Hessian is singular along the held constraints.
        redundant: Whether the held rows are linearly dependent.
    """

    active: ActiveSet
    finite: Array
    settled: Array
    flat: Array
    redundant: Array


def respond(
    path: Path,
    form: StandardForm,
    point: Iterate,
    local: Linearization,
    active: ActiveSet,
    system: Projected,
) -> Response:
    """Solves for a generic load, and refines the answer with the matrix of the next iterate."""
    held, unit, units = active.held[: form.m], system.scaling.unit[: form.m], form.units.x
    y = jnp.where(held, point.y, 0)
    load = system.scaling.stiffness / units * _generic_vector(0, units)
    dx, dy, flat, redundant = system.solve(load, _generic_vector(1, y) / unit, active.margin)
    error, y_error = system.nearly(-local.gradient - y @ local.jacobian, -local.rows)
    error += _TOWARDS_BOUNDS * (held_bounds(form, active.held, point.x) - point.x)

    def change(form: StandardForm, x: Array, y: Array, dx: Array, dy: Array) -> Any:
        # The zero tangent of the data adds nothing, except NaN where a derivative is infinite.
        zero = jnp.zeros_like(form.tol)
        moving = lambda t, *z: lagrange_system(path(form, t).evaluate, *z)  # noqa: E731
        return jax.jvp(moving, (zero, x, y), (zero, dx, dy))

    x, y = point.x + error, y + y_error
    (slopes, rows), (a, b) = form._each(change, form.clip(x), y, dx, dy)
    turn = b - local.jacobian @ dx
    drift, _ = system.nearly(a - local.hessian @ dx - dy @ local.jacobian, turn)
    # Each row answers for itself, since a vanishing gradient is small beside any sum.
    turns = held & (jnp.abs(turn) > _LARGEST_DRIFT * (abs(local.jacobian) @ abs(dx) + 1 / unit))
    *checks, turns, vanishing, drift, size = reductions(
        sums=[a, b, turns, held & system.scaling.vanishing, abs(drift) / units, abs(dx) / units]
    )
    redundant |= vanishing > 0
    settled = (drift <= _LARGEST_DRIFT * size) & (turns == 0)
    after = stack_values(form, x, rows), stack_multipliers(y, slopes)
    active = _confirmed(form, point, local, active, *after, redundant)
    return Response(active, jnp.isfinite(sum(checks)), settled, flat, redundant)


def _confirmed(
    form: StandardForm,
    point: Iterate,
    local: Linearization,
    active: ActiveSet,
    values: Array,
    multipliers: Array,
    redundant: Array,
) -> ActiveSet:
    """A slack or a multiplier is zero if a Newton step takes half of it away, in any units."""
    before = stack_values(form, point.x, local.rows)
    # One within the margin that does not touch already is the twin of an equal bound.
    touching = active.touching | ((values > before / 2) & (active.slack > active.margin))
    fades = multipliers / stack_multipliers(point.y, point.z_lower - point.z_upper) < 0.5
    fixed = form.lower == form.upper
    stays = equations(form, active) | jnp.concatenate([jnp.zeros_like(point.y, bool), fixed, fixed])
    # Among dependent rows the step in the multipliers means nothing.
    held = active.held & (stays | redundant | ~fades)
    return active.replace(
        held=held, touching=touching, biactive=touching & partners(form, touching)
    )


class _Probe(Record):
    length: Array
    correction: Array
    misfit: Array


def persists(
    path: Path,
    form: StandardForm,
    x: Array,
    local: Linearization,
    active: ActiveSet,
    system: Projected,
    wanted: Array,
) -> Array:
    """Whether the dependent constraints among the touching ones follow from the others nearby.

    The probe moves x and the data a finite length, and returns to the held constraints by chord
    steps, which can correct only their independent part. If that restores every touching
    constraint, the redundancy lasts. This one test rejects inconsistent perturbations, a rank
    that is not constant, and weakly active constraints that no held ones imply.
    """
    units, unit = form.units.x, system.scaling.unit
    offset = stack_values(form, x, local.rows) * unit
    size, slack = reductions([jnp.abs(x) / units, jnp.where(active.held, jnp.abs(offset), 0)])
    size = jnp.maximum(1, size)
    allowed = float(jnp.finfo(form.dtype).eps) ** 0.75 * size + 2 * slack
    shortest = jnp.sqrt(10 * allowed / size)

    def goes_on(probe: _Probe) -> Array:
        return (probe.misfit > allowed) & (probe.length > 0)

    def visit(form: StandardForm, x: Array, held: Array, probe: _Probe) -> tuple[Array, Array]:
        moved = path(form, probe.length)
        trial = (
            held_bounds(moved, held, _nudge(x, probe.length, 2, form.units.x)) + probe.correction
        )
        inside = moved.clip(trial)
        return stack_values(moved, trial, moved.evaluate(inside)[1]), trial - inside

    def step(probe: _Probe) -> _Probe:
        values, outside = form._each(visit, x, active.held, probe)
        # The functions may be undefined outside the bounds, so they are extended linearly there.
        rows = values[: form.m]
        if form.bounds.lower is not None or form.bounds.upper is not None:
            rows += local.jacobian @ outside
        change = jnp.concatenate([rows, values[form.m :]]) * unit
        change = jnp.where(active.touching, change - jnp.where(active.held, 0, offset), 0)
        dx, _ = system.nearly(jnp.zeros_like(x), -rows)
        misfit, moved = reductions(
            [
                jnp.where(jnp.isnan(change), jnp.inf, jnp.abs(change)),
                (jnp.abs(dx) + jnp.abs(outside)) / units,
            ]
        )
        closing = (misfit < probe.misfit / 2) | (misfit <= allowed)
        # A probe that diverged or left the bounds proves nothing, and is tried again shorter.
        conclusive = (moved < misfit / 100) & (misfit < jnp.inf)
        shorter = jnp.where(conclusive | (probe.length < 10 * shortest), 0, probe.length / 10)
        onward = _Probe(probe.length, probe.correction + dx, misfit)
        return select(goes_on(probe), select(closing, onward, fresh.replace(length=shorter)), probe)

    length = jnp.where(wanted, _PROBE_LENGTH, jnp.zeros_like(size))
    fresh = _Probe(length, jnp.zeros_like(x), jnp.full_like(size, jnp.inf))
    return while_any(goes_on, step, fresh, size).misfit <= allowed
