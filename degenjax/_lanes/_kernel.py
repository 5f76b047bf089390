"""Turns a graph of scalars into as few kernels as possible, each a loop over the lanes.

XLA fuses operations into kernels of one result each, and repeats whatever those share. The one
operation that yields many results from one loop is a variadic `reduce`, so the graph becomes the
combining function of a reduction over a dummy axis. LLVM vectorizes that loop across the lanes.
"""

import concurrent.futures
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._equation import apply_equation
from degenjax._lanes._graph import Call, Node, values_of
from degenjax._lanes._words import from_words, over_lanes, to_words, word_type

# XLA splits a function of more than 2000 instructions into parts that recompute what they share,
# which takes exponential time. The estimate of a kernel's size leaves out some of its results.
_MOST_INSTRUCTIONS = 1200
# Operations that XLA writes as formulas.
_EXPANDED = frozenset("acos acosh asin asinh atanh cosh erfc integer_pow logistic sinh".split())  # noqa: SIM905
_EXPANDED_SIZE = 100


def _map_lanes(
    function: Callable[[Sequence[Array]], list[Array]], rows: list[Array], count: int
) -> Any:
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
    """The kernels and calls that compute some nodes. Stage d is kernels, then calls of depth d."""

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
        wanted = {node for targets in self.targets for node in targets}
        last_use = {arg: node for nodes in self.nodes for node in nodes for arg in node.args}
        for stage, targets in enumerate(self.targets):
            for nodes in _kernel_sized(self.nodes[stage]):
                inner = set(nodes)
                results = [n for n in nodes if n in wanted or last_use[n] not in inner]
                held |= _kernel(nodes, results, tables, held, lanes)
            for node in targets:
                if node not in held:
                    held[node] = _copy(node, tables, lanes)
            for call in self.calls[stage]:
                for which, words in enumerate(_make_call(call, held, lanes)):
                    tables[call, which] = words
        return lax.stack([held[node] for node in self.outputs])


def _kernel_sized(nodes: list[Node]) -> Iterator[list[Node]]:
    """Cuts a list of operations into runs that stay within `_MOST_INSTRUCTIONS`."""
    run: list[Node] = []
    seen: set[Node] = set()
    unused: set[Node] = set()
    size = 0
    for node in nodes:
        if size + 2 * len(unused) > _MOST_INSTRUCTIONS:
            yield run
            run, seen, unused, size = [], set(), set(), 0
        assert node.primitive is not None
        size += _EXPANDED_SIZE if node.primitive.name in _EXPANDED else 1
        size += sum(2 if arg.value is None else 1 for arg in set(node.args) - seen)
        run.append(node)
        seen.update((node, *node.args))
        unused = unused.difference(node.args) | {node}
    if run:
        yield run


def _copy(node: Node, tables: dict[Any, Array], lanes: tuple[int, ...]) -> Array:
    """The words of a constant, or of an entry of a table."""
    if node.source is None:
        return lax.broadcast(to_words(jnp.asarray(node.value)), lanes)
    table = tables[node.source[:2]]
    return jnp.broadcast_to(lax.index_in_dim(table, node.source[2], keepdims=False), lanes)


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
    avals: list[Any] = [atom.aval for atom in equation.invars]
    constants = [values_of(x, aval.dtype) for x, aval in zip(call.operands, avals, strict=True)]

    def apply(words: list[Array | None]) -> list[Array]:
        operands = [
            constant if rows is None else from_words(rows, aval.dtype).reshape(aval.shape)
            for rows, constant, aval in zip(words, constants, avals, strict=True)
        ]
        return [to_words(result).ravel() for result in apply_equation(equation, operands)]

    words = [
        lax.stack([held[node] for node in x.flat]) if constant is None else None
        for x, constant in zip(call.operands, constants, strict=True)
    ]
    return over_lanes(apply, lanes)(words)
