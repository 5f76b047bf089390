"""Finds the entries of a derivative that can be nonzero, at any point and for any parameters.

It reads the derivative's program, which is linear in a direction. A value there is a `Reach` if
it depends on that direction, an array if it is constant, and None if it is a coefficient that
varies. A primitive without a rule costs one dense block, and not the whole pattern.

asdex has a detector too, but it keeps a Python set for each entry: it is ten times slower on
large models, and a dense derivative exhausts the memory before it can be refused.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from degenjax._linalg import _sparse_reach as rules
from degenjax._linalg._sparse_reach import Reach, union

_CALLS = {"jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"}
_IDENTITIES = {"copy", "pvary", "name", "sharding_constraint", "reshard", "device_put"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"),
    *("real", "imag", "conj", "complex", "reduce_precision"),
}
_COPIES = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
    *("gather", "scatter", "dynamic_slice", "dynamic_update_slice"),
}


def sparsity(function: Callable[..., Array], x: Any, *others: Any) -> scipy.sparse.csr_array:
    """The pattern of the derivative of `function` in `x`. Only the arguments' shapes matter.

    Raises:
        TooDense: If it, or that of an intermediate value, is too large to keep.
    """

    def derivative(direction: Array, x: Array, *others: Array) -> Array:
        return jax.linearize(lambda x: function(x, *others), x)[1](direction)

    program = jax.make_jaxpr(derivative)(x, x, *others)
    direction = Reach(scipy.sparse.eye_array(x.size, dtype=bool, format="csr"), x.shape)
    (result,) = _read(program, [direction, None, *[None] * len(others)])
    shape = program.out_avals[0].size, x.size
    return result.matrix if _moves(result) else scipy.sparse.csr_array(shape, dtype=bool)


def _moves(value: Any) -> bool:
    return isinstance(value, Reach)


def _constant(value: Any) -> Any:
    return None if isinstance(value, jax.core.Tracer) else value


def _read(program: Any, arguments: Sequence[Any]) -> list[Any]:
    closed = program if isinstance(program, ClosedJaxpr) else ClosedJaxpr(program, ())
    jaxpr, given = closed.jaxpr, [*map(_constant, closed.consts), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    last_use = {id(atom): eqn for eqn in jaxpr.eqns for atom in eqn.invars}
    last_use.update({id(atom): None for atom in jaxpr.outvars})

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, look_up(eqn.invars)), strict=True))
        for atom in eqn.invars:
            if last_use[id(atom)] is eqn and not isinstance(atom, Literal):
                values.pop(atom, None)
    return look_up(jaxpr.outvars)


def _apply(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name, shapes = eqn.primitive.name, [var.aval.shape for var in eqn.outvars]
    if name in _CALLS:
        return _read(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
    if name in _IDENTITIES:
        return inputs
    moving = [place for place, value in enumerate(inputs) if _moves(value)]
    # A loop over the point may hand the indices that it counted to a loop over the direction.
    if name == "scan" and (moving or not all(rules.is_float(v.aval) for v in eqn.outvars)):
        return _scan(eqn, inputs)
    if not moving:
        varies = eqn.effects or any(value is None for value in inputs)
        return [None] * len(shapes) if varies else list(map(_constant, rules.run(eqn, inputs)))
    if name == "cond":
        branches = [_read(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [union(values, shape) for shape, *values in zip(shapes, *branches, strict=True)]
    if terms := _terms(eqn, inputs, moving):
        return [union(terms, shapes[0])]
    if name in _COPIES and _has_constant_indices(eqn, inputs):
        return rules.moved(eqn, inputs)
    totals = [inputs[place].summed(range(len(inputs[place].shape))) for place in moving]
    return [union(totals, shape) for shape in shapes]


def _has_constant_indices(eqn: JaxprEqn, inputs: list[Any]) -> bool:
    pairs = zip(inputs, eqn.invars, strict=True)
    return not any(v is None or _moves(v) for v, var in pairs if not rules.is_float(var.aval))


def _terms(eqn: JaxprEqn, inputs: list[Any], moving: list[int]) -> list[Any] | None:
    """The arrays whose sum has the reach of the result, for a primitive that adds."""
    name = eqn.primitive.name
    constants = (np.asarray(v) for v in inputs if v is not None and not _moves(v))
    if name == "mul" and (factor := next(constants, None)) is not None:
        return [inputs[moving[0]].masked(factor != 0)]
    if name == "select_n" and _has_constant_indices(eqn, inputs):
        which = next(constants)
        return [inputs[place].masked(which == place - 1) for place in moving]
    if name in _ELEMENTWISE:
        return inputs
    if name == "reduce_sum":
        return [inputs[0].summed(eqn.params["axes"])]
    if name == "cumsum":
        return [rules.accumulated(eqn, inputs[0])]
    if name == "dot_general":
        return [rules.multiplied(eqn, inputs, side) for side in moving]
    if name == "conv_general_dilated" and len(moving) == 1:
        return [rules.convolved(eqn, inputs)]
    if name == "scatter-add" and _has_constant_indices(eqn, inputs):
        return [inputs[0], rules.scattered(eqn, *inputs[1:]) if 2 in moving else None]
    return None


def _scan(eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """Follows the loop step by step, so that an index from its counter is a constant."""
    fixed, carried, length = (eqn.params[key] for key in ("num_consts", "num_carry", "length"))
    carry, stacks = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    layers = [stack.places if _moves(stack) else stack for stack in stacks]
    outputs: list[Any] = [None] * length

    def layer(stack: Any, rows: Any, step: int) -> Any:
        if _moves(stack):
            return stack.taken(np.asarray(rows[step]))
        with jax.ensure_compile_time_eval():
            return None if stack is None else stack[step]

    for step in range(length)[:: -1 if eqn.params["reverse"] else 1]:
        slices = [layer(*pair, step) for pair in zip(stacks, layers, strict=True)]
        results = _read(eqn.params["jaxpr"], [*inputs[:fixed], *carry, *slices])
        carry, outputs[step] = results[:carried], results[carried:]

    def stacked(values: list[Any], aval: Any) -> Any:
        if not any(map(_moves, values)):
            known = values and not any(v is None for v in values) and not rules.is_key(aval)
            return np.stack(values) if known else None
        whole, places = rules.joined(values, [aval.shape[1:]] * length)
        return whole.taken(np.stack(places))

    avals = [var.aval for var in eqn.outvars[carried:]]
    return [*carry, *(stacked([o[i] for o in outputs], aval) for i, aval in enumerate(avals))]
