"""Runs one equation of a traced program."""

from collections.abc import Sequence
from typing import Any

from jax.extend.core import JaxprEqn


def apply_equation(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    """Its results on new operands, as a sequence even if there is only one."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]
