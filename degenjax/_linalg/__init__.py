"""Derivative matrices and the two linear systems that are solved with them."""

from degenjax._linalg._dense import DenseAlgebra, factor_definite
from degenjax._linalg._interface import Algebra, Factor, Linearization, Projected, max_norm

__all__ = [
    "Algebra",
    "DenseAlgebra",
    "Factor",
    "Linearization",
    "Projected",
    "factor_definite",
    "max_norm",
]
