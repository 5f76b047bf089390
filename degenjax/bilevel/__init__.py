"""Bilevel problems: by descent with optax, or as one program with complementarity constraints."""

from degenjax.bilevel._descent import Descent, DescentHistory, descend
from degenjax.bilevel._problem import Bilevel
from degenjax.bilevel._single_level import Answer, SingleLevel, Variables

__all__ = ["Answer", "Bilevel", "Descent", "DescentHistory", "SingleLevel", "Variables", "descend"]
