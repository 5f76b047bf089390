"""What the dense and the sparse linear algebra have in common."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from degenjax._pytree import Record

Evaluate = Callable[[Array], tuple[Array, Array]]


def max_norm(*vectors: Array) -> Array:
    """The largest magnitude in any of the vectors, and zero if they are empty."""
    return jnp.max(jnp.abs(jnp.concatenate(vectors)), initial=0)


class Linearization(Record):
    """f, ∇f, the rows c, their Jacobian J, and the Hessian H of the Lagrangian, at one point.

    The matrices are arrays or sparse matrices. Both offer `A @ v`, `v @ A` and `abs(A)`.
    """

    objective: Array
    gradient: Array
    rows: Array
    jacobian: Any
    hessian: Any


class Factor(NamedTuple):
    """A factored symmetric matrix. `solve` means nothing unless it is positive definite."""

    solve: Callable[[Array], Array]
    definite: Array


class Projected(NamedTuple):
    """The factored projected system of IS2004, on the active rows and the free variables.

    Attributes:
        solve: Maps (a, b) to (dx, dy) with `H dx + Jᵀ dy = a` and `(I − Π)(J dx − b) = 0`,
            where `Π dy = 0` and Π projects onto the left null space of J. It is linear and
            symmetric, and both results are zero off the active rows and free variables.
        convex: Whether H has no negative eigenvalue on the null space of J.
        regular: Whether H is nonsingular there.
        truncated: Whether the threshold cut off a singular value above rounding error.
    """

    solve: Callable[[Array, Array], tuple[Array, Array]]
    convex: Array
    regular: Array
    truncated: Array | bool = False


class Algebra(Protocol):
    """Computes derivative matrices and factors them."""

    def linearize(self, evaluate: Evaluate, x: Array, y: Array) -> Linearization:
        """Differentiates `evaluate`, which gives (f, c), with the Hessian of `f + y·c`."""
        ...

    def row_norms(self, jacobian: Any) -> Array:
        """The largest magnitude in each row."""
        ...

    def condensed(
        self, local: Linearization, diagonal: Array, weights: Array, coupling: Array, free: Array
    ) -> Factor:
        """Factors `H + diag(diagonal) + Jᵀ W J` on the variables marked `free`.

        W has the positive `weights` on its diagonal. Its only other entries join the two rows
        of each pair, which are the last rows of J, by `coupling`. Solutions are zero off `free`.
        """
        ...

    def projected(
        self,
        local: Linearization,
        scale: Array,
        free: Array,
        threshold: Array,
        damping: ArrayLike = 0.0,
    ) -> Projected:
        """Factors the projected system of the rows `scale·c`, in which zero marks inactive rows.

        Singular values of the scaled Jacobian below `threshold` count as zero. Right-hand
        sides and solutions are in the units of the unscaled rows. `damping` is added to the
        diagonal of H.
        """
        ...
