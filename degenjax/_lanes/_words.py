"""Values of all types as unsigned words, so that the whole state of a lane is one vector."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def word_type() -> np.dtype:
    """As wide as the widest type that JAX's precision allows."""
    return jax.dtypes.canonicalize_dtype(np.uint64)


def to_words(x: Any) -> Array:
    if x.dtype != bool:
        x = lax.bitcast_convert_type(x, f"uint{8 * x.dtype.itemsize}")
    return lax.convert_element_type(x, word_type())


def from_words(words: Array, dtype: np.dtype) -> Array:
    if dtype == np.bool_:
        return lax.convert_element_type(words, dtype)
    return lax.bitcast_convert_type(
        lax.convert_element_type(words, f"uint{8 * dtype.itemsize}"), dtype
    )


def pack(arrays: Sequence[Array]) -> Array:
    words = [to_words(array).ravel() for array in arrays]
    return lax.concatenate(words, 0) if words else jnp.zeros(0, word_type())


def unpack(words: Array, avals: Sequence[Any]) -> list[Array]:
    pieces = lax.split(words, [aval.size for aval in avals]) if avals else []
    return [from_words(w, a.dtype).reshape(a.shape) for w, a in zip(pieces, avals, strict=True)]


def over_lanes(function: Callable[..., Any], lanes: tuple[int, ...]) -> Callable[..., Any]:
    """Maps over the last axis."""
    return jax.vmap(function, -1, -1, axis_size=lanes[0])
