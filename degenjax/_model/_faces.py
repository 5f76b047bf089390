"""Near a solution a cone acts as ordinary rows, which derivatives and certificates can take.

INSIDE    as none
SIDE      as the one inequality ‖u‖ − t <= 0, which stands in the place of −t
APEX      as the equations (t, u) = 0
"""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import ConeProduct


class Place(enum.IntEnum):
    """Where in its cone a vector lies. A *face* holds one of these in each entry of the cones."""

    INSIDE = 0
    SIDE = 1
    APEX = 2


def find_face(cones: ConeProduct, slack: Array, force: Array, tol: Any) -> Array:
    """From values and multipliers in comparable units. `SIDE` is any place far from the axis."""
    place = jnp.where(2 * cones.norm(slack) > cones.head(slack), Place.SIDE, Place.INSIDE)
    return jnp.where(cones.least(force - slack) > -tol, Place.APEX, place).astype(jnp.int8)


def are_strict(cones: ConeProduct, slack: Array, force: Array, margin: Any) -> Array:
    """Marks the cones in which the slack and the force are strictly complementary."""
    pressure = force - slack
    return jnp.abs(jnp.abs(cones.head(pressure)) - cones.norm(pressure)) > margin


def rows_on(cones: ConeProduct, face: Array, rows: Array) -> Array:
    """The cones' `rows`, which are −(t, u), as they act on that face."""
    on_side = face == Place.SIDE.value
    return rows + cones.identity(cones.norm(jnp.where(on_side, rows, 0)), rows)


def multipliers_on(cones: ConeProduct, face: Array, z: Array) -> Array:
    """Those of `rows_on`, from those of the cones."""
    kept = (face == Place.APEX.value) | ((face == Place.SIDE.value) & cones.is_head(z))
    return jnp.where(kept, z, 0)


def multipliers_off(cones: ConeProduct, face: Any, rows: Array, y: Array) -> Array:
    """The inverse of `multipliers_on`."""
    on_side = (face == Place.SIDE.value) & ~cones.is_head(y)
    norm = cones.norm(jnp.where(on_side, rows, 1))
    return jnp.where(on_side, cones.head(y) * rows / jnp.where(on_side, norm, 1), y)
