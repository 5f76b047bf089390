"""The bounds that may be finite, as one vector of constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, pick
from degenjax._model._form import StandardForm


def bound_places(form: StandardForm) -> tuple[np.ndarray, np.ndarray]:
    """For each, its side (0 for lower, 1 for upper) and its variable."""
    bounds = form.bounds
    if bounds.finite is not None:
        mask = np.frombuffer(bounds.finite, bool).reshape(2, -1)
    else:
        given = [[side is not None] for side in (bounds.lower, bounds.upper)]
        mask = np.broadcast_to(given, (2, form.traced.variables.size))
    sides, variables = np.nonzero(mask)
    return sides, variables


class BoundRows:
    """The constraints `sign · (x − limit) <= 0`. A fixed variable has only the lower, an equation.

    Attributes:
        present: Marks those that are constraints for this member.
        is_equation: Marks those of fixed variables.
    """

    def __init__(self, form: StandardForm) -> None:
        sides, self._variables = bound_places(form)
        self.size, self._form = sides.size, form
        self._places = np.full((2, form.n), -1)
        self._places[sides, self._variables] = np.arange(self.size)
        lower, upper = self.of(form.lower), self.of(form.upper)
        self.is_upper = column(sides == 1, lower)
        self.sign = (2 * self.is_upper - 1).astype(form.dtype)
        self.limit, self.width = jnp.where(self.is_upper, upper, lower), upper - lower
        self.is_equation = (lower == upper) & ~self.is_upper
        self.present = jnp.isfinite(self.limit) & ~((lower == upper) & self.is_upper)

    def of(self, vector: Array) -> Array:
        """The entry of each bound's variable."""
        return pick(vector, self._variables)

    def masked(self, values: Array, otherwise: float = 0) -> Array:
        return jnp.where(self.present, values, otherwise)

    def sides(self, values: Array) -> list[Array]:
        """Values for each bound, as those of each variable's lower and upper one, or else zero."""
        like = self._form.lower
        return [
            jnp.where(
                column(places >= 0, like), pick(values, places.clip(0)), np.zeros((), values.dtype)
            )
            if (places >= 0).any()
            else jnp.zeros_like(like, values.dtype)
            for places in self._places
        ]

    def net(self, values: Array) -> Array:
        """For each variable, the value of its upper bound less that of its lower one."""
        lower, upper = self.sides(self.masked(values))
        return upper - lower
