"""The ways in which the global phase is started. No one way suits every problem."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._pytree import Record


class Style(Record):
    """The settings of one start.

    Attributes:
        roams: Whether it begins at a new point, and not at the user's.
        mu: The first barrier parameter.
        bold: Whether that and the first slacks grow with the distance to feasibility.
        give: Inequalities may be violated by this multiple of μ.
        product: The limit on the products G·H, as a multiple of μ.
        patience: The `Interior.trouble` at which it gives up.
    """

    roams: Array
    mu: Array
    bold: Array
    give: Array
    product: Array
    patience: Array


# The last row serves all further restarts.
_STYLES = (
    (False, 0.1, True, 0, 3, 100),  # loose products, which tend to lead to the better minima
    (False, 0.1, True, 1, 0.01, 300),  # for a feasible set that is thin or has no interior
    (False, 0.003, False, 0, 1, 300),  # stays near the user's start
    (True, 0.1, True, 0, 1, 100),
    (False, 3, True, 0, 1, 300),  # forgets the user's start
    (True, 0.1, True, 0, 1, 100),
)


def style_of(restarts: Array, dtype: Any) -> Style:
    """The style of the start that follows this many restarts."""
    *earlier, row = np.array(_STYLES, dtype)
    for number, other in enumerate(earlier):
        row = jnp.where(restarts == number, other, row)
    roams, mu, bold, give, product, patience = row
    return Style(roams > 0, mu, bold > 0, give, product, patience)
