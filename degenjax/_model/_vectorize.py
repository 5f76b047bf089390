"""Turns the scalar operations that a Python loop leaves in a trace back into array operations.

XLA needs many minutes for the second derivatives of a few thousand scalar operations. Expressions
that differ only in their indices and constants are of one *kind*. They cannot depend on each
other, so they can run as one, and their derivatives have the same structural zeros.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._support._internals import (
    Equation,
    Program,
    apply_equation,
    inner_programs,
    is_literal,
    is_traced,
    opened,
)

_LONG_PROGRAM = 1000
_LEAST_GROUP = 8


@dataclasses.dataclass(eq=False)
class _Value:
    """A value of the program: `array` once it is computed, or else entry `index` of `vector`."""

    kind: Hashable = dataclasses.field(default_factory=object)
    array: Any = None
    vector: "_Value | None" = None
    index: int = 0

    def read(self) -> Any:
        return self.array if self.vector is None else self.vector.array[self.index]


class _Operation(NamedTuple):
    equation: Equation
    inputs: list[_Value]
    outputs: list[_Value]


def vectorized(program: Program, *arguments: Any) -> Program:
    """The same function in fewer operations, or `program` if it is short or would not halve."""
    inputs, listing = [_Value() for _ in arguments], _Listing()
    outputs = listing.add(program, inputs)
    # A write to a mutable array is an effect of its equation, but not of the whole program.
    if len(listing.operations) < _LONG_PROGRAM or any(
        operation.equation.effects for operation in listing.operations
    ):
        return program
    operations = _needed(listing.operations, outputs)
    groups = _groups(operations)
    if 2 * len(groups) > len(operations):
        return program

    def run(*arrays: Any) -> list[Any]:
        for value, array in zip(inputs, arrays, strict=True):
            value.array = array
        for group in groups:
            _run(group)
        return [value.read() for value in outputs]

    return jax.make_jaxpr(run)(*arguments)


class _Listing:
    """The operations of a program, with those under `jit` inlined."""

    def __init__(self) -> None:
        self.operations: list[_Operation] = []
        self._kinds: dict[Hashable, list[object]] = {}
        self._sliced: dict[_Value, _Value] = {}

    def add(self, program: Program, inputs: list[_Value]) -> list[_Value]:
        """Lists the operations of `program`, and returns its outputs."""
        jaxpr, constants = opened(program)
        given = [*map(_closed_over, constants), *inputs]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def value_of(atom: Any) -> _Value:
            if is_literal(atom):
                return _closed_over(np.asarray(atom.val, atom.aval.dtype))
            return values[atom]

        for equation in jaxpr.eqns:
            results = self._results(equation, [*map(value_of, equation.invars)])
            values.update(zip(equation.outvars, results, strict=True))
        return [*map(value_of, jaxpr.outvars)]

    def _results(self, equation: Equation, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        if name == "jit":
            return self.add(params["jaxpr"], operands)
        if name == "squeeze" and operands[0] in self._sliced:
            return [self._sliced[operands[0]]]
        avals: list[Any] = [atom.aval for atom in [*equation.invars, *equation.outvars]]
        kinds = [object() for _ in equation.outvars]
        if operands and all(map(_is_scalar, avals)) and not inner_programs(equation):
            key = equation.primitive, *params.items(), *avals, *(value.kind for value in operands)
            kinds = self._kinds.setdefault(key, kinds)
        results = [*map(_Value, kinds)]
        self.operations.append(_Operation(equation, operands, results))
        # `x[i]` is a slice and a squeeze, which a group reads as part of one gather.
        if name == "slice" and avals[-1].shape == (1,):
            (vector,), (index,) = operands, params["start_indices"]
            self._sliced[results[0]] = _Value(("entry", vector.kind), vector=vector, index=index)
        return results


def _closed_over(array: Any) -> _Value:
    is_number = _is_scalar(jax.typeof(array)) and not is_traced(array)
    return _Value("number" if is_number else object(), array)


def _is_scalar(aval: Any) -> bool:
    """Random keys and tokens do not count."""
    return getattr(aval, "shape", None) == () and isinstance(aval.dtype, np.dtype)


def _needed(operations: list[_Operation], outputs: list[_Value]) -> list[_Operation]:
    """Those that reach an output. In a group, another one's NaN would reach the derivative."""
    live, kept = {value.vector or value for value in outputs}, []
    for operation in reversed(operations):
        if live.intersection(operation.outputs):
            live.update(value.vector or value for value in operation.inputs)
            kept.append(operation)
    return kept[::-1]


def _groups(operations: list[_Operation]) -> list[list[_Operation]]:
    """The operations by kind. A kind first appears after those of its operands, so it can run."""
    by_kind = defaultdict(list)
    for operation in operations:
        by_kind[operation.outputs[0].kind].append(operation)
    groups = []
    for group in by_kind.values():
        groups += [group] if len(group) >= _LEAST_GROUP else [[operation] for operation in group]
    return groups


def _run(group: list[_Operation]) -> None:
    equation, inputs, outputs = group[0]

    def apply(*operands: Any) -> Any:
        with equation.ctx.manager:
            return apply_equation(equation, operands)

    if len(group) == 1:
        for value, array in zip(outputs, apply(*(v.read() for v in inputs)), strict=True):
            value.array = array
        return
    columns = zip(*(operation.inputs for operation in group), strict=True)
    vectors = [_Value(array=array) for array in jax.vmap(apply)(*map(_gather, columns))]
    for index, operation in enumerate(group):
        for value, vector in zip(operation.outputs, vectors, strict=True):
            value.vector, value.index = vector, index


def _gather(column: Sequence[_Value]) -> Any:
    """One vector of some scalars of one kind."""
    if (vector := column[0].vector) is not None:
        return vector.array[np.array([value.index for value in column])]
    if column[0].kind == "number":
        return np.array([value.array for value in column])
    places = {value: place for place, value in enumerate(dict.fromkeys(column))}
    return jnp.stack([value.array for value in places])[np.array([*map(places.get, column)])]
