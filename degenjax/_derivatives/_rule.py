"""The one derivative rule, from which forward, reverse and higher orders all follow."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._derivatives._active import (
    ActiveSet,
    blocks,
    factor,
    held_bounds,
    identify,
    kkt_residual,
)
from degenjax._derivatives._regularity import examine, is_float, strictly_complementary
from degenjax._form import Iterate, StandardForm
from degenjax._linalg import Linearization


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
    active = identify(frozen, point, local)
    if not (form.bounds.vary or any(map(is_float, form.data))):
        # There is nothing to differentiate with respect to, so spare the factorization.
        return Differentiated(point, local.objective, success & strictly_complementary(active))

    finite, smooth = examine(frozen, point, local, active, success)
    usable = success & finite
    return Differentiated(*_implicit(form, point, local, active, usable), usable & smooth)


@jax.custom_jvp
def _implicit(
    form: StandardForm, point: Iterate, local: Linearization, active: ActiveSet, usable: Array
) -> tuple[Iterate, Array]:
    return point, local.objective


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """Masks on both sides keep the NaNs of a failed solve out of either mode, at every order."""
    form, _, local, active, usable = primals
    point, objective = _implicit(*primals)

    def masked(tangent: Any) -> Any:
        return jax.tree.map(lambda a: jnp.where(usable, a, 0) if is_float(a) else a, tangent)

    def gated(leaf: Any) -> Any:
        return jnp.where(usable, leaf, jax.lax.stop_gradient(leaf)) if is_float(leaf) else leaf

    form, change = jax.tree.map(gated, form), masked(tangents[0])
    step = _tangent(form, change, point, local, active)
    _, rise = jax.jvp(lambda form, x: form.evaluate(x)[0], (form, point.x), (change, step.x))
    return (point, objective), masked((step, rise))


def _tangent(
    form: StandardForm, change: Any, point: Iterate, local: Linearization, active: ActiveSet
) -> Iterate:
    """Solves `[[∇²L, Jᵀ], [J, Π]] (dx, dy) = −∂(∇L, c)/∂p dp` on the held constraints.

    The factored system inverts the KKT matrix on a fixed subspace: the free variables, and the
    multipliers with Π dy = 0. Its derivative is therefore that of an inverse, −K⁻¹ dK K⁻¹,
    which is the rule that `custom_linear_solve` applies at higher orders.
    """
    n, z = form.n, jnp.concatenate([point.x, point.y])
    system = factor(jax.lax.stop_gradient(form), local, active)

    def residual(form: StandardForm, z: Array) -> Array:
        return jnp.concatenate(kkt_residual(form, z[:n], z[n:]))

    def multiply(dz: Array) -> Array:
        return jax.jvp(functools.partial(residual, form), (z,), (dz,))[1]

    def invert(_: Any, load: Array) -> Array:
        return jnp.concatenate(system.solve(load[:n], load[n:]))

    def bounds(form: StandardForm) -> Array:
        return jnp.pad(held_bounds(form, active, jnp.zeros_like(point.x)), (0, form.m))

    _, carried = jax.jvp(bounds, (form,), (change,))
    _, load = jax.jvp(residual, (form, z), (change, carried))
    dz = jax.lax.custom_linear_solve(multiply, -load, invert, symmetric=True)
    reaction = (load + multiply(dz))[:n]
    _, at_lower, at_upper = blocks(form, active.held)
    dz_lower, dz_upper = jnp.where(at_lower, reaction, 0), jnp.where(at_upper, -reaction, 0)
    return Iterate((dz + carried)[:n], dz[n:], dz_lower, dz_upper)
