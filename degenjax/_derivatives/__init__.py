"""Implicit derivatives of solutions, and the test of whether they are the true ones."""

from degenjax._derivatives._rule import Differentiated, differentiate, has_kinks

__all__ = ["Differentiated", "differentiate", "has_kinks"]
