"""Evaluates deep expressions in one loop, so that what is compiled does not grow with the depth."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._frontends._ampl._affine import AffineMap
from degenjax._frontends._ampl._graph import Affine, Graph, Kind
from degenjax._frontends._ampl._operators import apply, differentiate_only

_MOST_TERMS = 4
_NOTHING = Affine(0.0, ())


class Tape:
    """The function from the variables to a vector of expressions, as data for a `scan`.

    Each turn applies one kind of operation to equally many nodes. An operand is an affine function
    of `x`, which is computed ahead of the loop, plus a few earlier results. Those wait in a ring
    with a row for each recent turn, and a last row of zeros that padding points to.
    """

    def __init__(self, graph: Graph, outputs: Sequence[Affine]) -> None:
        graph, outputs = graph.with_short_sums(outputs, _MOST_TERMS)
        n, groups = graph.variables, graph.groups(outputs)
        width = -(-sum(map(len, groups)) // len(groups))
        turns = [
            np.resize(group[start : start + width], width).tolist()
            for group in groups
            for start in range(0, len(group), width)
        ]
        place = {node: i for i, node in enumerate(itertools.chain(*turns))}
        kinds = [graph.nodes[turn[0]].kind for turn in turns]
        self._kinds = list(dict.fromkeys(kinds))
        self._codes = np.array([self._kinds.index(kind) for kind in kinds], np.int32)
        self._is_choice = np.array([operation == "where" for operation, _ in kinds])

        arity = max(len(graph.nodes[turn[0]].operands) for turn in turns)
        operands = [
            (*graph.nodes[node].operands, _NOTHING, _NOTHING)[column]
            for turn in turns
            for column in range(arity)
            for node in turn
        ]
        earlier = [[(place[i], weight) for i, weight in a.terms if i >= n] for a in operands]
        table = np.full((len(operands), max(map(len, earlier)), 2), [-1.0, 0.0])
        for row, terms in zip(table, earlier, strict=True):
            row[: len(terms)] = np.reshape(terms, (-1, 2))
        table = table.reshape(len(turns), arity, width, -1, 2)
        sources, self._weights = table[..., 0].astype(np.int32), table[..., 1]
        ages = np.arange(len(turns)).reshape(-1, 1, 1, 1) - sources // width
        span = int(ages[sources >= 0].max())
        self._slots = np.where(sources < 0, span * width, sources % (span * width))
        self._starts = np.arange(len(turns), dtype=np.int32) % span * width
        self._ring_size, self._width, self._length = (span + 1) * width, width, len(outputs)

        places = {i: (0, i) for i in range(n)} | {node: (1, i) for node, i in place.items()}
        sizes = n, len(turns) * width
        direct = [a._replace(terms=tuple(t for t in a.terms if t[0] < n)) for a in operands]
        self._direct = AffineMap(direct, places, sizes, isolate=False)
        self._output = AffineMap(outputs, places, sizes, isolate=True)

    def __call__(self, x: Array) -> Array:
        direct, live = self._direct([x]).reshape(self._slots.shape[:-1]), None
        if self._is_choice.any():
            live = self._live(self._run(jax.lax.stop_gradient(direct), None)[1])
        return self._output([x, self._run(direct, live)[0].ravel()])

    def _run(self, direct: Array, live: Array | None) -> tuple[Array, Array]:
        """The value of each node, and whether its first operand is true."""
        branches = [functools.partial(_apply, kind) for kind in self._kinds]

        def turn(ring: Array, data: Any) -> tuple[Array, tuple[Array, Array]]:
            code, start, slots, weights, operands, live = data
            earlier = ring.at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)
            operands += jnp.sum(weights * earlier, -1)
            if live is not None:
                operands = differentiate_only(live, operands)
            values = jax.lax.switch(code, branches, operands)
            return _written(ring, values, start), (values, operands[0] != 0)

        weights = self._weights.astype(direct.dtype)
        data = self._codes, self._starts, self._slots, weights, direct, live
        return jax.lax.scan(turn, jnp.zeros_like(direct, shape=self._ring_size), data)[1]

    def _live(self, holds: Array) -> Array:
        """The nodes that reach the output through arms that are taken."""

        def turn(ring: Array, data: Any) -> tuple[Array, Array]:
            is_choice, start, slots, holds, live = data
            live |= jax.lax.dynamic_slice_in_dim(ring, start, self._width) > 0
            taken = jnp.stack([jnp.zeros_like(holds), holds, ~holds]) | ~is_choice
            ring = _written(ring, jnp.zeros(self._width, ring.dtype), start)
            return ring.at[slots].max((live & taken)[..., None].astype(ring.dtype)), live

        read = self._output.sources(jnp.ones(self._length, bool))[1].reshape(holds.shape)
        data = self._is_choice, self._starts, self._slots, holds, read
        ring = jnp.zeros_like(holds, np.int32, shape=self._ring_size)
        return jax.lax.scan(turn, ring, data, reverse=True)[1]


def _written(ring: Array, values: Array, start: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(ring, values, start, 0, allow_negative_indices=False)


def _apply(kind: Kind, operands: Array) -> Array:
    operation, varying = kind
    columns = [operands[i] for i in range(len(varying))]
    fixed = map(jax.lax.stop_gradient, columns)
    chosen = [a if varies else b for varies, a, b in zip(varying, columns, fixed, strict=True)]
    return apply(jnp, operation, chosen)
