"""Loops over pytrees that `_lanes` compiles for batches."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from degenjax._lanes import Machine, is_plain, run_machine, run_plainly
from degenjax._varying import checked_axes, varying

T = TypeVar("T")


def phased_loop(
    start: Callable[[], T], phase_of: Callable[[T], Any], phases: Sequence[Callable[[T], T]]
) -> T:
    """From `start()`, applies the phase that `phase_of` numbers until that number is negative.

    Each result of a phase is cast to the type that it has at the start.
    """

    def flat(carry: T) -> list[Array]:
        number = jnp.asarray(phase_of(carry), jnp.int32)
        return [jnp.where(number < 0, len(phases), number), *jax.tree.leaves(carry)]

    def begin() -> tuple[Array, T]:
        carry = jax.tree.map(_strongly_typed, start())
        return flat(carry)[0], carry

    first, (_, like) = jax.make_jaxpr(begin, return_shape=True)()
    structure: Any = jax.tree.structure(like)

    def on_leaves(phase: Callable[[T], T]) -> Callable[[list[Array]], list[Array]]:
        return lambda state: flat(_like(phase(structure.unflatten(state[1:])), like))

    steps = [on_leaves(phase) for phase in phases]
    if checked_axes():
        steps = [lambda state, step=step: varying(step(state)) for step in steps]  # type: ignore[misc]
        state = run_plainly(varying(jax.tree.leaves(begin())), steps)
    else:
        types = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in first.out_avals]
        traced = [jax.make_jaxpr(step)(types) for step in steps]
        machine, operands = Machine.of(first, traced)
        is_pure = not any(jaxpr.effects for jaxpr in (first, *traced))
        if is_pure and all(map(is_plain, [*first.out_avals, *map(jax.typeof, operands)])):
            state = run_machine(machine, operands)
        else:
            state = machine(*operands)
    return structure.unflatten(state[1:])


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], init: T) -> T:
    """`lax.while_loop`, with each result of `body` cast to the type that it has in `init`."""
    return phased_loop(lambda: init, lambda carry: jnp.where(condition(carry), 0, -1), [body])


def fused(function: Callable[[], T]) -> T:
    """The same as `function()`, compiled into as few kernels as possible."""
    return phased_loop(function, lambda _: -1, [])


def _strongly_typed(value: Any) -> Array:
    return jax.lax.convert_element_type(value, jnp.result_type(value))


def _like(new: T, old: Any) -> T:
    try:
        chex.assert_trees_all_equal_shapes(jax.tree.map(jnp.asarray, new), old)
    except AssertionError as error:
        raise TypeError(f"A step must keep the shapes of its state. {error}") from error
    return jax.tree.map(lambda a, b: jax.lax.convert_element_type(a, b.dtype), new, old)
