"""Degenerate problems from the literature, with their solutions and multipliers."""

from degenjax.problems._catalog import get, names
from degenjax.problems._critical import CriticalSet
from degenjax.problems._example import Example
from degenjax.problems._other_papers import obstacle

__all__ = ["CriticalSet", "Example", "get", "names", "obstacle"]
