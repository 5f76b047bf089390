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
    # One gate on each side keeps the NaNs of a failed solve out of both modes, at every order.
    usable = success & finite
    form = _gate(usable, form)
    point = _implicit(form, point, local, active)
    point, objective = _gate(usable, (point, form.evaluate(point.x)[0]))
    return Differentiated(point, objective, usable & smooth)


def _gate(is_open: Array, tree: Any) -> Any:
    """The identity, with zero derivative unless `is_open`."""
    return jax.tree.map(lambda leaf: _gate_leaf(is_open, leaf) if is_float(leaf) else leaf, tree)


@jax.custom_jvp
def _gate_leaf(is_open: Array, value: Array) -> Array:
    return value


@_gate_leaf.defjvp
def _gate_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return _gate_leaf(*primals), jnp.where(primals[0], tangents[1], 0)


@jax.custom_jvp
def _implicit(
    form: StandardForm, point: Iterate, local: Linearization, active: ActiveSet
) -> Iterate:
    return point


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Iterate, Iterate]:
    """Solves `[[∇²L, Jᵀ], [J, Π]] (dx, dy) = −∂(∇L, c)/∂p dp` on the held constraints.

    The factored system inverts the KKT matrix on a fixed subspace: the free variables, and the
    multipliers with Π dy = 0. Its derivative is therefore that of an inverse, −K⁻¹ dK K⁻¹,
    which is the rule that `custom_linear_solve` applies at higher orders.
    """
    form, _, local, active = primals
    point = _implicit(*primals)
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

    _, carried = jax.jvp(bounds, (form,), tangents[:1])
    _, load = jax.jvp(residual, (form, z), (tangents[0], carried))
    dz = jax.lax.custom_linear_solve(multiply, -load, invert, symmetric=True)
    reaction = (load + multiply(dz))[:n]
    _, at_lower, at_upper = blocks(form, active.held)
    dz_lower, dz_upper = jnp.where(at_lower, reaction, 0), jnp.where(at_upper, -reaction, 0)
    return point, Iterate((dz + carried)[:n], dz[n:], dz_lower, dz_upper)
