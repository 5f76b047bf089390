"""The elementwise operations that expressions are reduced to."""

from collections.abc import Sequence
from typing import Any

# An operation is the name of a function that NumPy and `jax.numpy` share, "identity", or an
# integer, which stands for that power.
Operation = str | int

_PREDICATES = {"less", "less_equal", "equal", "not_equal", "logical_and", "logical_or"}
_TOTAL = {"identity", "multiply", "sin", "cos", "tanh", "arctan", "arcsinh", "abs"}


def apply(xp: Any, operation: Operation, operands: Sequence[Any]) -> Any:
    """The value of an operation in the array module `xp`. Truth values are 0 and 1."""
    if isinstance(operation, int):
        return operands[0] ** operation
    if operation == "identity":
        return operands[0]
    if operation == "where":
        return xp.where(operands[0] != 0, *operands[1:])
    value = getattr(xp, operation)(*operands)
    return value.astype(operands[0].dtype) if operation in _PREDICATES else value


def is_total(operation: Operation) -> bool:
    """Whether the value and the derivatives are finite for all operands of ordinary size."""
    return operation > 0 if isinstance(operation, int) else operation in _TOTAL
