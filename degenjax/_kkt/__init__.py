"""KKT systems: Newton's equations on all constraints, and the projected ones on the active set."""

from degenjax._kkt._constraints import Constraints, Model
from degenjax._kkt._newton import Direction, Inertia, Newton, Request
from degenjax._kkt._projected import Projected, Solved, negligible

__all__ = [
    "Constraints",
    "Direction",
    "Inertia",
    "Model",
    "Newton",
    "Projected",
    "Request",
    "Solved",
    "negligible",
]
