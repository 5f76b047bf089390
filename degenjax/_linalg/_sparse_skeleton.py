"""Reduces a derivative to its skeleton: a function that only moves, masks and adds its input.

The skeleton has the sparsity of the derivative at every point and for every parameter. Detection
reads it in place of the user's code, so that it meets no nonlinear primitive, nested call or
computed index, and an operation of unknown structure costs one dense block, not the whole pattern.

While a program is read, a value is a tracer if it depends on the direction of differentiation,
an array if it is constant, and None if it is a coefficient that varies with the point.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = {"copy", "pvary", "name", "sharding_constraint", "reshard", "device_put"}
_ELEMENTWISE = {"add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"}
_STRUCTURAL = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack", "reduce_sum", "cumsum"),
    *("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
}

# Every indexing runs these on its constant indices, and JAX would compile each one by itself.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: np.add(a, b),
    "lt": lambda a, b, **_: np.less(a, b),
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda a, **_: a,
    "broadcast_in_dim": lambda a, *, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(a, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
}


def skeleton(function: Callable[..., Array], x: Any, *others: Any) -> Callable[[Array], Array]:
    """The skeleton of the derivative of `function` in `x`. Only the arguments' shapes matter."""

    def derivative(direction: Array, x: Array, *others: Array) -> Array:
        return jax.linearize(lambda x: function(x, *others), x)[1](direction)

    program = jax.make_jaxpr(derivative)(x, x, *others)
    unknown = [None] * (1 + len(others))
    return lambda v: _or_zeros(_read(program, [v, *unknown])[0], program.out_avals[0])


def _moves(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _or_zeros(value: Any, aval: Any) -> Array:
    return value if _moves(value) else lax.full(aval.shape, 0, aval.dtype)


def _read(program: Any, arguments: Sequence[Any]) -> list[Any]:
    closed = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())
    jaxpr, constants = closed.jaxpr, [None if _moves(c) else c for c in closed.consts]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, look_up(eqn.invars)), strict=True))
    return look_up(jaxpr.outvars)


def _apply(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name, outputs = eqn.primitive.name, [var.aval for var in eqn.outvars]
    if name in _CALLS:
        return _read(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
    if name in _IDENTITIES:
        return inputs
    if not any(map(_moves, inputs)):
        varies = eqn.effects or any(value is None for value in inputs)
        return [None] * len(outputs) if varies else _fold(eqn, inputs)
    if name in _ELEMENTWISE:
        return [_union(_masked_operands(name, inputs), outputs[0])]
    if name == "dot_general" and not all(map(_moves, inputs)):
        return [_product(eqn, *inputs)]
    if name == "cond":
        branches = [_read(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [_union(values, aval) for aval, *values in zip(outputs, *branches, strict=True)]
    if name == "scan":
        return _scan(eqn, inputs)
    if name == "conv_general_dilated" and not _moves(inputs[1]):
        return _bind(eqn, [inputs[0], np.ones(eqn.invars[1].aval.shape, outputs[0].dtype)])
    if name in _STRUCTURAL and (operands := _structural_operands(eqn, inputs)):
        return _bind(eqn, operands)
    totals = [jnp.sum(value) for value in inputs if _moves(value)]
    return [_union(totals, aval) for aval in outputs]


def _bind(eqn: JaxprEqn, inputs: Sequence[Any]) -> Sequence[Any]:
    result = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return result if eqn.primitive.multiple_results else [result]


def _fold(eqn: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    if eqn.primitive.name in _IN_NUMPY and _is_number(aval := eqn.outvars[0].aval):
        result = _IN_NUMPY[eqn.primitive.name](*map(np.asarray, inputs), **eqn.params)
        return [np.asarray(result, aval.dtype)]
    with jax.ensure_compile_time_eval():
        return [None if _moves(value) else value for value in _bind(eqn, inputs)]


def _is_number(aval: Any) -> bool:
    return not jnp.issubdtype(aval.dtype, jax.dtypes.extended)


def _is_float(aval: Any) -> bool:
    return jnp.issubdtype(aval.dtype, jnp.inexact)


def _union(values: Sequence[Any], aval: Any) -> Array | None:
    moving = [jnp.broadcast_to(v, aval.shape) for v in values if _moves(v)]
    if not (moving and _is_float(aval)):
        return None
    return functools.reduce(lax.add, [v.real.astype(aval.dtype) for v in moving])


def _masked_operands(name: str, inputs: list[Any]) -> list[Any]:
    """The operands of an elementwise primitive, without the entries that a constant removes."""
    constants = [np.asarray(v) for v in inputs if v is not None and not _moves(v)]
    if name == "mul" and constants:
        return [_mask(v, constants[0] != 0) for v in inputs]
    if name == "select_n" and inputs[0] is not None:
        return [_mask(v, constants[0] == case) for case, v in enumerate(inputs[1:])]
    return inputs


def _mask(value: Any, keep: np.ndarray) -> Any:
    if not _moves(value) or keep.all():
        return value
    return value * keep.astype(value.dtype)


def _structural_operands(eqn: JaxprEqn, inputs: list[Any]) -> list[Any] | None:
    """Zeros for the data that does not move. None if an index is not a constant."""
    operands = [
        _or_zeros(value, var.aval) if _is_float(var.aval) else value
        for value, var in zip(inputs, eqn.invars, strict=True)
    ]
    if any(operand is None for operand in operands):
        return None
    if "scatter" in eqn.primitive.name and eqn.params["mode"] == lax.GatherScatterMode.CLIP:
        operands[1] = _clipped_indices(eqn.params["dimension_numbers"], *operands)
    return operands


def _clipped_indices(dimensions: Any, target: Array, indices: Any, updates: Array) -> np.ndarray:
    """asdex takes every scatter to drop the updates that are out of range."""
    flat = {*dimensions.inserted_window_dims, *dimensions.operand_batching_dims}
    sizes = (updates.shape[axis] for axis in dimensions.update_window_dims)
    room = [size - (1 if axis in flat else next(sizes)) for axis, size in enumerate(target.shape)]
    limits = [room[axis] for axis in dimensions.scatter_dims_to_operand_dims]
    return np.clip(np.asarray(indices), 0, limits).astype(indices.dtype)


def _product(eqn: JaxprEqn, left: Any, right: Any) -> Array:
    """A matrix product, at the cost of its nonzeros."""
    side = int(_moves(left))
    matrix, moving = (right, left) if side else (left, right)
    contracted, batch = eqn.params["dimension_numbers"]

    def axis_groups(which: int) -> tuple[list[int], list[int]]:
        """The order of an operand's axes and their total sizes as (batch, contracted, free)."""
        shape, named = eqn.invars[which].aval.shape, (batch[which], contracted[which])
        groups = *named, [axis for axis in range(len(shape)) if axis not in named[0] + named[1]]
        return [a for g in groups for a in g], [math.prod(shape[a] for a in g) for g in groups]

    (order, sizes), (moving_order, moving_sizes) = axis_groups(side), axis_groups(1 - side)
    moving = moving.transpose(moving_order).reshape(moving_sizes)
    shape = sizes[0], sizes[2], moving_sizes[2]
    # A matrix that is half full counts as full, which is far quicker to read.
    if matrix is None or 2 * np.count_nonzero(matrix) >= max(math.prod(sizes), 10_000):
        result = jnp.broadcast_to(moving.sum(1, keepdims=True), shape)
    else:
        block, inner, outer = np.nonzero(np.transpose(np.asarray(matrix), order).reshape(sizes))
        result = jnp.zeros(shape, moving.dtype).at[block, outer].add(moving[block, inner])
    aval = eqn.outvars[0].aval
    return (result.swapaxes(1, 2) if side else result).reshape(aval.shape).astype(aval.dtype)


def _scan(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    fixed, carried = eqn.params["num_consts"], eqn.params["num_carry"]
    body = eqn.params["jaxpr"]

    def floats(values: Sequence[Any], avals: Sequence[Any]) -> list[Any]:
        pairs = zip(values, avals, strict=False)
        return [_or_zeros(value, aval) if _is_float(aval) else None for value, aval in pairs]

    def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
        results = floats(_read(body, [*inputs[:fixed], *carry, *slices]), body.out_avals)
        return results[:carried], results[carried:]

    carry, stacked = lax.scan(
        step,
        floats(inputs[fixed:], body.out_avals[:carried]),
        [value if _moves(value) else None for value in inputs[fixed + carried :]],
        length=eqn.params["length"],
        reverse=eqn.params["reverse"],
    )
    return [*carry, *stacked]
