"""The loop that runs a phase of a method."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, with each result of `body` cast to the type that it has in `init`."""
    init = jax.tree.map(jnp.asarray, init)

    def typed_body(carry: T) -> T:
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), body(carry), init)

    return jax.lax.while_loop(condition, typed_body, init)
