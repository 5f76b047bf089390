"""Evaluates a jaxpr on NumPy arrays of graph nodes, which unrolls it into scalars.

Slices, transposes and concatenations vanish, and so does all work on the constant zeros and ones
of derivatives. An equation with no rule here stays whole, as a `Call`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive

from degenjax._lanes._factorizations import written_out
from degenjax._lanes._graph import Call, Graph, Node, TooLarge, entries, values_of
from degenjax._lanes._shapes import MOVES, block, positions

# Limits on the effort that is spent before a computation is found to be too large.
_MOST_ENTRIES = 2000
_MOST_NODES = 15_000

_ELEMENTWISE = frozenset(
    """abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type cos
    cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt
    max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square sub tan tanh
    xor""".split()  # noqa: SIM905
)
_INLINED = {
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
}
_REDUCTIONS = {
    "reduce_and": lax.and_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_or": lax.or_p,
    "reduce_prod": lax.mul_p,
    "reduce_sum": lax.add_p,
}

Arrays = Sequence[np.ndarray]


def is_plain(aval: Any) -> bool:
    """Whether this is an array of a fixed shape that holds flags, integers or real numbers."""
    dtype = getattr(aval, "dtype", None)
    is_number = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    return is_number and all(isinstance(size, int) for size in aval.shape)


def is_small(aval: Any) -> bool:
    return is_plain(aval) and aval.size <= _MOST_ENTRIES


def check_size(aval: Any) -> None:
    if not is_small(aval):
        raise TooLarge


def unroll(graph: Graph, closed: ClosedJaxpr, arguments: Arrays) -> list[np.ndarray]:
    """The results of `closed`, as arrays of nodes. Raises `TooLarge` if it is not worth it."""
    jaxpr: Any = closed.jaxpr
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for var, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        check_size(var.aval)
        values[var] = graph.constants(constant, var.aval.dtype)

    def read(atom: Any) -> np.ndarray:
        if isinstance(atom, Literal):
            check_size(atom.aval)
            return graph.constants(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return values[atom]

    for equation in jaxpr.eqns:
        for var in equation.outvars:
            check_size(var.aval)
        if len(graph) > _MOST_NODES:
            raise TooLarge
        operands = [read(atom) for atom in equation.invars]
        results = _evaluate(graph, equation, operands)
        if results is None:
            results = _call(equation, operands)
        elif not isinstance(results, list):
            results = [np.asarray(results, object)]
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _call(equation: JaxprEqn, operands: Arrays) -> list[np.ndarray]:
    depth = max((node.depth for operand in operands for node in operand.flat), default=0)
    call = Call(equation, list(operands), depth)
    return [entries(call, i, var.aval, depth + 1) for i, var in enumerate(equation.outvars)]


def _evaluate(graph: Graph, equation: JaxprEqn, operands: Arrays) -> Any:
    """The result of one equation, or None if there is no rule for it."""
    name, params = equation.primitive.name, equation.params
    if name in MOVES:
        return MOVES[name](*operands, **params)
    if name in _INLINED:
        return unroll(graph, params[_INLINED[name]], operands)
    if (replacement := written_out(equation)) is not None:
        return unroll(graph, replacement, operands)
    if name == "scan":
        return _scan(graph, equation, operands)
    if not equation.outvars:
        return []
    result: Any = equation.outvars[0].aval
    if name in _ELEMENTWISE:
        return _elementwise(graph, equation.primitive, params, result.dtype, operands)
    if name == "add_any":
        return _elementwise(graph, lax.add_p, {}, result.dtype, operands)
    if name == "iota":
        return graph.constants(np.indices(result.shape)[params["dimension"]], result.dtype)
    if name in _REDUCTIONS:
        return _reduce(graph, _REDUCTIONS[name], operands[0], params["axes"], result)
    if name == "dot_general":
        return _dot(graph, equation, *operands)
    return _indexed(graph, equation, operands)


def _operation(graph: Graph, primitive: Primitive, dtype: np.dtype) -> Callable[..., Node]:
    params = (("out_dtype", None),) if primitive is lax.mul_p else ()
    return functools.partial(graph.apply, primitive, params, dtype)


def _elementwise(
    graph: Graph, primitive: Primitive, params: dict[str, Any], dtype: np.dtype, operands: Arrays
) -> Any:
    if primitive is lax.convert_element_type_p:
        params = {**params, "weak_type": False, "sharding": None}
    if primitive is lax.integer_pow_p and params["y"] in (1, 2):
        factors = [graph.constants(1, dtype), *operands, *operands][params["y"] - 1 :][:2]
        return np.frompyfunc(_operation(graph, lax.mul_p, dtype), 2, 1)(*factors)
    apply = functools.partial(graph.apply, primitive, tuple(params.items()), dtype)
    return np.frompyfunc(apply, len(operands), 1)(*operands)


def _combine(operation: Callable[[Node, Node], Node], terms: Sequence[Node]) -> Node:
    """Combines in a balanced tree, whose halves the processor can work on at the same time."""
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return operation(_combine(operation, terms[:half]), _combine(operation, terms[half:]))


def _identity(primitive: Primitive, dtype: np.dtype) -> Any:
    if primitive not in (lax.min_p, lax.max_p):
        return np.asarray({lax.mul_p: 1, lax.and_p: -1}.get(primitive, 0)).astype(dtype)
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if primitive is lax.min_p else np.iinfo(dtype).min
    return (
        (np.inf if primitive is lax.min_p else -np.inf)
        if dtype.kind == "f"
        else primitive is lax.min_p
    )


def _reduce(graph: Graph, primitive: Primitive, x: np.ndarray, axes: Any, result: Any) -> Any:
    if x.size == 0:
        return graph.constants(
            np.full(result.shape, _identity(primitive, result.dtype)), result.dtype
        )
    rows = np.moveaxis(x, axes, range(-len(axes), 0)).reshape(result.size, -1)
    operation = _operation(graph, primitive, result.dtype)
    return np.array([_combine(operation, list(row)) for row in rows], object).reshape(result.shape)


def _dot(graph: Graph, equation: Any, left: np.ndarray, right: np.ndarray) -> Any:
    result: Any = equation.outvars[0].aval
    if result.dtype.kind != "f" or any(v.aval.dtype != result.dtype for v in equation.invars):
        return None
    zero = graph.constant(0, result.dtype)
    if left.size == 0 or right.size == 0:
        return np.full(result.shape, zero, object)

    def as_rows(x: np.ndarray, summed: Any, batch: Any) -> list[list[dict[int, Node]]]:
        """For each batch entry and each row, its nonzero entries."""
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([x.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        matrices = x.transpose([*batch, *free, *summed]).reshape(sizes)
        return [[{k: a for k, a in enumerate(row) if a.value != 0} for row in m] for m in matrices]

    summed, batch = equation.params["dimension_numbers"]
    add, multiply = (_operation(graph, p, result.dtype) for p in (lax.add_p, lax.mul_p))
    products = []
    for rows, columns in zip(*map(as_rows, (left, right), summed, batch), strict=True):
        for row in rows:
            for column in columns:
                terms = [multiply(row[k], column[k]) for k in sorted(row.keys() & column.keys())]
                products.append(_combine(add, terms or [zero]))
            if len(graph) > _MOST_NODES:
                raise TooLarge
    return np.array(products, object).reshape(result.shape)


def _scan(graph: Graph, equation: JaxprEqn, operands: Arrays) -> list[np.ndarray] | None:
    """Unrolls only the loops that ask for it."""
    params, length = equation.params, equation.params["length"]
    if not 0 < length <= params["unroll"] or params["reverse"]:
        return None
    first, count = params["num_consts"], params["num_carry"]
    carry, outputs = operands[first : first + count], []
    for i in range(length):
        slices = [x[i, ...] for x in operands[first + count :]]
        results = unroll(graph, params["jaxpr"], [*operands[:first], *carry, *slices])
        carry = results[:count]
        outputs.append(results[count:])
    return [*carry, *map(np.stack, zip(*outputs, strict=True))]


def _indexed(graph: Graph, equation: Any, operands: Arrays) -> Any:
    """Gathers, scatters and dynamic slices whose indices are constants."""
    name, params, result = equation.primitive.name, equation.params, equation.outvars[0].aval
    if name in ("dynamic_slice", "dynamic_update_slice"):
        x, first = operands[0], 1 if name == "dynamic_slice" else 2
        corner = [index.item().value for index in operands[first:]]
        if None in corner:
            return None
        if name == "dynamic_slice":
            return x[block(x.shape, corner, result.shape)]
        x = x.copy()
        x[block(x.shape, corner, operands[1].shape)] = operands[1]
        return x
    if name not in ("gather", "scatter", "scatter-add"):
        return None
    x, indices = operands[0], values_of(operands[1], equation.invars[1].aval.dtype)
    shape = result.shape if name == "gather" else operands[2].shape
    if indices is None or x.ndim == 0:
        return None
    if (places := positions(x.shape, indices, shape, params["dimension_numbers"])) is None:
        return None
    flat = x.flatten()
    if name == "gather":
        return flat[places]
    add = _operation(graph, lax.add_p, result.dtype)
    for place, update in zip(places.flat, operands[2].flat, strict=True):
        flat[place] = update if name == "scatter" else add(flat[place], update)
    return flat.reshape(x.shape)
