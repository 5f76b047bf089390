"""What is found out about a problem once: its patterns, its constant parts and its pivots."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from degenjax._algebra import LARGEST_DENSE, Matrix, Pattern, System, choose_system, pick
from degenjax._model._colouring import Colouring, in_long_row
from degenjax._model._detection import dependence, sparsity
from degenjax._model._linearization import (
    Evaluate,
    Linearization,
    lagrange_system,
    lagrangian_gradient,
)
from degenjax._model._reach import Support, TooDense
from degenjax._support._internals import varying

# Above this share of nonzeros, indices cost more than the zeros that they skip.
_FULL_ABOVE = 0.7


class Structure:
    """The structure of a `StandardForm`, which holds at every point and for all of its data.

    Attributes:
        jacobian: The pattern of J, as `hessian` is that of H.
        constant: For J and for H, whether it is the same at every point.
        system: How their linear systems are factored.
    """

    def __init__(self, form: Any) -> None:
        n, m = form.n, form.m

        def derivative(direction: Array, x: Array, y: Array, *inputs: Any) -> tuple[Array, Array]:
            # An affine row is infinite everywhere or nowhere, so that test is no dependence on x.
            own = form.replace(data=inputs[0], constants=inputs[1])
            evaluate = functools.partial(own._evaluate, spares_infinite=False)
            x, y, direction = varying((x, y, direction))
            return jax.linearize(lambda x: lagrange_system(evaluate, x, y)[::-1], x)[1](direction)

        x, y = (jax.ShapeDtypeStruct((size,), form.dtype) for size in (n, m))
        program = jax.make_jaxpr(derivative)(x, x, y, form.data, form.constants)
        marked = [False, True, True] + [False] * (len(program.in_avals) - 3)
        self.constant = [not varies for varies in dependence(program, marked)]
        known = [None] * (2 + len(form.data)) + [
            None if zeros is None else (~zeros).view(Support)
            for own in form.traced.zeros
            for zeros in own
        ]
        try:
            jacobian, hessian = sparsity(program, known)
            if form._cones:
                jacobian = _shared_in_cones(jacobian, form._cones.owners, form._first_cone_row)
            self.jacobian, self.hessian = _pattern(jacobian), _pattern(hessian + hessian.T)
        except TooDense:
            if n * (n + m) > LARGEST_DENSE and form.sparse is not False:
                raise _too_large(n, m) from None
            self.jacobian, self.hessian = Pattern.full(m, n), Pattern.full(n, n)
        self._pairs, self._sparse = form.n_pairs, form.sparse

        long = in_long_row(self.jacobian)
        rows, columns = self.jacobian.rows, self.jacobian.columns
        self._forward = Colouring.of(rows[~long], columns[~long], (m, n))
        self._reverse = Colouring.of(columns[long], rows[long], (n, m))
        self._symmetric = Colouring.of_symmetric(self.hessian)
        self._places = np.zeros(long.size, int)
        self._places[~long] = self._forward.places
        self._places[long] = self._reverse.places + self._forward.count * m

    @functools.cached_property
    def system(self) -> System:
        system = choose_system(self.hessian, self.jacobian, self._pairs, self._sparse)
        if system is None:
            raise _too_large(*self.jacobian.shape[::-1])
        return system

    def linearize(
        self, evaluate: Evaluate, x: Array, y: Array, jacobian: bool = True, hessian: bool = True
    ) -> Linearization:
        """One directional derivative for each colour. A matrix that is not asked for is None."""
        objective, pull_back, rows = jax.vjp(evaluate, x, has_aux=True)
        (gradient,) = pull_back(jnp.ones_like(objective))
        return Linearization(
            objective,
            gradient,
            rows,
            self._jacobian(evaluate, x) if jacobian else None,
            self._hessian(evaluate, x, y) if hessian else None,
            lagrangian_gradient(evaluate, x, y),
        )

    def constant_parts(self, evaluate: Evaluate, x: Array) -> tuple[Matrix | None, Matrix | None]:
        y = varying(jnp.zeros(self.jacobian.shape[0], x.dtype))
        return (
            self._jacobian(evaluate, x) if self.constant[0] else None,
            self._hessian(evaluate, x, y) if self.constant[1] else None,
        )

    def _jacobian(self, evaluate: Evaluate, x: Array) -> Matrix:
        """A full row would need a colour for each column, so long rows take reverse mode."""

        def rows(x: Array) -> Array:
            return evaluate(x)[1]

        products = self._forward.products(lambda v: jax.jvp(rows, (x,), (varying(v),))[1], x.dtype)
        if self._reverse.count:
            _, pull_back = jax.vjp(rows, x)
            long = self._reverse.products(lambda w: pull_back(varying(w))[0], x.dtype)
            products = jnp.concatenate([products, long])
        return Matrix(pick(products, self._places), self.jacobian)

    def _hessian(self, evaluate: Evaluate, x: Array, y: Array) -> Matrix:
        def along(v: Array) -> Array:
            return jax.jvp(lambda x: lagrangian_gradient(evaluate, x, y), (x,), (varying(v),))[1]

        products = self._symmetric.products(along, x.dtype)
        return Matrix(pick(products, self._symmetric.places), self.hessian)


def _shared_in_cones(jacobian: Any, owners: np.ndarray, first_row: int) -> Any:
    """A step mixes the rows of each cone, so each of them gets the columns of all."""
    rows = np.arange(jacobian.shape[0])
    groups = np.r_[rows[:first_row], first_row + owners, rows[first_row + owners.size :]]
    members = scipy.sparse.csr_array((np.ones(rows.size, bool), (groups, rows)), (rows.size,) * 2)
    return members.T @ (members @ jacobian)


def _pattern(matrix: Any) -> Pattern:
    entries = matrix.tocsr().sorted_indices().tocoo()
    if entries.nnz > _FULL_ABOVE * np.prod(entries.shape):
        return Pattern.full(*entries.shape)
    return Pattern(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.shape)


def _too_large(n: int, m: int) -> ValueError:
    return ValueError(
        f"A problem with {n} variables and {m} constraints is too large for dense linear algebra, "
        "and its derivatives or their factors are not sparse. Indices and matrices in `params` "
        "count as dense, so close over them as constants. Give a long sum inside a nonlinear "
        "function a variable of its own. Or pass `sparse=False`, at "
        f"{8 * n * (n + m) / 1e9:.1f} GB for each copy of the derivatives."
    )
