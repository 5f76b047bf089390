"""Matrices, orderings and factorizations, which know nothing of optimization."""

from degenjax._algebra._cones import ConeProduct, Frame, safe_root
from degenjax._algebra._dense import factor_definite
from degenjax._algebra._interface import Coefficients, Factor, Factors, System
from degenjax._algebra._matrix import Matrix, Pattern
from degenjax._algebra._system import LARGEST_DENSE, choose_system
from degenjax._algebra._vectors import column, join, max_norm, pick, reduced, reductions, split

__all__ = [
    "LARGEST_DENSE",
    "Coefficients",
    "ConeProduct",
    "Factor",
    "Factors",
    "Frame",
    "Matrix",
    "Pattern",
    "System",
    "choose_system",
    "column",
    "factor_definite",
    "join",
    "max_norm",
    "pick",
    "reduced",
    "reductions",
    "safe_root",
    "split",
]
