"""The one derivative rule, from which forward, reverse and higher orders all follow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import join, reductions, split
from degenjax._derivatives._active import blocks, held_bounds
from degenjax._derivatives._regularity import Examined, examine, is_float, strictly_complementary
from degenjax._engine._batches import in_windows
from degenjax._kkt import Projected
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

    def gated(leaf: Any) -> Any:
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    # A gate copies its array for each member of a batch, so constants pass by.
    data, bounds = jax.tree.map(gated, (form.data, form.bounds))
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
