"""Separates a traced function from its numbers, so that it compiles once for all of them."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._model._snapshots import Snapshots
from degenjax._support._internals import (
    Equation,
    Program,
    apply_equation,
    checked_axes,
    is_literal,
    is_program,
    is_traced,
    opened,
)

# Custom derivative rules are compared up to this order.
_RULE_DEPTH = 2


class Hoisted:
    """A program whose constants have become inputs, unless they shape it as indices do.

    Attributes:
        key: Equal for programs that differ only in what is hoisted.
        traced: The tracers that the program closes over.
        constants: The arrays that it closes over, and then a vector for each type of scalar.
        used: Marks the arguments that it reads.
    """

    def __init__(self, program: Program, copied: Snapshots, embedded: Snapshots) -> None:
        """Notes the arrays that it has `copied`, and those `embedded` in inner programs."""
        # A checked `shard_map` fixes which values vary, and an input might come to.
        hoists = not checked_axes()
        self._jaxpr, values = jaxpr, _ = opened(program)
        readers = defaultdict(set)
        for equation in jaxpr.eqns:
            converts = equation.primitive.name in ("convert_element_type", "dot_general")
            for atom in equation.invars:
                readers[id(atom)].add(converts and _is_float(equation.outvars[0]))
        for atom in jaxpr.outvars:
            readers[id(atom)].add(False)
        self.used = [id(var) in readers for var in jaxpr.invars]
        self.has_effects = bool(jaxpr.effects)
        self.traced: list[Any] = []
        self._arrays: list[Any] = []
        self._scalars: dict[Any, list[Any]] = {}
        self._fixed: dict[Any, Any] = {}
        self._sources: dict[Any, tuple[Any, int]] = {}

        for var, value in zip(jaxpr.constvars, values, strict=True):
            if is_traced(value):
                self._sources[var] = "traced", len(self.traced)
                self.traced.append(value)
            elif hoists and (_is_float(var) or readers[id(var)] == {True}):
                self._hoist(var, copied.copy(value, var.aval.dtype))
            else:
                self._fixed[var] = value if _is_key(value) else copied.copy(value, var.aval.dtype)
        for number, equation in enumerate([*jaxpr.eqns, None]):
            for place, atom in enumerate(equation.invars if equation else jaxpr.outvars):
                if hoists and is_literal(atom) and _may_vary(atom, equation, place):
                    self._hoist((number, place), copied.copy(atom.val, atom.aval.dtype))
        self.constants = [*self._arrays, *map(np.array, self._scalars.values())]
        self.key = _fingerprint(jaxpr, self._fixed, self._sources, _RULE_DEPTH, embedded)

    def _hoist(self, name: Any, value: np.ndarray) -> None:
        group = self._arrays if value.ndim else self._scalars.setdefault(value.dtype, [])
        self._sources[name] = "array" if value.ndim else value.dtype, len(group)
        group.append(value)

    def __call__(self, traced: Sequence[Any], constants: Sequence[Any], *arguments: Any) -> list:
        """Runs the program with other values for `traced` and `constants`."""
        jaxpr = self._jaxpr
        groups: dict[Any, Any] = {"traced": traced, "array": constants}
        groups |= zip(self._scalars, constants[len(self._arrays) :], strict=True)

        def entry(group: Any, index: int) -> Any:
            if isinstance(group, str):
                return groups[group][index]
            return jax.lax.index_in_dim(groups[group], index, keepdims=False)

        values = {name: entry(*source) for name, source in self._sources.items()}
        values |= self._fixed | dict(zip(jaxpr.invars, arguments, strict=True))

        def read(number: int, atoms: Sequence[Any]) -> list[Any]:
            return [
                values.get((number, place), atom.val) if is_literal(atom) else values[atom]
                for place, atom in enumerate(atoms)
            ]

        for number, equation in enumerate(jaxpr.eqns):
            with equation.ctx.manager:
                results = apply_equation(equation, read(number, equation.invars))
            values.update(zip(equation.outvars, results, strict=True))
        return read(len(jaxpr.eqns), jaxpr.outvars)


def _is_float(atom: Any) -> bool:
    return jax.dtypes.issubdtype(atom.aval.dtype, jnp.floating)


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _may_vary(literal: Any, equation: Equation | None, place: int) -> bool:
    """Whole exponents and the zeros of a matrix say what kind of function this is, so they stay."""
    name = equation.primitive.name if equation else ""
    if name == "convert_element_type" and equation and _is_float(equation.outvars[0]):
        return True
    if not _is_float(literal):
        return False
    if name == "pow" and place == 1:
        return bool(np.any(literal.val != np.round(literal.val)))
    fills = name in ("broadcast_in_dim", "pad") and equation and equation.outvars[0].aval.ndim > 1
    return not (fills and not np.any(literal.val))


class _Same:
    """Equal only to a wrapper of the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _fingerprint(
    jaxpr: Any, fixed: dict[Any, Any], hoisted: Any, depth: int, seen: Snapshots
) -> Hashable:
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    numbers = {var: number for number, var in enumerate(inputs)}
    lines: list[Any] = [
        (v.aval, hoisted.get(v), _frozen(fixed.get(v), depth, seen)) for v in inputs
    ]

    def names(line: int, atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (atom.aval, hoisted.get((line, place)) or seen.take(atom.val))
            if is_literal(atom)
            else numbers[atom]
            for place, atom in enumerate(atoms)
        )

    for line, equation in enumerate(jaxpr.eqns):
        params = _params(equation, depth, seen)
        lines.append((equation.primitive, names(line, equation.invars), params))
        for var in equation.outvars:
            numbers[var] = len(numbers)
    return *lines, names(len(jaxpr.eqns), jaxpr.outvars)


def _params(equation: Equation, depth: int, seen: Snapshots) -> Hashable:
    """A custom rule is a new object in every trace, so it is known by what it computes."""
    if equation.primitive.name == "reduce":  # Its Python function is there as a program too.
        return _frozen(equation.params | {"computation": None}, depth, seen)
    if equation.primitive.name != "custom_jvp_call":
        return _frozen(equation.params, depth, seen)
    body = _frozen([value for value in equation.params.values() if is_program(value)], depth, seen)
    if depth == 0:
        return body
    moving = [place for place, atom in enumerate(equation.invars) if _is_float(atom)]

    def derivative(operands: list[Any], tangents: list[Any]) -> Any:
        def apply(*values: Any) -> Any:
            changed = dict(enumerate(operands)) | dict(zip(moving, values, strict=True))
            return apply_equation(equation, list(changed.values()))

        return jax.jvp(apply, [operands[place] for place in moving], tangents)

    types = [atom.aval for atom in equation.invars]
    try:
        rule = jax.make_jaxpr(derivative)(types, [types[place] for place in moving])
    except Exception:  # a rule may refuse some of its arguments
        return _Same(equation)
    return body, _frozen(rule, depth - 1, seen)


def _frozen(value: Any, depth: int, seen: Snapshots) -> Hashable:
    """A key that is equal only for values that are certainly the same."""
    if is_program(value):
        jaxpr, values = opened(value)
        fixed = dict(zip(jaxpr.constvars, values, strict=False))
        return _fingerprint(jaxpr, fixed, {}, depth, seen)
    if isinstance(value, dict):
        return tuple((key, _frozen(item, depth, seen)) for key, item in value.items())
    if isinstance(value, tuple | list):
        return type(value), *(_frozen(item, depth, seen) for item in value)
    if hasattr(value, "__array__") and not isinstance(value, type) and not is_traced(value):
        is_key = jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        return value.dtype, value.shape, seen.take(jax.random.key_data(value) if is_key else value)
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value
