"""Finds the entries of a derivative that can be nonzero, at any point and for any parameters.

It reads the derivative's program, which is linear in a direction. A value there is a `Reach` if
it depends on that direction, an array if it is constant, a `Support` if only its zeros are, and
None if it is a coefficient that varies.
A primitive without a rule costs one dense block, and not the whole pattern.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from degenjax._model import _reach as rules
from degenjax._model._reach import Reach, Support, TooDense, union
from degenjax._support._internals import (
    Equation,
    Program,
    called_program,
    is_literal,
    is_reference,
    is_traced,
    opened,
    scan_counts,
)

IDENTITIES = {"copy", "pvary", "name", "sharding_constraint", "reshard", "device_put"}
_ELEMENTWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"),
    *("real", "imag", "conj", "complex", "reduce_precision"),
}
COPIES = {
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack"),
    *("gather", "scatter", "dynamic_slice", "dynamic_update_slice"),
}


def sparsity(derivative: Program, known: Sequence[Any]) -> list[scipy.sparse.csr_array]:
    """The pattern of each output in the first input. `known` stands for the other inputs.

    Raises:
        TooDense: If it, or that of an intermediate value, is too large to keep.
    """
    (size,) = derivative.in_avals[0].shape
    direction = Reach(scipy.sparse.eye_array(size, dtype=bool, format="csr"), (size,))
    return [
        result.matrix if _moves(result) else scipy.sparse.csr_array((aval.size, size), dtype=bool)
        for result, aval in zip(
            _read(derivative, [direction, *known]), derivative.out_avals, strict=True
        )
    ]


def dependence(program: Program, marked: Sequence[bool]) -> list[bool]:
    """For each output, whether it may depend on one of the `marked` inputs."""
    jaxpr, _ = opened(program)
    reached = {var for var, mark in zip(jaxpr.invars, marked, strict=True) if mark}

    def marks(atoms: Sequence[Any]) -> list[bool]:
        return [not is_literal(atom) and atom in reached for atom in atoms]

    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "integer_pow" and eqn.params["y"] == 0:
            continue  # JAX 0.10.0 leaves x⁰ in the second derivative of a square.
        inputs, body = marks(eqn.invars), called_program(eqn)
        outputs = dependence(body, inputs) if body else [any(inputs)] * len(eqn.outvars)
        reached.update(var for var, mark in zip(eqn.outvars, outputs, strict=True) if mark)
        reached.update(filter(is_reference, eqn.invars) if any(inputs) else ())
    return marks(jaxpr.outvars)


def _moves(value: Any) -> bool:
    return isinstance(value, Reach)


def _constant(value: Any) -> Any:
    return None if is_traced(value) else value


def _read(program: Any, arguments: Sequence[Any]) -> list[Any]:
    jaxpr, constants = opened(program)
    given = [*map(_constant, constants), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    last_use = {id(atom): eqn for eqn in jaxpr.eqns for atom in eqn.invars}
    last_use.update({id(atom): None for atom in jaxpr.outvars})

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, look_up(eqn.invars)), strict=True))
        for atom in eqn.invars:
            if last_use[id(atom)] is eqn and not is_literal(atom):
                values.pop(atom, None)
    return look_up(jaxpr.outvars)


def _apply(eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name, shapes = eqn.primitive.name, [var.aval.shape for var in eqn.outvars]
    if any(map(is_reference, [*eqn.invars, *eqn.outvars])):
        raise TooDense
    if body := called_program(eqn):
        return _read(body, inputs)
    if name in IDENTITIES:
        return inputs
    moving = [place for place, value in enumerate(inputs) if _moves(value)]
    # A loop over the point may hand the indices that it counted to a loop over the direction.
    counts = not all(rules.is_float(var.aval) for var in eqn.outvars)
    if name == "scan" and (moving or counts) and (layout := scan_counts(eqn)):
        return _scan(eqn, [None if isinstance(v, Support) else v for v in inputs], *layout)
    if not moving and any(isinstance(value, Support) for value in inputs):
        return _supports(eqn, inputs)
    if not moving:
        varies = eqn.effects or any(value is None for value in inputs)
        return [None] * len(shapes) if varies else list(map(_constant, rules.run(eqn, inputs)))
    if name == "cond":
        branches = [_read(branch, inputs[1:]) for branch in eqn.params["branches"]]
        return [union(values, shape) for shape, *values in zip(shapes, *branches, strict=True)]
    if terms := _terms(eqn, inputs, moving):
        return [union(terms, shapes[0])]
    if name in COPIES and _has_constant_indices(eqn, inputs):
        return rules.moved(eqn, inputs)
    totals = [inputs[place].summed(range(len(inputs[place].shape))) for place in moving]
    return [union(totals, shape) for shape in shapes]


def _supports(eqn: Equation, inputs: list[Any]) -> Sequence[Any]:
    """The zeros that an operation keeps, of those that are known."""
    name = eqn.primitive.name
    if not all(rules.is_float(var.aval) for var in eqn.outvars):
        return [None] * len(eqn.outvars)
    if name in ("neg", "convert_element_type", "stop_gradient"):
        return inputs
    masks = [rules.nonzeros(v, var.aval) for v, var in zip(inputs, eqn.invars, strict=True)]
    results: Sequence[Any]
    if name in ("mul", "add"):
        results = [(np.logical_and if name == "mul" else np.logical_or)(*masks)]
    elif name == "dot_general":
        results = [rules.product_of_masks(eqn, masks)]
    elif name in COPIES and _has_constant_indices(eqn, inputs):
        triples = zip(masks, inputs, eqn.invars, strict=True)
        results = rules.run(eqn, [m if rules.is_float(var.aval) else v for m, v, var in triples])
    else:
        return [None] * len(eqn.outvars)
    return [np.asarray(np.asarray(result) != 0).view(Support) for result in results]


def _has_constant_indices(eqn: Equation, inputs: list[Any]) -> bool:
    indices = (v for v, var in zip(inputs, eqn.invars, strict=True) if not rules.is_float(var.aval))
    return not any(v is None or isinstance(v, Reach | Support) for v in indices)


def _terms(eqn: Equation, inputs: list[Any], moving: list[int]) -> list[Any] | None:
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
    if name == "conv_general_dilated" and all(var.aval.size for var in eqn.invars):
        return [rules.convolved(eqn, inputs, side) for side in moving]
    if name == "scatter-add" and _has_constant_indices(eqn, inputs):
        return [inputs[0], rules.scattered(eqn, *inputs[1:]) if 2 in moving else None]
    return None


def _scan(eqn: Equation, inputs: list[Any], fixed: int, carried: int) -> list[Any]:
    """Follows the loop step by step, so that an index from its counter is a constant."""
    length = eqn.params["length"]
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
