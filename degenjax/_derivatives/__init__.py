"""Implicit derivatives of solutions, and the test of whether they are the true ones."""

from degenjax._derivatives._rule import Differentiated, differentiate

__all__ = ["Differentiated", "differentiate"]
