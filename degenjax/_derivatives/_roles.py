"""What the rows of either-or constraints act as, near a solution."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, join, split
from degenjax._model._form import StandardForm
from degenjax._reformulations import Pairs
from degenjax._support._pytree import Record


class Roles(Record):
    """Masks over all constraints, stacked as [rows; lower bounds; upper bounds].

    Attributes:
        is_zero: The rows that act as equations, as those that are `is_free` do not act at all.
        is_undecided: Whether a small change may give any row another role.
    """

    is_zero: Array
    is_free: Array
    is_undecided: Array


def find_roles(form: StandardForm, slack: Array, force: Array, margin: Array) -> Roles | None:
    """None if every row has the role of its block."""
    if (choices := form._choices) is None:
        return None
    (*_, a, b), (*_, on_a, on_b) = (form.split(split(v, [form.m])[0]) for v in (slack, force))
    pairs = Pairs(a, b, on_a, on_b)
    on_first = choices.choose(pairs)
    no = jnp.zeros_like(slack, bool)
    before, _, after = split(no, [form.n_eq + form.n_ineq, form.m])
    is_zero, is_free = (
        join(
            [before, *(choices.unless_plain(side, False) for side in split(sides, [len(a)])), after]
        )
        for sides in choices.roles(on_first, ~on_first)
    )
    first = form.n_eq + form.traced.ineq.size
    guides = np.isin(np.arange(len(no)), first + np.arange(len(form.traced.layout.origins.ineq)))
    is_undecided = choices.are_undecided(pairs, margin).any(axis=0)
    return Roles(is_zero, is_free | column(guides, no), is_undecided)


def guides(form: StandardForm) -> np.ndarray:
    """Marks the auxiliary variables that have no part in a solution."""
    first = form.traced.variables.size
    return np.isin(np.arange(form.n), first + np.arange(form.traced.layout.guides))
