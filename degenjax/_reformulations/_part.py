"""What every reformulation offers. All of it is for one member, with no axis of lanes."""

import abc
from typing import Any, NamedTuple

import numpy as np
from jax import Array

NONE = np.zeros(0, int)


class Spec(NamedTuple):
    """What is fixed about one group of `complementarity`.

    Attributes:
        kind: Its class.
        size: The number of entries in each of its sides.
        details: What else that kind needs. It is hashable.
    """

    kind: type
    size: int
    details: Any = None


class Sides(NamedTuple):
    """The values of the user's G and H, and of those limits of a `Box` that are functions."""

    g: Array
    h: Array
    limits: Array


class Rows(NamedTuple):
    """Values or multipliers of equations, inequalities and both sides of pairs."""

    eq: Any
    ineq: Any
    g: Any
    h: Any


class Part(abc.ABC):
    """Rewrites the entries of some groups.

    Attributes:
        origins: For each of its `Rows`, the entry that it stems from.
        auxiliaries: How many variables it adds.
    """

    origins: Rows
    auxiliaries: int

    @abc.abstractmethod
    def rows(self, sides: Sides, auxiliary: Array) -> Rows:
        """The values of its rows."""

    @abc.abstractmethod
    def auxiliary(self, sides: Sides) -> Array:
        """The auxiliary variables that fit these values."""

    @abc.abstractmethod
    def to_user(self, sides: Sides, y: Rows) -> tuple[Array, Array]:
        """The multipliers of G and H, from those of the rows."""

    @abc.abstractmethod
    def from_user(self, sides: Sides, g: Array, h: Array) -> Rows:
        """The inverse of `to_user`."""
