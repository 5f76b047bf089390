"""Vectors whose entries are on the first axis. Any further axis holds lanes."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def max_norm(*vectors: Array) -> Array:
    """The largest magnitude in any of the vectors, and zero if they are empty."""
    return jnp.max(jnp.abs(jnp.concatenate(vectors)), axis=0, initial=0)


def reductions(largest: Sequence[Array] = (), sums: Sequence[Array] = ()) -> list[Array]:
    """The largest entry, but at least zero, of some vectors, and then the sums of others.

    They are padded to one length and reduced together, which takes one kernel.
    """
    # XLA leaves out the initial zero where there is only one entry.
    dtype, length = jnp.result_type(*largest, *sums), max(2, *map(len, (*largest, *sums)))
    zero = np.zeros((), dtype)

    def padded(vector: Array) -> Array:
        widths = [(0, length - len(vector), 0)] + [(0, 0, 0)] * (vector.ndim - 1)
        return lax.pad(lax.convert_element_type(vector, dtype), zero, widths)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        kinds = [lax.max] * len(largest) + [lax.add] * len(sums)
        return [kind(a, b) for kind, a, b in zip(kinds, left, right, strict=True)]

    vectors = [*map(padded, (*largest, *sums))]
    return lax.reduce(vectors, [zero] * len(vectors), combine, [0])


def reduced(combine: Any, terms: Array, axis: int) -> Array:
    """The sum, or the maximum of terms that are not negative, as `combine` is `lax.add` or not.

    XLA gives a plain reduction to a library, which takes four times as long over small arrays.
    """
    zero = np.zeros((), terms.dtype)
    if combine is lax.add:
        return lax.reduce(terms, zero, lambda a, b: a - (-b), [axis])
    return lax.reduce(terms, zero, lambda a, b: -lax.min(-a, -b), [axis])


def pick(vector: Array, indices: Any) -> Array:
    """`vector[indices]`, without the arithmetic that wraps and checks each index."""
    lanes = vector.shape[1:]
    if not np.prod(indices.shape):
        return jnp.zeros(indices.shape + lanes, vector.dtype)
    if isinstance(indices, np.ndarray):
        indices = indices.astype(np.int32)
    offsets = tuple(range(indices.ndim, indices.ndim + len(lanes)))
    layout = lax.GatherDimensionNumbers(offsets, (0,), (0,))
    return lax.gather(vector, indices[..., None], layout, (1, *lanes), mode="promise_in_bounds")


def split(vector: Any, cuts: Sequence[int]) -> list[Any]:
    """`jnp.split`, with no empty slice.

    On jaxlib 0.10, an empty slice of a concatenation leaves a program's LAPACK calls unresolved.
    """
    spans = itertools.pairwise([0, *cuts, len(vector)])
    if isinstance(vector, np.ndarray):
        return [vector[start:stop] for start, stop in spans]
    nothing = jnp.zeros((0, *vector.shape[1:]), vector.dtype)
    return [lax.slice_in_dim(vector, a, b) if b > a else nothing for a, b in spans]


def join(vectors: Sequence[Any]) -> Array:
    """`jnp.concatenate`, whose transpose has no empty slice either."""
    return jnp.concatenate([vector for vector in vectors if len(vector)] or vectors[:1])


def column(constants: Any, like: Array) -> Any:
    """Constants that broadcast over the lanes of the vector `like`."""
    return constants.reshape(constants.shape + (1,) * (like.ndim - 1))
