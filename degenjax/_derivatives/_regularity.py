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

from degenjax._algebra import column, join, reductions, split
from degenjax._derivatives._active import (
    ActiveSet,
    equations,
    held_bounds,
    identify,
    partners,
    pinned,
    stack_multipliers,
    stack_values,
)
from degenjax._derivatives._scaling import Scaling, load_scales
from degenjax._kkt import Projected, Solved, negligible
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


def strictly_complementary(form: StandardForm, point: Iterate, local: Linearization) -> Array:
    """Whether every active constraint is held, and every biactive pair pushes on both sides."""
    if form.m == form.n_eq and form.bounds.lower is None and form.bounds.upper is None:
        return jnp.ones_like(form.tol, bool)
    active = identify(form, point, local)
    return _is_decided(active, ~jnp.any((active.touching & ~active.held) | _pulls(active), axis=0))


def _is_decided(active: ActiveSet, smooth: Array) -> Array:
    return smooth if active.roles is None else smooth & ~active.roles.is_undecided


def _pulls(active: ActiveSet) -> Array:
    return active.biactive & active.held & (active.force < 0)


class Examined(Record):
    """The verdict on a solution, and what the derivative rule needs to know of it.

    Attributes:
        finite: Whether the terms of the derivative are finite.
        smooth: Whether it is the true one.
        held: The constraints that it keeps active.
        scales: Those of their `Projected` system, as is `stiffness`.
    """

    finite: Array
    smooth: Array
    held: Array
    scales: Array
    stiffness: Array

    @classmethod
    def blank(cls, form: StandardForm) -> "Examined":
        no, held = jnp.zeros((), bool), jnp.zeros(form.m + 2 * form.n, bool)
        return cls(no, no, held, jnp.zeros(form.n + form.m, form.dtype), form.tol)


def examine(form: StandardForm, point: Iterate, local: Linearization, success: Array) -> Examined:
    """Decides whether the solution moves smoothly when all data change."""
    study = Study(_generic_path, form, point, local)
    smooth, doubtful = study.settled & ~study.flat & ~study.wrong, study.redundant | study.loose
    if form.m:  # distinct bounds never imply each other
        doubtful &= ~study.persists(study.confirmed.touching, success & smooth & doubtful)
    system = study.active.held, study.system.scales, study.scaling.stiffness
    return Examined(study.finite, _is_decided(study.active, smooth & ~doubtful), *system)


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


def _largest(*vectors: Array) -> list[Array]:
    """The largest entry of each. Once they have one length, they share their kernels."""
    length, dtype = max(map(len, vectors)), jnp.result_type(*vectors)
    lanes = [(0, 0)] * (vectors[0].ndim - 1)
    return reductions([jnp.pad(v.astype(dtype), [(0, length - len(v)), *lanes]) for v in vectors])


class _Probe(Record):
    length: Array
    correction: Array
    misfit: Array


class Study:
    """What the projected system does with a generic load, and how a Newton step changes that.

    Attributes:
        active: The active set that the point shows.
        confirmed: The same, without the slacks and multipliers that its error could account for.
        finite: Whether all second derivatives are finite, those in the data included.
        settled: Whether the response would hardly change after the Newton step.
        flat: Whether the Hessian is singular along the held constraints.
        redundant: Whether the held rows are linearly dependent.
        wrong: Whether a held constraint has a multiplier that does not keep it active.
        loose: Whether a constraint touches that is not held.
    """

    def __init__(
        self, path: Path, form: StandardForm, point: Iterate, local: Linearization
    ) -> None:
        self.path, self.form, self.point, self.local = path, form, point, local
        self.active = active = identify(form, point, local)
        self.scaling = scaling = Scaling.of(form, local, active)
        scales = load_scales(form, scaling, active.held)
        self.system = Projected(form, local, scales, scaling.stiffness)
        load = jnp.where(scales != 0, _generic_vector(0, scales), 0)
        y = jnp.where(active.held[: form.m], point.y, 0)
        residual = join([local.gradient + y @ self.system.jacobian, local.rows])
        solved = self.system.solve(load, active.margin, aside=-residual)
        x, y, (slopes, rows), image = self._after_newton_step(y, solved)
        drift, size, turns = self._drift(solved, image)

        # A slack or a multiplier is zero if the step takes half of it away, in any units.
        self._values = stack_values(form, point.x, local.rows)
        closes = stack_values(form, x, rows) > self._values / 2
        # One within the margin that does not touch already is the twin of an equal bound.
        touching = active.touching | (closes & (active.slack > active.margin))
        if active.roles is not None:
            touching &= ~active.roles.is_free
        fades = self._fading(stack_multipliers(y, slopes))
        wrong = _pulls(active)
        if form.bounds.vary:  # equal bounds may part, and then only a multiplier says which binds
            is_bound = column(np.arange(len(wrong)), wrong) >= form.m
            wrong |= is_bound & active.held & ~(active.force > active.margin)
        primal, dual = split(jnp.abs(solved.unmet) / negligible(form.dtype), [form.n])

        drift, size, self._extent, self._offset, *findings = _largest(
            drift,
            size,
            jnp.abs(point.x) / form.units.x,
            jnp.where(active.held, jnp.abs(self._values * scaling.unit), 0),
            ~jnp.isfinite(image),
            turns,
            primal > 10,
            (dual > 1) | (active.held[: form.m] & scaling.vanishing),
            wrong,
            fades,
            touching & ~active.held,
        )
        infinite, turned, self.flat, self.redundant, pulled, faded, self.loose = (
            finding > 0 for finding in findings
        )
        self.finite, self.settled = ~infinite, (drift <= _LARGEST_DRIFT * size) & ~turned
        # Among dependent rows the step in the multipliers means nothing.
        self.wrong = pulled | (faded & ~self.redundant)
        self.confirmed = active.replace(
            held=active.held & (self.redundant | ~fades),
            touching=touching,
            biactive=touching & partners(form, touching),
        )

    def _after_newton_step(self, y: Array, solved: Solved) -> tuple[Array, Array, Any, Array]:
        """The next x and y, the gradient of `f + y·c` and c there, and K there times z."""
        form, point, held = self.form, self.point, self.active.held
        x, y = split(join([point.x, y]) + solved.aside, [form.n])
        x += _TOWARDS_BOUNDS * (held_bounds(form, held, point.x) - point.x)

        def change(form: StandardForm, x: Array, y: Array, dx: Array, dy: Array) -> Any:
            # The zero tangent of the data adds nothing, except NaN where a derivative is infinite.
            zero = jnp.zeros_like(form.tol)
            moving = lambda t, *z: lagrange_system(self.path(form, t).evaluate, *z)  # noqa: E731
            return jax.jvp(moving, (zero, x, y), (zero, dx, dy))

        values, image = form._each(change, form.clip(x), y, *split(solved.z, [form.n]))
        return x, y, values, join(image)

    def _drift(self, solved: Solved, image: Array) -> tuple[Array, Array, Array]:
        """The terms of zᵀ ΔK z and of zᵀK z, and the rows whose gradients change too much.

        The first is how much the work of the load changes, which needs no further solve.
        """
        form, scales = self.form, self.system.scales
        linear, quadratic = form._structure.constant
        nothing = jnp.zeros_like(form.tol)[None]
        if linear and quadratic:
            return nothing, nothing, nothing
        change = jnp.where(scales != 0, jnp.abs(scales * image - solved.met), 0)
        weights = jnp.abs(solved.z) / jnp.where(scales != 0, scales, 1)
        turns = nothing
        if form.m and not linear:  # A vanishing gradient is small beside the terms of other rows.
            terms = abs(self.system.jacobian) @ jnp.abs(solved.z[: form.n])
            turns = change[form.n :] > _LARGEST_DRIFT * (1 + scales[form.n :] * terms)
        return weights * change, weights * jnp.abs(solved.met), turns

    def _fading(self, multipliers: Array) -> Array:
        """The constraints held by a multiplier of which less than half is left in these."""
        form, point, active = self.form, self.point, self.active
        before = stack_multipliers(point.y, point.z_lower - point.z_upper)
        fades = jnp.sign(before) * multipliers < jnp.abs(before) / 2
        return fades & active.held & ~equations(form, active) & ~pinned(form)

    def persists(self, touching: Array, wanted: Array) -> Array:
        """Whether the dependent constraints among those `touching` follow from the others nearby.

        The probe moves x and the data a finite length, and returns to the held constraints by
        chord steps, which can correct only their independent part. If that restores every touching
        constraint, the redundancy lasts. This one test rejects inconsistent perturbations, a rank
        that is not constant, and weakly active constraints that no held ones imply.
        """
        form, x, held = self.form, self.point.x, self.active.held
        size = jnp.maximum(1, self._extent)
        allowed = float(jnp.finfo(form.dtype).eps) ** 0.75 * size + 2 * self._offset

        def goes_on(probe: _Probe) -> Array:
            return (probe.misfit > allowed) & (probe.length > 0)

        def visit(form: StandardForm, x: Array, held: Array, probe: _Probe) -> tuple[Array, Array]:
            moved = self.path(form, probe.length)
            trial = held_bounds(moved, held, _nudge(x, probe.length, 2, form.units.x))
            trial += probe.correction
            inside = moved.clip(trial)
            return stack_values(moved, trial, moved.evaluate(inside)[1]), trial - inside

        def step(probe: _Probe) -> _Probe:
            values, outside = form._each(visit, x, held, probe)
            # The functions may be undefined outside the bounds, so they are extended linearly.
            rows = values[: form.m]
            if form.bounds.lower is not None or form.bounds.upper is not None:
                rows += self.system.jacobian @ outside
            change = jnp.concatenate([rows, values[form.m :]]) - jnp.where(held, 0, self._values)
            change = jnp.where(touching, change * self.scaling.unit, 0)
            dx = self.system.nearly(join([jnp.zeros_like(x), -rows]))[: form.n]
            misfit, moved = _largest(
                jnp.where(jnp.isnan(change), jnp.inf, jnp.abs(change)),
                (jnp.abs(dx) + jnp.abs(outside)) / form.units.x,
            )
            closing = (misfit < probe.misfit / 2) | (misfit <= allowed)
            # A probe that diverged or left the bounds proves nothing, and is tried again shorter,
            # for as long as its square stands well above the errors.
            conclusive = (moved < misfit / 100) & (misfit < jnp.inf)
            ends = conclusive | (size * probe.length**2 < 1000 * allowed)
            shorter = fresh.replace(length=jnp.where(ends, 0, probe.length / 10))
            onward = _Probe(probe.length, probe.correction + dx, misfit)
            return select(goes_on(probe), select(closing, onward, shorter), probe)

        length = jnp.where(wanted, _PROBE_LENGTH, jnp.zeros_like(size))
        fresh = _Probe(length, jnp.zeros_like(x), jnp.full_like(size, jnp.inf))
        return while_any(goes_on, step, fresh, size).misfit <= allowed
