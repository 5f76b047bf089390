"""The methods that `solve` and `sweep` accept, and what is needed to write another."""

from degenjax._form import Iterate, StandardForm
from degenjax.methods._base import Method, State
from degenjax.methods._hybrid import Hybrid

__all__ = [
    "Hybrid",
    "Iterate",
    "Method",
    "StandardForm",
    "State",
]
