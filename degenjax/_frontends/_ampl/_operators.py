"""The elementwise operations that expressions are reduced to."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# An operation is the name of a function that NumPy and `jax.numpy` share, "identity", "logistic",
# or an integer, which stands for that power.
Operation = str | int

_PREDICATES = {"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or"}
_TOTAL = {"identity", "multiply", "sin", "cos", "tanh", "arctan", "arcsinh", "abs", "logistic"}


def apply(xp: Any, operation: Operation, operands: Sequence[Any]) -> Any:
    """The value of an operation in the array module `xp`. Truth values are 0 and 1."""
    if isinstance(operation, int):
        return operands[0] ** operation
    if operation == "identity":
        return operands[0]
    if operation == "where":
        return xp.where(operands[0] != 0, *operands[1:])
    if operation == "logistic":  # 1 / (1 + exp(−x)), in a form that cannot overflow
        positive = operands[0] > 0
        small = xp.exp(xp.where(positive, -operands[0], operands[0]))
        return xp.where(positive, 1, small) / (1 + small)
    value = getattr(xp, operation)(*operands)
    return value.astype(operands[0].dtype) if operation in _PREDICATES else value


def differentiate_only(mask: Array, values: Array) -> Array:
    return jnp.where(mask, values, jax.lax.stop_gradient(values))


def is_total(operation: Operation) -> bool:
    """Whether the value and the derivatives are finite for all operands of ordinary size."""
    return operation > 0 if isinstance(operation, int) else operation in _TOTAL
