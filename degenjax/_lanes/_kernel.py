"""Turns a graph of scalars into as few kernels as possible, each a loop over the lanes.

XLA fuses operations into kernels of one result each, and repeats whatever those share. The one
operation that yields many results from one loop is a variadic `reduce`, so the graph becomes the
combining function of a reduction over a dummy axis. LLVM vectorizes that loop across the lanes.
"""

import concurrent.futures
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._lanes._graph import Call, Node, values_of
from degenjax._lanes._words import from_words, over_lanes, to_words, word_type


def _map_lanes(function: Callable[[Sequence[Array]], list[Array]], rows: list[Array], count: int) -> Any:
    """Applies a function of scalars that gives `count` scalars. `rows` have the dummy axis."""
    width, zero = max(len(rows), count), np.zeros((), rows[0].dtype)

    def combine(_: Any, scalars: Sequence[Array]) -> list[Any]:
        return [*function(scalars[: len(rows)]), *[zero] * (width - count)]

    operands = rows + rows[:1] * (width - len(rows))
    # The barrier uses every result. StableHLO takes exponential time to remove an unused one.
    return lax.optimization_barrier(lax.reduce(operands, [zero] * width, combine, (0,)))[:count]


@functools.cache
def kernels_work() -> bool:
    """Whether the CPU compiler folds a reduction from left to right, which it need not do."""

    def probe() -> bool:
        rows = jax.device_put(np.full((2, 8), 3, np.uint32), jax.local_devices(backend="cpu")[0])
        mapped = jax.jit(lambda a: _map_lanes(lambda x: [x[0] + x[0], x[0] * x[0]], [a], 2))
        return np.array_equal(mapped(rows), [[6] * 8, [9] * 8])

    # Another thread is outside whatever trace or mesh this one is in.
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(probe).result()


class Program:
    """The kernels and calls that compute some nodes. Stage d is a kernel, then calls of depth d."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = outputs
        calls = _calls_behind(outputs)
        self.calls = [[c for c in calls if c.depth == d] for d in range(_stages(outputs))]
        self.targets = [_variable_operands(stage) for stage in self.calls]
        self.targets[-1] = list(outputs)
        placed: set[Node] = set()
        self.nodes = [_in_order(targets, placed) for targets in self.targets]
        self.size = len(placed)

    def __call__(self, lanes: tuple[int, ...], **inputs: Any) -> Array:
        """The outputs as rows of words. An input is rows of words, with or without the lanes."""
        tables: dict[Any, Array] = {(name, 0): words for name, words in inputs.items()}
        held: dict[Node, Array] = {}
        for stage, targets in enumerate(self.targets):
            later = {n for nodes in self.targets[stage + 1 :] for n in nodes}
            later.update(a for nodes in self.nodes[stage + 1 :] for n in nodes for a in n.args)
            results = [*targets, *(node for node in self.nodes[stage] if node in later)]
            held |= _kernel(self.nodes[stage], list(dict.fromkeys(results)), tables, held, lanes)
            for call in self.calls[stage]:
                for which, words in enumerate(_make_call(call, held, lanes)):
                    tables[call, which] = words
        return lax.stack([held[node] for node in self.outputs])


def _stages(outputs: Sequence[Node]) -> int:
    return 1 + max(node.depth for node in outputs)


def _calls_behind(outputs: Sequence[Node]) -> list[Call]:
    calls: dict[Call, None] = {}
    seen, stack = set(), list(outputs)
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            stack += node.args
            if node.source and isinstance(call := node.source[0], Call) and call not in calls:
                calls[call] = None
                stack += _variable_operands([call])
    return list(calls)


def _variable_operands(calls: Iterable[Call]) -> list[Node]:
    operands = [operand for call in calls for operand in call.operands]
    return [n for x in operands if any(n.value is None for n in x.flat) for n in x.flat]


def _in_order(targets: Sequence[Node], placed: set[Node]) -> list[Node]:
    """The operations behind `targets` that are not yet `placed`, each after its arguments."""
    order, stack = [], [(node, False) for node in reversed(targets)]
    while stack:
        node, is_ready = stack.pop()
        if is_ready:
            order.append(node)
        elif node.args and node not in placed:
            placed.add(node)
            stack += [(node, True), *((arg, False) for arg in node.args)]
    return order


def _kernel(
    nodes: list[Node],
    results: list[Node],
    tables: dict[Any, Array],
    held: dict[Node, Array],
    lanes: tuple[int, ...],
) -> dict[Node, Array]:
    """Computes `nodes` in one loop, and gives a word per lane for each of the `results`."""
    results = [node for node in results if node not in held]
    if not results:
        return {}
    inner = set(nodes)
    used = dict.fromkeys([*(arg for node in nodes for arg in node.args), *results])
    reads = [node for node in used if node not in inner and node.value is None]

    @functools.cache
    def rows_of(owner: Any, which: int) -> Sequence[Array]:
        table = tables[owner, which]
        axes = (0, *range(2, table.ndim + 1))
        return lax.unstack(lax.broadcast_in_dim(table, (len(table), 2, *lanes), axes))

    def row(node: Node) -> Array:
        if node in held:
            return lax.broadcast(held[node], (2,))
        assert node.source is not None
        return rows_of(*node.source[:2])[node.source[2]]

    def compute(words: Sequence[Array]) -> list[Array]:
        values = {node: node.value for node in used if node.value is not None}
        values.update((n, from_words(w, n.dtype)) for n, w in zip(reads, words, strict=False))
        for node in nodes:
            assert node.primitive is not None
            args = [values[arg] for arg in node.args]
            values[node] = node.primitive.bind(*args, **dict(node.params))
        return [to_words(values[node]) for node in results]

    rows = [row(node) for node in reads] or [jnp.zeros((2, *lanes), word_type())]
    return dict(zip(results, _map_lanes(compute, rows, len(results)), strict=True))


def _make_call(call: Call, held: dict[Node, Array], lanes: tuple[int, ...]) -> list[Array]:
    equation = call.equation
    avals = [atom.aval for atom in equation.invars]
    constants = [values_of(x, aval.dtype) for x, aval in zip(call.operands, avals, strict=True)]

    def apply(words: list[Array | None]) -> list[Array]:
        operands = [
            constant if rows is None else from_words(rows, aval.dtype).reshape(aval.shape)
            for rows, constant, aval in zip(words, constants, avals, strict=True)
        ]
        params = equation.primitive.get_bind_params(equation.params)
        results = equation.primitive.bind(*operands, **params)
        results = results if equation.primitive.multiple_results else [results]
        return [to_words(result).ravel() for result in results]

    words = [
        lax.stack([held[node] for node in x.flat]) if constant is None else None
        for x, constant in zip(call.operands, constants, strict=True)
    ]
    return over_lanes(apply, lanes)(words)
