"""Finds the inequality rows whose limit is so large that it stands for none.

A row's value cannot tell, since a far point or a large factor makes that huge too. So this reads
the program for the term that is added to the row and does not depend on the variables.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from degenjax._groups import NO_LIMIT
from degenjax._model._detection import COPIES, IDENTITIES
from degenjax._model._reach import is_float
from degenjax._support._internals import (
    Equation,
    Program,
    apply_equation,
    called_program,
    is_literal,
    opened,
    varying,
)

_ADDITIVE = {"add", "add_any", "sub", "neg", "scatter-add", "select_n", "convert_element_type"}


@dataclasses.dataclass(frozen=True)
class _Sum:
    """A value that depends on the variables, with its constant term, or None if it has none."""

    constant: Any = None


def has_no_limit(program: Program, *inputs: Any) -> Any:
    """Marks those rows of `program(x, *inputs)`. It is False if no row has a constant term."""
    (rows,) = _read(program, [_Sum(), *inputs])
    constant = _constant_term(rows)
    return constant is not None and constant <= -NO_LIMIT


def _constant_term(value: Any) -> Any:
    return value.constant if isinstance(value, _Sum) else value


def _read(program: Program, arguments: Sequence[Any]) -> list[Any]:
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, _apply(eqn, look_up(eqn.invars)), strict=True))
    return look_up(jaxpr.outvars)


def _apply(eqn: Equation, inputs: list[Any]) -> Sequence[Any]:
    name, moves = eqn.primitive.name, [isinstance(value, _Sum) for value in inputs]
    unknown = [_Sum()] * len(eqn.outvars)
    if eqn.effects:
        return unknown
    if not any(moves):
        return apply_equation(eqn, inputs)
    if body := called_program(eqn):
        return _read(body, inputs)
    terms = [*map(_constant_term, inputs)]
    floats = [is_float(var.aval) for var in eqn.invars]
    if not all(is_float(var.aval) for var in eqn.outvars) or any(
        moving and not is_number for moving, is_number in zip(moves, floats, strict=True)
    ):
        return unknown
    if name in _ADDITIVE | COPIES | IDENTITIES:
        if all(term is None for term, is_number in zip(terms, floats, strict=True) if is_number):
            return unknown
        terms = [
            varying(jnp.zeros(var.aval.shape, var.aval.dtype)) if term is None else term
            for term, var in zip(terms, eqn.invars, strict=True)
        ]
    elif (name == "mul" and not all(moves)) or (name == "div" and not moves[1]):
        if any(term is None for term in terms):
            return unknown
        # A factor is a choice of units, which neither makes a limit nor removes one.
        terms = [
            term if moving else jnp.sign(term) for term, moving in zip(terms, moves, strict=True)
        ]
    else:
        return unknown
    return [*map(_Sum, apply_equation(eqn, terms))]
