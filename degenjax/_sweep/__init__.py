"""Solving from many starts at once."""

from degenjax._sweep._result import Minimum, Sweep
from degenjax._sweep._sweep import sweep

__all__ = ["Minimum", "Sweep", "sweep"]
