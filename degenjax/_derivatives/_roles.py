"""What the rows of either-or constraints and of cones act as, near a solution."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import column, join, split
from degenjax._model._faces import Place
from degenjax._model._form import StandardForm
from degenjax._reformulations import Kind, Pairs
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
    if form._choices is None and form.face is None:
        return None
    no = jnp.zeros_like(slack, bool)
    roles = Roles(no, no, jnp.zeros_like(margin, bool))
    if choices := form._choices:
        (*_, a, b), (*_, on_a, on_b) = (form.split(split(v, [form.m])[0]) for v in (slack, force))
        pairs, (before, _, after) = (
            Pairs(a, b, on_a, on_b),
            split(no, [form.m - 2 * len(a), form.m]),
        )
        on_first, is_own = choices.choose(pairs), np.tile(choices.kinds != Kind.PLAIN, 2)
        is_zero, is_free = (
            join([before, sides & column(is_own, sides), after])
            for sides in choices.roles(on_first, ~on_first)
        )
        guiding = range(form.n_eq + form.traced.ineq.size, form._first_cone_row)
        is_free |= column(np.isin(np.arange(len(no)), guiding), no)
        roles = Roles(is_zero, is_free, choices.are_undecided(pairs, margin).any(axis=0))
    if form.face is not None and (cones := form.traced.cone_product):
        at_apex = form.face == Place.APEX.value
        acts = at_apex | ((form.face == Place.SIDE.value) & cones.is_head(no))
        is_zero, is_free = (
            form._with_cones(roles.is_zero, at_apex),
            form._with_cones(roles.is_free, ~acts),
        )
        roles = roles.replace(is_zero=is_zero, is_free=is_free)
    return roles


def guides(form: StandardForm) -> np.ndarray:
    """Marks the auxiliary variables that have no part in a solution."""
    first = form.traced.variables.size
    return np.isin(np.arange(form.n), first + np.arange(form.traced.layout.guides))
