"""One step of a machine on a window: a matrix of words, with a column for each lane."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._lanes._graph import Graph, Node, TooLarge, entries
from degenjax._lanes._kernel import Program, kernels_work
from degenjax._lanes._machine import Step
from degenjax._lanes._unroll import check_size, is_small, unroll
from degenjax._lanes._words import over_lanes, pack, unpack

# Past this many scalar operations, a kernel takes longer to compile than the arrays' kernels.
_MOST_OPERATIONS = 5000


class Layout:
    """The rows of a window: the state's leaves, then the operands that differ between lanes."""

    def __init__(self, state: Sequence[Any], operands: Sequence[Any], batched: Sequence[bool]):
        self.state, self.operands = state, operands
        self.own = [i for i, is_batched in enumerate(batched) if is_batched]
        self.avals = [*state, *(operands[i] for i in self.own)]
        self.offsets = [0, *itertools.accumulate(aval.size for aval in self.avals)]
        self.shared = [i for i, aval in enumerate(operands) if not batched[i] and is_small(aval)]

    def rows(self, leaf: int) -> range:
        return range(self.offsets[leaf], self.offsets[leaf + 1])


class Shared(NamedTuple):
    """The operands of a machine, and those of `Layout.shared` once more as a vector of words."""

    operands: Sequence[Array]
    words: Array


class WindowStep:
    """A step that is unrolled if it is small enough, and else mapped over the lanes.

    Attributes:
        rows: The rows that it may change, the first of which is the phase.
        program: The unrolled step, or None.
    """

    def __init__(self, step: Step, layout: Layout, phase: int | None) -> None:
        """`phase` is the number of this step, or None if it is the start."""
        self.step, self.layout, self.phase = step, layout, phase
        jaxpr = step.jaxpr.jaxpr
        before = jaxpr.invars[len(step.operands) :] or [None] * len(jaxpr.outvars)
        self._leaves = [i for i, var in enumerate(jaxpr.outvars) if i == 0 or var is not before[i]]
        self.rows = [row for leaf in self._leaves for row in layout.rows(leaf)]
        try:
            self.program: Program | None = self._unrolled()
        except TooLarge:
            self.program = None

    def _unrolled(self) -> Program:
        layout, graph = self.layout, Graph()
        for aval in self.step.jaxpr.in_avals:
            check_size(aval)
        place = {row: i for i, row in enumerate(self.rows)}

        def stored(leaf: int) -> np.ndarray:
            aval = layout.avals[leaf]
            sources = [
                ("changing", 0, place[row]) if row in place else ("window", 0, row)
                for row in layout.rows(leaf)
            ]
            return np.array([Node(aval.dtype, source=s) for s in sources], object).reshape(
                aval.shape
            )

        def operand(i: int) -> np.ndarray:
            if i in layout.own:
                return stored(len(layout.state) + layout.own.index(i))
            first = sum(layout.operands[j].size for j in layout.shared if j < i)
            return entries("shared", 0, layout.operands[i], 0, first)

        old = [] if self.phase is None else [stored(i) for i in range(len(layout.state))]
        new = unroll(graph, self.step.jaxpr, [*map(operand, self.step.operands), *old])
        outputs = [node for leaf in self._leaves for node in new[leaf].flat]
        if old:
            phase = old[0].item()
            is_in = graph.apply(
                lax.eq_p, (), np.dtype(bool), phase, graph.constant(self.phase, phase.dtype)
            )
            olds = [node for leaf in self._leaves for node in old[leaf].flat]
            outputs = [
                graph.apply(lax.select_n_p, (), a.dtype, is_in, a, b)
                for a, b in zip(olds, outputs, strict=True)
            ]
        program = Program(outputs)
        if program.size > _MOST_OPERATIONS or not kernels_work():
            raise TooLarge
        return program

    def __call__(self, changing: Array | None, window: Array, shared: Shared) -> Array:
        """New values for `changing`, which stands in for the `rows` of the window.

        Lanes that are in another phase keep their values.
        """
        lanes, layout = window.shape[1:], self.layout
        if self.program is not None:
            return self.program(lanes, changing=changing, window=window, shared=shared.words)

        def advance(changing: Array | None, window: Array) -> Array:
            leaves, given, count = (
                unpack(window, layout.avals),
                list(shared.operands),
                len(layout.state),
            )
            for i, leaf in zip(layout.own, leaves[count:], strict=True):
                given[i] = leaf
            if changing is None:
                return pack(self.step(given, []))
            avals = [layout.state[i] for i in self._leaves]
            for i, leaf in zip(self._leaves, unpack(changing, avals), strict=True):
                leaves[i] = leaf
            new = self.step(given, leaves[:count])
            words = pack([new[i] for i in self._leaves])
            return jnp.where(changing[0] == self.phase, words, changing)

        return over_lanes(advance, lanes)(changing, window)

    def run(self, window: Array, shared: Shared, until: Any = 0) -> Array:
        """Steps the lanes in this phase until no more than `until` of them are left."""
        if self.phase is None:
            return lax.concatenate([self(None, window, shared), window[len(self.rows) :]], 0)
        rows = np.array(self.rows, np.int32)
        changing = lax.while_loop(
            lambda changing: jnp.sum(changing[0] == self.phase, dtype=np.int32) > until,
            lambda changing: self(changing, window, shared),
            _take(window, rows),
        )
        order = np.arange(len(window), dtype=np.int32)
        order[rows] = len(window) + np.arange(len(rows))
        return _take(lax.concatenate([window, changing], 0), order)


def _take(words: Array, rows: np.ndarray) -> Array:
    return words.at[rows].get(mode="promise_in_bounds")
