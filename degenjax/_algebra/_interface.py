"""The one linear system that steps and derivatives are solved with.

    (H + diag(d)) u + Jᵀ v = a,        v = W J u + t

W is symmetric, and diagonal but for one entry that couples each pair among the last rows of J. A
huge weight holds a row as an equation, and a weight of zero drops it.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra._matrix import Matrix

# The diagonal of JᵀWJ is raised by this many roundings. Its huge terms cancel along the null
# space of J, and what they leave there must not pass for negative curvature.
ROUNDINGS = 4


class Coefficients(NamedTuple):
    """H, J and d; the diagonal of W; and the entries that join row i of the last two blocks."""

    hessian: Matrix
    jacobian: Matrix
    diagonal: Array
    weights: Array
    coupling: Array

    def weighted(self, rows: Array) -> Array:
        """W times a vector, or times a matrix that has one more axis before its rows."""
        axis, pairs = rows.ndim - self.weights.ndim, len(self.coupling)
        if not pairs:
            return self.weights * rows
        plain, g, h = jnp.split(rows, [len(self.weights) - k * pairs for k in (2, 1)], axis)
        crossed = jnp.zeros_like(plain), self.coupling * h, self.coupling * g
        return self.weights * rows + jnp.concatenate(crossed, axis)


class Factor(NamedTuple):
    """A factored system.

    Attributes:
        solve: Maps (a, t) to (u, J u, v).
        definite: Whether `H + diag(d) + JᵀWJ` is positive definite.
    """

    solve: Callable[[Array, Array], tuple[Array, Array, Array]]
    definite: Array


class Factors(NamedTuple):
    """The arrays behind a `Factor`, which a loop can carry.

    Attributes:
        regular: Whether they solve the system. They do if it is `definite`.
    """

    arrays: Any
    definite: Array
    regular: Array


class System(abc.ABC):
    """A way to factor.

    Attributes:
        entries: About how many numbers it keeps for each lane.
        condenses_all: Whether it eliminates every row before any variable.
    """

    entries: int
    condenses_all: bool

    @abc.abstractmethod
    def decompose(
        self, coefficients: Coefficients, on_cpu: bool, indefinite: bool = False
    ) -> Factors:
        """Only with `indefinite` must the factors of a matrix that is not definite be of use."""

    @abc.abstractmethod
    def solve(
        self, coefficients: Coefficients, factors: Factors, on_cpu: bool, a: Array, t: Array
    ) -> tuple[Array, Array, Array]:
        """u, J u and v. It reads only J and W of the `coefficients`."""

    def factor(self, coefficients: Coefficients, on_cpu: bool, indefinite: bool = False) -> Factor:
        factors = self.decompose(coefficients, on_cpu, indefinite)
        solve = functools.partial(self.solve, coefficients, factors, on_cpu)
        return Factor(solve, factors.definite)
