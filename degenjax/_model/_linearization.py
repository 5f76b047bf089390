"""Values and derivatives at one point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._support._pytree import Record

Evaluate = Callable[[Array], tuple[Array, Array]]


class Linearization(Record):
    """f, ∇f, the rows c, their Jacobian J, and the Hessian H of the Lagrangian, at one point.

    The matrices are arrays or sparse matrices. Both offer `A @ v`, `v @ A` and `abs(A)`.

    Attributes:
        lagrangian: ∇f + Jᵀy, by reverse mode and not from J, so a wrong pattern cannot hide.
    """

    objective: Array
    gradient: Array
    rows: Array
    jacobian: Any
    hessian: Any
    lagrangian: Any = None


def lagrange_system(evaluate: Evaluate, x: Array, y: Array) -> tuple[Array, Array]:
    """The gradient of `f + y·c` in x and in y, whose derivatives in x are H and J."""
    return lagrangian_gradient(evaluate, x, y), evaluate(x)[1]


def lagrangian_gradient(evaluate: Evaluate, x: Array, y: Array) -> Array:
    """The values that `vjp` also gives come from inside custom rules, and so have lost them."""
    (objective, _), pull_back = jax.vjp(evaluate, x)
    return pull_back((jnp.ones_like(objective), y))[0]


def linearize_densely(evaluate: Evaluate, x: Array, y: Array) -> Linearization:
    """Differentiates `evaluate`, which gives (f, c), with the Hessian of `f + y·c`."""

    def first_order(x: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        objective, rows = evaluate(x)
        return (objective, rows, lagrangian_gradient(evaluate, x, y)), (objective, rows)

    (gradient, jacobian, hessian), (objective, rows) = jax.jacfwd(first_order, has_aux=True)(x)
    return Linearization(objective, gradient, rows, jacobian, hessian)
