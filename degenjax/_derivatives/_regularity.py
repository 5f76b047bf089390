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

from degenjax._derivatives._active import (
    ActiveSet,
    factor,
    held_bounds,
    kkt_residual,
    stack_values,
)
from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization, Projected, max_norm
from degenjax._pytree import Record, select
from degenjax._varying import varying

Path = Callable[[Array], StandardForm]

# The relative change in the derivative that one more Newton step may cause. Near a singular
# solution it is of order one, however small the residual is.
_LARGEST_DRIFT = 0.01
# The relative length of the probe: long enough for terms up to fifth order to exceed rounding.
_PROBE_LENGTH = 0.01


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def strictly_complementary(active: ActiveSet) -> Array:
    """Whether every active constraint is held, and every biactive pair pushes on both sides."""
    return jnp.all(active.held | ~active.touching) & _pairs_push(active)


def _pairs_push(active: ActiveSet) -> Array:
    return ~jnp.any(active.biactive & active.held & (active.force < 0))


def examine(
    form: StandardForm, point: Iterate, local: Linearization, active: ActiveSet, success: Array
) -> tuple[Array, Array]:
    """Whether the terms of the derivative are finite, and whether it is the true one."""
    system, path = factor(form, local, active), _generic_path(form)
    response = respond(path, form, point, local, active, system)
    smooth = system.regular & response.settled & _pairs_push(active)
    if form.bounds.vary:  # equal bounds may part, and then only a multiplier says which one binds
        smooth &= jnp.all(((active.force > active.margin) | ~active.held)[form.m :])

    # A constraint also counts as touching if the error in x could account for its slack.
    # One within the margin that does not touch already is the twin of an equal bound.
    error = jnp.abs(response.error)
    reach = jnp.concatenate([abs(local.jacobian) @ error, error, error]) * active.unit
    touching = active.touching | ((active.slack <= 2 * reach) & (active.slack > active.margin))
    doubtful = response.redundant | jnp.any(touching & ~active.held)
    if form.m == 0:  # distinct bounds never imply each other
        return response.finite, smooth & ~doubtful
    active = active.replace(touching=touching)
    lasts = persists(path, form, point.x, local, active, system, success & smooth & doubtful)
    return response.finite, smooth & (lasts | ~doubtful)


def _generic(seed: int, like: Any) -> Array:
    """Numbers in no special relation. They are positive, as the domains of most data are."""
    numbers = np.random.default_rng(seed).uniform(0.5, 1.5, np.shape(like))
    return jnp.asarray(numbers, jnp.result_type(like))


def _nudge(value: Any, t: Array, seed: int) -> Any:
    if value is None or not is_float(value):
        return value
    size = jnp.where(jnp.isfinite(value), jnp.maximum(jnp.abs(value), 1), 0)
    return value + t.astype(size.dtype) * size * _generic(seed, value)


def _generic_path(form: StandardForm) -> Path:
    """A line of problems through `form`, along which all data change independently."""

    def path(t: Array) -> StandardForm:
        data = [_nudge(leaf, t, seed) for seed, leaf in enumerate(form.data, start=4)]
        if not form.bounds.vary:
            return form.replace(data=data)
        # Both sides share a seed, so that equal bounds stay equal.
        return form.replace(data=data, bounds=jax.tree.map(lambda b: _nudge(b, t, 3), form.bounds))

    return path


class Response(Record):
    """What the projected system does with a generic load.

    Attributes:
        error: The Newton step, which estimates the error in x.
        finite: Whether all second derivatives are finite, those in the data included.
        settled: Whether the response would hardly change after that step.
        redundant: Whether the held rows are linearly dependent.
    """

    error: Array
    finite: Array
    settled: Array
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
    held, unit = active.held[: form.m], active.unit[: form.m]
    y = jnp.where(held, point.y, 0)
    stiffness = max_norm(abs(local.hessian) @ jnp.ones_like(point.x))
    shift = _generic(1, y) / unit
    loads = jnp.stack([-local.gradient - y @ local.jacobian, stiffness * _generic(0, point.x)])
    (error, dx), (y_error, dy) = jax.vmap(system.solve)(loads, jnp.stack([-local.rows, shift]))
    moved = local.jacobian @ dx

    # The zero tangent of the data adds nothing, except NaN where a derivative is infinite.
    zero = jnp.zeros((), form.dtype)
    following = zero, form.clip(point.x + error), y + y_error
    _, (a, b) = jax.jvp(lambda t, *z: kkt_residual(path(t), *z), following, (zero, dx, dy))
    drift, _ = system.solve(a - local.hessian @ dx - dy @ local.jacobian, b - moved)
    return Response(
        error=error,
        finite=jnp.isfinite(jnp.sum(a) + jnp.sum(b)),
        settled=jnp.sum(jnp.abs(drift)) <= _LARGEST_DRIFT * jnp.sum(jnp.abs(dx)),
        redundant=jnp.any(held & (jnp.abs(moved - shift) * unit > active.margin)),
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
    size = jnp.maximum(1, max_norm(x))
    allowed = jnp.finfo(form.dtype).eps ** 0.75 * size
    allowed += 2 * max_norm(jnp.where(active.held, active.slack, 0))
    shortest = jnp.sqrt(10 * allowed / size)

    def goes_on(probe: _Probe) -> Array:
        return (probe.misfit > allowed) & (probe.length > 0)

    def step(probe: _Probe) -> _Probe:
        moved = path(probe.length)
        trial = held_bounds(moved, active, _nudge(x, probe.length, 2)) + probe.correction
        # The functions may be undefined outside the bounds, so they are extended linearly there.
        inside = moved.clip(trial)
        rows = moved.evaluate(inside)[1]
        if form.bounds.lower is not None or form.bounds.upper is not None:
            rows += local.jacobian @ (trial - inside)
        change = stack_values(moved, trial, rows) * active.unit
        change = jnp.where(active.touching, change + jnp.where(active.held, 0, active.slack), 0)
        misfit = max_norm(jnp.where(jnp.isnan(change), jnp.inf, change))
        dx, _ = system.solve(jnp.zeros_like(x), -rows)

        closing = (misfit < probe.misfit / 2) | (misfit <= allowed)
        # A probe that diverged or left the bounds proves nothing, and is tried again shorter.
        conclusive = (max_norm(dx, trial - inside) < misfit / 100) & (misfit < jnp.inf)
        shorter = jnp.where(conclusive | (probe.length < 10 * shortest), 0, probe.length / 10)
        onward = _Probe(probe.length, probe.correction + dx, misfit)
        return select(closing, onward, fresh.replace(length=shorter))

    length = jnp.where(wanted, _PROBE_LENGTH, jnp.zeros_like(size))
    fresh = _Probe(length, jnp.zeros_like(x), jnp.full_like(size, jnp.inf))
    return jax.lax.while_loop(goes_on, lambda p: varying(step(p)), varying(fresh)).misfit <= allowed
