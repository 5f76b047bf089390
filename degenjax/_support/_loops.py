"""Loops and branches over pytrees, for one member or for a window of lanes.

The arrays of a window have its lanes on their last axis. A single member has no such axis, and
the same code serves both.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._support._internals import varying
from degenjax._support._pytree import Record, static

T = TypeVar("T")
_STACKED = 8  # XLA joins no longer concatenation with the operations before it


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, with each result of `body` cast to the type that it has in `init`."""
    init = varying(jax.tree.map(_strongly_typed, init))
    return jax.lax.while_loop(condition, lambda carry: varying(_like(body(carry), init)), init)


def while_any(
    wanted: Callable[[T], Array], body: Callable[[T], T], init: T, like: Array, above: Any = 0
) -> T:
    """Applies `body` to all lanes while more than `above` are `wanted`. `like` has their shape."""

    def turn(value: T) -> tuple[Array, T]:
        new = body(value)
        return wanted(new), new

    return _loop(turn, jnp.broadcast_to(wanted(init), like.shape), init, above)


def do_while(body: Callable[[T], tuple[Array, T]], init: T) -> T:
    """Applies `body` at least once, and again while any lane asks for it.

    The first leaf of `init` has the shape of the lanes.
    """
    return _loop(body, jnp.ones(jax.tree.leaves(init)[0].shape, bool), init, 0)


def while_running(body: Callable[[T], T], state: "Packed", like: Array, above: Any) -> "Packed":
    """Applies `body` to a packed state, while more than `above` of its lanes are `running`."""

    def goes_on(state: Packed) -> Array:
        running = state.opened().running
        return jnp.sum(running, dtype=np.int32) > above if running.ndim else running

    def turn(state: Packed) -> Packed:
        old = state.opened()
        return Packed.of(_like(body(old), old), like.shape)

    return while_loop(goes_on, turn, state)


def _loop(body: Callable[[T], tuple[Array, T]], wanted: Array, init: T, above: Any) -> T:
    first = wanted, jax.tree.map(_strongly_typed, init)

    def goes_on(carry: Packed) -> Array:
        wanted = carry.opened()[0]
        return jnp.sum(wanted, dtype=np.int32) > above if wanted.ndim else wanted

    def turn(carry: Packed) -> Packed:
        return Packed.of(_like(body(carry.opened()[1]), first), wanted.shape)

    return while_loop(goes_on, turn, Packed.of(first, wanted.shape)).opened()[1]


def if_any(wanted: Array, function: Callable[[T], T], value: T) -> T:
    """`function(value)` if any lane is `wanted`, else `value`."""

    def applied(packed: Packed) -> Packed:
        old = packed.opened()
        return varying(Packed.of(_like(function(old), old), wanted.shape))

    packed = varying(Packed.of(jax.tree.map(_strongly_typed, value), wanted.shape))
    return jax.lax.cond(jnp.any(wanted), applied, lambda same: same, packed).opened()


class Packed(Record):
    """A pytree in which the numbers, counts and flags of each lane are stacked.

    XLA compiles a kernel for every array that a loop carries, however small it is. The others get
    a further axis, or it would update them in place, which LLVM does not vectorize.
    """

    stacks: list[Array]
    others: list[Array]
    structure: Any = static()
    types: tuple[Any, ...] = static()  # of each leaf that is stacked, and None for the others

    @classmethod
    def of(cls, tree: Any, lanes: tuple[int, ...]) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        types = tuple(leaf.dtype if floats and leaf.shape == lanes else None for leaf in leaves)
        pairs = list(zip(leaves, types, strict=True))
        rows = [leaf.astype(jnp.result_type(*floats)) for leaf, kind in pairs if kind is not None]
        stacks = [jnp.stack(rows[i : i + _STACKED]) for i in range(0, len(rows), _STACKED)]
        return cls(stacks, [leaf[None] for leaf, kind in pairs if kind is None], structure, types)

    def opened(self) -> Any:
        rows, others = (row for s in self.stacks for row in jnp.unstack(s)), iter(self.others)
        return self.structure.unflatten(
            next(others)[0] if kind is None else next(rows).astype(kind) for kind in self.types
        )


def computed_once(tree: T, like: Array) -> T:
    """The same values. XLA would compute each lane's numbers again for every entry of a vector."""
    packed = Packed.of((like, tree), like.shape)
    return packed.replace(stacks=jax.lax.optimization_barrier(packed.stacks)).opened()[1]


def _strongly_typed(value: Any) -> Array:
    return jax.lax.convert_element_type(value, jnp.result_type(value))


def _like(new: T, old: T) -> T:
    shapes = [[np.shape(leaf) for leaf in jax.tree.leaves(tree)] for tree in (old, new)]
    if shapes[0] != shapes[1]:
        raise TypeError("A step must keep the shapes of its state: {} became {}.".format(*shapes))
    return jax.tree.map(lambda a, b: jax.lax.convert_element_type(a, b.dtype), new, old)
