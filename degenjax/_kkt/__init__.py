"""KKT systems: the constraints as one vector, and Newton's equations on them."""

from degenjax._kkt._constraints import Constraints, Model
from degenjax._kkt._newton import Direction, Inertia, Newton, Request

__all__ = ["Constraints", "Direction", "Inertia", "Model", "Newton", "Request"]
