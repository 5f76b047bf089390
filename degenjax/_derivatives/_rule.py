"""The one derivative rule, from which forward, reverse and higher orders all follow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import join, reductions, split
from degenjax._derivatives._active import blocks, held_bounds, measured
from degenjax._derivatives._regularity import Examined, examine, is_float, strictly_complementary
from degenjax._engine._batches import in_windows
from degenjax._kkt import Projected
from degenjax._model._faces import are_strict, find_face, multipliers_off, multipliers_on
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._linearization import Linearization, lagrange_system

_TANGENT_ROUNDINGS = 1000  # the relative residual of a derivative


class Differentiated(NamedTuple):
    """A solution and its value, as functions of the problem's data."""

    point: Iterate
    objective: Array
    differentiable: Array


def differentiate(
    form: StandardForm, point: Iterate, local: Linearization, success: Array
) -> Differentiated:
    """Makes `point` depend on the leaves of `form`, and tells whether that dependence is true.

    Neither `point` nor its linearization `local` may carry derivatives of their own.
    """
    if form._cones:
        return _on_face(form, point, local, success)
    found = _of_rows(form, point, local, success)
    if form.traced.layout.cone_pairs:
        return found._replace(differentiable=found.differentiable & ~has_kinks(form, point.x))
    return found


def has_kinks(form: StandardForm, x: Array) -> Array:
    """Whether some pair of cones is not strictly complementary."""
    form = jax.lax.stop_gradient(form)
    return form.traced.layout.kinks(form._sides(x, True), form.tol**0.75).any()


def _on_face(
    form: StandardForm, point: Iterate, local: Linearization, success: Array
) -> Differentiated:
    """Each cone acts as the rows of the face that it is on, if it is strictly complementary."""
    cones, frozen = form.traced.cone_product, jax.lax.stop_gradient(form)
    assert cones is not None
    slack, force = map(form._of_cones, measured(frozen, point, local))
    face = find_face(cones, slack, force, frozen.tol)
    y = form._with_cones(point.y, multipliers_on(cones, face, form._of_cones(point.y)))
    local = frozen.replace(face=face)._derivatives(point.x, y)
    moving, objective, smooth = differentiate(
        form.replace(face=face), point.replace(y=y), local, success
    )

    rows = form.replace(data=_gated(success, form.data)).evaluate(moving.x)[1]
    z = multipliers_off(cones, face, form._of_cones(rows), form._of_cones(moving.y))
    z = form._of_cones(point.y) + jnp.where(success, z - jax.lax.stop_gradient(z), 0)
    smooth &= are_strict(cones, slack, force, frozen.tol**0.75).all()
    return Differentiated(moving.replace(y=form._with_cones(moving.y, z)), objective, smooth)


def _gated(usable: Array, tree: Any) -> Any:
    """The same values, through which no derivative passes unless they are `usable`."""

    def gated(leaf: Any) -> Any:
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    return jax.tree.map(gated, tree)


def _of_rows(
    form: StandardForm, point: Iterate, local: Linearization, success: Array
) -> Differentiated:
    frozen = jax.lax.stop_gradient(form)
    if not (form.bounds.vary or any(map(is_float, form.data))):
        # There is nothing to differentiate with respect to, so spare the factorization.
        strict = strictly_complementary(frozen, point, local)
        return Differentiated(point, local.objective, success & strict)

    like = jax.eval_shape(Examined.blank, frozen)
    found = in_windows(examine, like, success, frozen, point, local, success)
    usable = success & found.finite
    return Differentiated(*_implicit(form, point, local, found, usable), usable & found.smooth)


@jax.custom_jvp
def _implicit(
    form: StandardForm, point: Iterate, local: Linearization, found: Examined, usable: Array
) -> tuple[Iterate, Array]:
    return point, local.objective


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Masks on both sides keep the NaNs of a failed solve out of either mode, at every order."""
    form, _, local, found, usable = primals
    point, objective = _implicit(*primals)

    def masked(tangent: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(usable, a, 0) if is_float(a) else a, tangent)

    # A gate copies its array for each member of a batch, so constants pass by.
    data, bounds = _gated(usable, (form.data, form.bounds))
    form, change = form.replace(data=data, bounds=bounds), masked(tangents[0])
    step = _tangent(form, change, point, local, found, usable)
    _, rise = jax.jvp(lambda form, x: form.evaluate(x)[0], (form, point.x), (change, step.x))
    return (point, objective), masked((step, rise))


def _tangent(
    form: StandardForm,
    change: Any,
    point: Iterate,
    local: Linearization,
    found: Examined,
    usable: Array,
) -> Iterate:
    """Solves `[[∇²L, Jᵀ], [J, Π]] (dx, dy) = −∂(∇L, c)/∂p dp` on the held constraints.

    The factored system inverts the KKT matrix on a fixed subspace: the free variables, and the
    multipliers with Π dy = 0. Its derivative is therefore that of an inverse, −K⁻¹ dK K⁻¹,
    which is the rule that `custom_linear_solve` applies at higher orders.
    """
    n, z = form.n, join([point.x, point.y])
    frozen = jax.lax.stop_gradient((form, local, found.scales, found.stiffness))

    def residual(form: StandardForm, z: Array) -> Array:
        return join(lagrange_system(form.evaluate, *split(z, [n])))

    def multiply(dz: Array) -> Array:
        return jax.jvp(functools.partial(residual, form), (z,), (dz,))[1]

    def invert(_: Any, load: Array) -> Array:
        return in_windows(_invert, load, usable, *frozen, load)

    def bounds(form: StandardForm) -> Array:
        return jnp.pad(held_bounds(form, found.held, jnp.zeros_like(point.x)), (0, form.m))

    _, carried = jax.jvp(bounds, (form,), (change,))
    _, load = jax.jvp(residual, (form, z), (change, carried))
    dz = jax.lax.custom_linear_solve(multiply, -load, invert, symmetric=True)
    reaction = (load + multiply(dz))[:n]
    _, at_lower, at_upper = blocks(form, found.held)
    dz_lower, dz_upper = jnp.where(at_lower, reaction, 0), jnp.where(at_upper, -reaction, 0)
    return Iterate((dz + carried)[:n], split(dz, [n])[1], dz_lower, dz_upper)


def _invert(
    form: StandardForm, local: Linearization, scales: Array, stiffness: Array, load: Array
) -> Array:
    tolerance = _TANGENT_ROUNDINGS * float(jnp.finfo(form.dtype).eps)
    load = jnp.where(scales != 0, scales * load, 0)
    (size,) = reductions([jnp.abs(load)])
    load /= jnp.where(size > 0, size, 1)
    return size * Projected(form, local, scales, stiffness).solve(load, tolerance).z
