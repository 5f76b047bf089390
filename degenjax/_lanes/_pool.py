"""Runs a machine on many lanes, a window at a time, so that no lane waits for another.

The pool holds a row of words for each lane, and each phase has a stack of the lanes that wait
for it. A turn takes a window off the fullest stack, steps it until half its lanes have left the
phase, and puts every lane on the stack of its next phase.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, jaxprs_in_params

from degenjax._lanes._machine import Machine
from degenjax._lanes._window import Layout, Shared, WindowStep
from degenjax._lanes._words import pack, unpack

_MOST_LANES = 64
# The last lanes to finish pay for a whole window, so it is only as wide as it takes to hide the
# cost of launching kernels. These count the entries of a step's largest array, over all lanes.
_ENOUGH_ENTRIES, _MOST_ENTRIES = 2**11, 2**16
_ENOUGH_LANES = 8


def run_on_cpu(
    machine: Machine, operands: Sequence[Array], batched: Sequence[bool]
) -> list[Array] | None:
    """The final state, or None if plain JAX would be as fast.

    `batched` marks the operands that have a leading axis of lanes.
    """
    own = [x for x, is_batched in zip(operands, batched, strict=True) if is_batched]
    avals = [
        jax.ShapeDtypeStruct(x.shape[is_batched:], x.dtype)
        for x, is_batched in zip(operands, batched, strict=True)
    ]
    layout = Layout(machine.state, avals, batched)
    steps = [WindowStep(phase, layout, number) for number, phase in enumerate(machine.phases)]
    steps.append(WindowStep(machine.start, layout, None))
    if not machine.phases and steps[0].program is None:
        return None
    size = layout.offsets[len(machine.state)]
    shared = Shared(operands, pack([operands[i] for i in layout.shared]))
    pool = jnp.pad(jax.vmap(pack)(own), ((0, 0), (size, 0)))
    width = _window_width(steps)
    if len(pool) <= width or not machine.phases:
        pool = _cycle(steps, pool.T, shared).T
    else:
        pool = _drain(steps, pool, shared, width)
    return jax.vmap(lambda words: unpack(words[:size], machine.state))(pool)


def _window_width(steps: Sequence[WindowStep]) -> int:
    arrays = [_largest_array(step.step.jaxpr.jaxpr) for step in steps if step.program is None]
    largest = max([1, *arrays])
    wanted = np.clip(_ENOUGH_ENTRIES // largest, _ENOUGH_LANES, _MOST_LANES)
    return int(np.clip(_MOST_ENTRIES // largest, 1, wanted))


def _largest_array(jaxpr: Jaxpr) -> int:
    inner = [_largest_array(j) for e in jaxpr.eqns for j in jaxprs_in_params(e.params)]
    return max([1, *inner, *(getattr(v.aval, "size", 1) for e in jaxpr.eqns for v in e.outvars)])


def _cycle(steps: Sequence[WindowStep], window: Array, shared: Shared) -> Array:
    """Runs a single window to its end."""
    *phases, start = steps

    def cycle(window: Array) -> Array:
        for phase in phases:
            window = phase.run(window, shared)
        return window

    window = start.run(window, shared)
    if len(phases) <= 1:
        return cycle(window)
    return lax.while_loop(lambda window: jnp.any(window[0] < len(phases)), cycle, window)


def _drain(steps: Sequence[WindowStep], pool: Array, shared: Shared, width: int) -> Array:
    """Takes turns until every stack is empty. The last stack is that of the start."""
    count, slots = len(pool), np.arange(width, dtype=np.int32)
    numbers = np.arange(len(steps), dtype=np.int32)
    branches = [functools.partial(_run, step, shared) for step in steps]

    def turn(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        pool, stacks, heights = carry
        # Ties go to the first phase, so lanes start only when no window can be filled otherwise.
        number = lax.argmax(jnp.minimum(heights, width), 0, np.int32)
        taken = jnp.minimum(heights[number], width)
        heights -= jnp.where(numbers == number, taken, 0)
        # Spare slots repeat a lane, which keeps their numbers sane.
        lanes = stacks[number, heights[number] + jnp.minimum(slots, taken - 1)]
        window = pool.at[lanes].get(mode="promise_in_bounds").T
        window = lax.switch(number, branches, window, jnp.where(taken < width, 0, width // 2))
        pool = pool.at[lanes].set(window.T, mode="promise_in_bounds")

        phase = window[0].astype(np.int32)
        goes_on = (slots < taken) & (phase < len(steps) - 1)
        ahead = (phase[:, None] == phase) & (slots[:, None] > slots)
        places = heights[phase] + jnp.sum(ahead, axis=1, dtype=np.int32)
        stacks = stacks.at[phase, jnp.where(goes_on, places, count)].set(lanes, mode="drop")
        heights += jnp.sum(goes_on & (phase == numbers[:, None]), axis=1, dtype=np.int32)
        return pool, stacks, heights

    stacks = lax.broadcasted_iota(np.int32, (len(steps), count), 1)
    heights = jnp.asarray(np.where(numbers == numbers[-1], count, 0), np.int32)
    return lax.while_loop(lambda carry: jnp.any(carry[2] > 0), turn, (pool, stacks, heights))[0]


def _run(step: WindowStep, shared: Shared, window: Array, until: Any) -> Array:
    return step.run(window, shared, until)
