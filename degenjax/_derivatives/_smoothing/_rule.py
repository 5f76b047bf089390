"""The implicit derivative of a point of the central path, in the data and in κ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join, reductions, split
from degenjax._derivatives._regularity import is_float
from degenjax._derivatives._smoothing._centre import Found
from degenjax._derivatives._smoothing._path import Path, PathNear
from degenjax._engine._batches import in_windows
from degenjax._kkt import Direction, Inertia, Newton, Request
from degenjax._model._form import Iterate, StandardForm
from degenjax._support._loops import while_any
from degenjax._support._pytree import select

_MOST_REFINEMENTS = 40
_LEAST_GAIN = 0.9  # a correction that is not this much smaller than the one before is the last


def has_derivative(form: StandardForm, kappa: Array, found: Found) -> Array:
    """Whether the equations have finite derivatives in the data, which √p lacks at zero."""

    def ones(leaf: Any) -> Any:
        return jnp.ones_like(leaf) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)

    def of_data(data: list[Any]) -> Array:
        return join(Path(form.replace(data=data), found.units, kappa).residual(found.x, found.dual))

    return jnp.isfinite(jax.jvp(of_data, (form.data,), ([*map(ones, form.data)],))[1]).all()


@jax.custom_jvp
def implicit(form: StandardForm, kappa: Array, found: Found) -> tuple[Array, Iterate]:
    """What was `found`, as a function of the leaves of `form` and of `kappa`.

    It comes as the unknowns of the `Path`, and in the user's terms.
    """
    path = Path(form, found.units, kappa)
    iterate = path.iterate(found.x, path.centred(found.rows), found.dual)
    unknowns = join([found.x / found.units.x, found.dual])
    # Under vmap, JAX needs each value to be batched if its tangent is, even a constant one.
    return unknowns, jax.tree.map(lambda a: jnp.where(found.success, a, 0), iterate)


@implicit.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Masks on both sides keep the NaNs of a failure out of either mode, at every order."""
    usable, frozen = primals[2].success, jax.lax.stop_gradient(primals)
    (unknowns, iterate), units = implicit(*primals), frozen[2].units

    def masked(tangent: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(usable, a, 0) if is_float(a) else a, tangent)

    def gated(leaf: Any) -> Any:
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    # Constants have no derivative, and a mask would copy them for each member of a batch.
    constants = primals[0].constants
    given, change = ((form.replace(constants=[]), kappa) for form, kappa, _ in (primals, tangents))
    given, change = jax.tree.map(gated, given), masked(change)

    def opened(form: StandardForm, kappa: Array, at: Array) -> tuple[Path, Array, Array]:
        x, dual = split(at, [form.n])
        return Path(form.replace(constants=constants), units, kappa), units.x * x, dual

    def residual(form: StandardForm, kappa: Array, at: Array) -> Array:
        path, x, dual = opened(form, kappa, at)
        return join(path.residual(x, dual))

    def as_iterate(form: StandardForm, kappa: Array, at: Array) -> Iterate:
        path, x, dual = opened(form, kappa, at)
        return path.iterate(x, path.form.evaluate(x)[1], dual)

    def multiply(step: Array) -> Array:
        return jax.jvp(lambda at: residual(given[0], given[1], at), (unknowns,), (step,))[1]

    def invert(_: Any, load: Array) -> Array:
        return in_windows(_invert, load, usable, *frozen, load)

    _, load = jax.jvp(lambda form, kappa: residual(form, kappa, unknowns), given, change)
    step = jax.lax.custom_linear_solve(multiply, -load, invert, symmetric=True)
    _, moved = jax.jvp(as_iterate, (*given, unknowns), (*change, step))
    return (unknowns, iterate), masked((step, moved))


def _invert(form: StandardForm, kappa: Array, found: Found, load: Array) -> Array:
    """The derivatives are evaluated again, which costs less than to keep them for each member."""
    path, dual = PathNear(form, found.units, kappa, found.rows), found.dual
    point = path.iterate(found.x, path.rows, dual)
    model = path.model(point, form._derivatives(point.x, point.y))
    gradient, residual = split(jnp.where(found.success, -load, 0), [form.n])
    scaling = path.cone.scaling(path.slack(dual), dual)
    eps, zero = float(jnp.finfo(form.dtype).eps), jnp.zeros_like(form.tol)
    # Where only constraints fix a variable, they may do so as weakly as κ², so it gets no more
    # damping than its own curvature calls for, unless it may be a pivot before its rows.
    damping = eps**0.65 * model.stiffness + eps**2
    request = Request(
        gradient=gradient,
        compliance=jnp.where(path.is_loose, jnp.inf, scaling.compliance),
        give=path.give(model),
        damping=damping if form._structure.system.condenses_all else zero + eps**0.5,
        curved=zero == 0,
        curvature=path.parts(dual)[1],
        descends=zero > 0,
        frame=scaling.frame,
    )
    newton = Newton(model, request, Inertia(zero, zero, zero, zero), found.success, exact=True)

    def refine(old: tuple[Any, ...]) -> tuple[Any, ...]:
        going, count, last, step = old
        new = newton.refined(step, residual)
        # What the regularization leaves of the equations is in proportion to the correction.
        left = join([request.damping * (new.x - step.x), request.give * (new.dual - step.dual)])
        left, size = reductions([jnp.abs(new.x - step.x), jnp.abs(new.x)])
        gains = (left < _LEAST_GAIN * last) | (count < 2)
        onward = gains & ((left > eps**0.7 * size) | (count < 1)) & (count < _MOST_REFINEMENTS)
        return select(going, (onward, count + 1, left, select(gains, new, step)), old)

    nothing = Direction(jnp.zeros_like(gradient), *[jnp.zeros_like(dual)] * 2)
    *_, step = while_any(lambda s: s[0], refine, (found.success, zero, zero, nothing), form.tol)
    return join([step.x, step.dual])
