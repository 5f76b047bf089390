"""Scales the KKT system of the active set at a solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import column, join, reductions
from degenjax._derivatives._active import ActiveSet, blocks
from degenjax._derivatives._roles import guides
from degenjax._model._form import StandardForm
from degenjax._model._linearization import Linearization


class Scaling(NamedTuple):
    """What conditions the linear algebra, in the method's units.

    Attributes:
        unit: The factor that gives each constraint a gradient of size one, unless it vanishes.
        vanishing: Marks the rows that have neither a gradient nor a force to speak of.
        size: That of the objective's gradient, as `stiffness` is that of the Hessian.
    """

    unit: Array
    vanishing: Array
    size: Array
    stiffness: Array

    @classmethod
    def of(cls, form: StandardForm, local: Linearization, active: ActiveSet) -> "Scaling":
        units, margin = form.units, active.margin
        # A steep start must not make a row look flat.
        norms, usual = local.jacobian.finite().row_norms(units.x), jnp.minimum(1, units.rows)
        vanishing = ~(norms > margin * usual) & ~(jnp.abs(active.force[: form.m]) > margin)
        norms = jnp.where(vanishing, jnp.sqrt(margin) * usual, norms)
        slope, stiffness = reductions(
            [units.x * jnp.abs(local.gradient), units.x * (abs(local.hessian.finite()) @ units.x)]
        )
        size = jnp.maximum(slope, jnp.minimum(units.objective, jnp.maximum(1, stiffness)))
        unit = 1 / jnp.concatenate([norms, units.x, units.x])
        return cls(unit, vanishing, size, jnp.maximum(stiffness, margin * size))


def load_scales(form: StandardForm, scaling: Scaling, held: Array) -> Array:
    """Factors for the equations that bring K to size one. Those that are left out have zero."""
    rows, at_lower, at_upper = blocks(form, held)
    is_fixed = at_lower | at_upper
    if form.traced.layout.guides:
        is_fixed |= column(guides(form), is_fixed)
    primal = jnp.where(is_fixed, 0, form.units.x / scaling.stiffness)
    return join([primal, jnp.where(rows, scaling.unit[: form.m], 0)])
