"""Turns expressions into a JAX function whose size hardly depends on how many there are."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from degenjax._frontends._ampl._affine import AffineMap
from degenjax._frontends._ampl._graph import Affine, Graph
from degenjax._frontends._ampl._operators import Operation, apply, differentiate_only, is_total
from degenjax._frontends._ampl._tape import Tape

# A program of more steps becomes a loop, which runs more slowly but compiles sooner.
MAX_UNROLLED = 100


class _Step(NamedTuple):
    operation: Operation
    operands: list[AffineMap]


class Program:
    """The function from the variables to a vector of expressions."""

    def __init__(self, graph: Graph, outputs: Sequence[Affine]) -> None:
        groups, self._variables = graph.groups(outputs), graph.variables
        is_deep = len(groups) > MAX_UNROLLED and graph.depths[groups[-1][0]] > 1
        self._evaluate = Tape(graph, outputs) if is_deep else _Unrolled(graph, groups, outputs)

    def __call__(self, x: ArrayLike) -> Array:
        x = jnp.asarray(x)
        if x.shape != (self._variables,):
            raise ValueError(f"The model has {self._variables} variables, but `x` is {x.shape}.")
        return self._evaluate(x.astype(jnp.result_type(x, 0.0)))


class _Unrolled:
    """All nodes of one depth and one operation form a step, which is one array operation.

    Block 0 of the values is `x`, and each step adds a block.
    """

    def __init__(self, graph: Graph, groups: list[list[int]], outputs: Sequence[Affine]) -> None:
        places = {index: (0, index) for index in range(graph.variables)}
        isolate = not all(is_total(graph.nodes[group[0]].operation) for group in groups)
        self._sizes = [graph.variables]
        self._steps = []
        for group in groups:
            nodes = [graph.nodes[index] for index in group]
            columns = list(zip(*(node.operands for node in nodes), strict=True))
            operation = nodes[0].operation
            if operation == "multiply" and columns[0] == columns[1]:
                operation, columns = 2, columns[:1]
            maps = [AffineMap(column, places, self._sizes, isolate) for column in columns]
            self._steps.append(_Step(operation, maps))
            places.update({index: (len(self._sizes), i) for i, index in enumerate(group)})
            self._sizes.append(len(group))
        self._output = AffineMap(outputs, places, self._sizes, isolate)
        self._length = len(outputs)

    def __call__(self, x: Array) -> Array:
        live = None
        if any(step.operation == "where" for step in self._steps):
            live = self._live(self._blocks(jax.lax.stop_gradient(x), None))
        return self._output(self._blocks(x, live))

    def _blocks(self, x: Array, live: list[Array] | None) -> list[Array]:
        blocks = [x]
        for step in self._steps:
            operands = [operand(blocks) for operand in step.operands]
            if live is not None:
                mask = live[len(blocks)]
                operands = [differentiate_only(mask, operand) for operand in operands]
            blocks.append(apply(jnp, step.operation, operands))
        return blocks

    def _live(self, blocks: list[Array]) -> list[Array]:
        """For each block, the values that reach the output through arms that are taken.

        The others must be cut off from the derivative. In reverse mode an untaken `sqrt(x)` at
        x <= 0 would otherwise add 0 · NaN to the gradient.
        """
        live = [jnp.zeros(size, bool) for size in self._sizes]

        def mark(operand: AffineMap, rows: Array) -> None:
            for block, read in operand.sources(rows).items():
                live[block] |= read

        mark(self._output, jnp.ones(self._length, bool))
        for block, step in reversed(list(enumerate(self._steps, 1))):
            if step.operation == "where":
                condition, then, otherwise = step.operands
                holds = condition(blocks) != 0
                mark(then, live[block] & holds)
                mark(otherwise, live[block] & ~holds)
            else:
                for operand in step.operands:
                    mark(operand, live[block])
        return live
