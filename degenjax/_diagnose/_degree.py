"""Proves that entries of a function are polynomials of a low degree, from its traced program.

Samples could not: a function may look affine everywhere but in one place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._support._internals import (
    Equation,
    Program,
    apply_equation,
    called_program,
    is_literal,
    opened,
    scan_counts,
)

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type"),
    *("broadcast_in_dim", "concatenate", "pad", "reshape", "rev", "slice", "split", "squeeze"),
    *("stack", "tile", "transpose", "unstack", "copy", "name", "device_put", "stop_gradient"),
    *("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def within_degree(function: Callable[[Array], Array], x: Any, most: int) -> np.ndarray:
    """Marks the entries of `function` that certainly have a degree of at most `most` in x.

    Each operation that may exceed the degree has its result replaced by random multiples of a
    number t. The entries that then do not depend on t never read such a result.
    """
    program, random = jax.make_jaxpr(function)(x), np.random.default_rng(0)

    def run(program: Program, inputs: Sequence[tuple[Any, float]], t: Array) -> list[Any]:
        jaxpr, constants = opened(program)
        given = [*((constant, 0) for constant in constants), *inputs]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def look_up(atoms: Sequence[Any]) -> list[Any]:
            return [(atom.val, 0) if is_literal(atom) else known[atom] for atom in atoms]

        def noise(var: Any) -> Any:
            if not _is_float(var):
                return jnp.zeros(var.aval.shape, var.aval.dtype)
            return (t * random.uniform(1, 2, var.aval.shape)).astype(var.aval.dtype)

        for equation in jaxpr.eqns:
            operands = look_up(equation.invars)
            if body := called_program(equation):
                results = run(body, operands, t)
            elif (degree := _degree(equation, [own for _, own in operands])) <= most:
                values = apply_equation(equation, [value for value, _ in operands])
                results = [(value, degree) for value in values]
            else:
                results = [(noise(var), 1) for var in equation.outvars]
            known.update(zip(equation.outvars, results, strict=True))
        return look_up(jaxpr.outvars)

    def slopes(x: Array, t: Array) -> Array:
        return jax.jvp(lambda t: run(program, [(x, 1)], t)[0][0], (t,), (t,))[1]

    # A generic point, since a product with a variable that is zero would hide its other factor.
    generic = random.uniform(1, 2, x.shape).astype(x.dtype)
    return np.asarray(jax.jit(slopes)(generic, np.ones((), x.dtype))) == 0


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(atom.aval.dtype, jnp.floating)


def _degree(equation: Equation, degrees: list[float]) -> float:
    """A bound on the degree of the results, from those of the operands."""
    name, atoms = equation.primitive.name, equation.invars
    if not any(degrees):
        return 0
    if any(degree and not _is_float(atom) for degree, atom in zip(degrees, atoms, strict=True)):
        return math.inf
    if name == "scan":
        return 1 if max(degrees) == 1 and _is_affine_loop(equation, degrees) else math.inf
    if not all(map(_is_float, equation.outvars)):
        return math.inf
    if name in _LINEAR or (name == "div" and not degrees[1]):
        return max(degrees)
    if name in _PRODUCTS:
        return sum(degrees)
    power = {"square": 2, "integer_pow": equation.params.get("y")}.get(name)
    if name == "pow" and is_literal(atoms[1]) and np.ndim(atoms[1].val) == 0:
        power = float(atoms[1].val)
    return degrees[0] * power if power in (1, 2) else math.inf


def _is_affine_loop(equation: Equation, degrees: list[float]) -> bool:
    if (counts := scan_counts(equation)) is None:
        return False
    carried = range(counts[0], sum(counts))
    inputs = [
        int(_is_float(atom)) if place in carried else degree
        for place, (atom, degree) in enumerate(zip(equation.invars, degrees, strict=True))
    ]
    return _highest(equation.params["jaxpr"], inputs) <= 1


def _highest(program: Program, inputs: Sequence[float]) -> float:
    """The highest degree of any value in a program."""
    jaxpr, _ = opened(program)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        degrees = [0 if is_literal(atom) else known.get(atom, 0) for atom in equation.invars]
        body = called_program(equation)
        degree = _highest(body, degrees) if body else _degree(equation, degrees)
        known.update(dict.fromkeys(equation.outvars, degree))
    return max(known.values(), default=0)
