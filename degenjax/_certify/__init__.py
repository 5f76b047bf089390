"""Says what a point is. Everything but the derivatives runs on the host, in NumPy and SciPy."""

from degenjax._certify._certificate import Certificate
from degenjax._certify._certify import certify

__all__ = ["Certificate", "certify"]
