"""What a solve keeps, so that a printed failure can name its cause."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join
from degenjax._engine._method import Outcome
from degenjax._faults import Evidence
from degenjax._model._form import StandardForm
from degenjax._reformulations import Pairs


def gather_evidence(form: StandardForm, outcome: Outcome) -> Evidence:
    point, local, units, layout = outcome.iterate, outcome.local, outcome.units, form.traced.layout
    slopes = local.lagrangian - point.z_lower + point.z_upper
    outside = None
    if form.bounds.lower is not None or form.bounds.upper is not None:
        outside = jnp.maximum(jnp.maximum(form.lower - point.x, point.x - form.upper), 0)
    free, paired = (tuple(entries.tolist()) for entries in (layout.origins.eq, layout.origins.g))
    boxes = None if layout.boxes.plain and form._is_plain else (free, paired)
    rows, sizes = (
        (local.rows, units.rows) if form._is_plain else _as_plain(form, local.rows, units.rows)
    )
    return Evidence(rows, slopes, outside, units.x, sizes, units.objective, form.tol, boxes)


def _as_plain(form: StandardForm, rows: Array, sizes: Array) -> tuple[Array, Array]:
    """A cone shows as the one inequality ‖u‖ − t, and an either-or constraint as a plain pair."""
    heads = np.zeros(0, int)
    if cones := form._cones:
        rows, heads = form._with_cones(rows, -cones.least(-form._of_cones(rows))), cones.heads
    if choices := form._choices:
        eq, ineq, minus_g, minus_h = form.split(rows)
        error = choices.error(Pairs(-minus_g, -minus_h))
        sides = choices.unless_plain(-error, minus_g), choices.unless_plain(error - np.inf, minus_h)
        rows = join([eq, ineq, *sides])
    own, pairs = form.n_eq + form.traced.ineq.size, form.n_eq + form.n_ineq
    kept = np.r_[:own, form._first_cone_row + heads, pairs : form.m]
    return rows[kept], sizes[kept]
