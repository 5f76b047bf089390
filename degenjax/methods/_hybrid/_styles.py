import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._pytree import Record
from degenjax._tune import T


class Style(Record):
    roams: Array
    mu: Array
    bold: Array
    give: Array
    product: Array


def style_of(restarts, dtype) -> Style:
    table = np.array([(0, T.mu0, 1, T.relax, T.tau), *T.styles], dtype)
    row = table[-1]
    for number in range(len(table) - 1):
        row = jnp.where(restarts == number, table[number], row)
    return Style(row[0] > 0, row[1], row[2] > 0, row[3], row[4])
