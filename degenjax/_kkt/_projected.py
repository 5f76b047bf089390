"""The projected KKT system of Izmailov and Solodov (2004), solved without its projector."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import Coefficients, join, reductions, split
from degenjax._model._form import StandardForm
from degenjax._model._linearization import Linearization
from degenjax._support._loops import while_any
from degenjax._support._pytree import Record

_MOST_ITERATIONS = 60


class Solved(NamedTuple):
    """A solution z = [dx; dy], and the parts of the load that it meets and that no z can meet."""

    z: Array
    met: Array
    unmet: Array
    aside: Any


class _Iteration(Record):
    """The residual r of z for the `load`, and the last direction p with its image q."""

    load: Array
    z: Array
    r: Array
    p: Array
    q: Array
    running: Array
    projected: Array
    count: Array
    aside: Any


class Projected:
    """`H dx + Jᵀ dy = a` and `(I − Π)(J dx − b) = 0`, on the held rows and the free variables.

    Π projects onto the left null space of J. What is factored is the matrix K with small shifts on
    both diagonal blocks. It differs from K only along singular values near those shifts, so as a
    preconditioner it leaves few iterations to a minimal-residual method. What that cannot reduce
    lies in the null space of K. It is taken off the load, which is then solved for again.
    """

    def __init__(
        self, form: StandardForm, local: Linearization, scales: Array, stiffness: Array
    ) -> None:
        self.form, self.scales = form, scales
        self.hessian, self.jacobian = local.hessian.finite(), local.jacobian.finite()
        (primal, unit), eps = split(scales, [form.n]), float(jnp.finfo(form.dtype).eps)
        delta = 3 * eps**0.5
        # A variable that is eliminated before its rows needs as large a pivot as they have.
        rho = 100 * eps if form._structure.system.condenses_all else delta
        self._weights = stiffness * unit**2 / delta
        diagonal = stiffness / form.units.x**2 * jnp.where(primal != 0, rho, eps**-2)
        coupling = jnp.zeros_like(unit[: form.n_pairs])
        coefficients = Coefficients(self.hessian, self.jacobian, diagonal, self._weights, coupling)
        self._factor = form._structure.system.factor(coefficients, form.on_cpu, indefinite=True)

    def nearly(self, load: Array) -> Array:
        """The solution with the shifts. It is large along null vectors that the load has."""
        a, b = split(jnp.where(self.scales != 0, load, 0), [self.form.n])
        dx, _, dy = self._factor.solve(a, -self._weights * b)
        return jnp.where(self.scales != 0, join([dx, dy]), 0)

    def solve(self, load: Array, tolerance: Array | float, aside: Any = None) -> Solved:
        """Conjugate residuals. The `load` is multiplied by `scales`, and then of size one.

        A first turn solves `nearly` for `aside`, if it is given, which spares compiling that twice.
        """
        scales, tol = self.scales, self.form.tol
        inverse, least = jnp.where(scales != 0, 1 / scales, 0), negligible(load.dtype) ** 2

        def iterate(old: _Iteration) -> _Iteration:
            e, waits = self.nearly(inverse * old.r), old.count < 0
            dx, dy = split(e, [self.form.n])
            w = scales * join([self.hessian @ dx + dy @ self.jacobian, self.jacobian @ dx])
            r, q = old.r, old.q
            rr, rw, rq, ww, wq, qq = reductions(sums=[r * r, r * w, r * q, w * w, w * q, q * q])
            beta = wq / jnp.where(qq > 0, qq, 1)
            alpha = (rw - beta * rq) / (ww - beta * wq)
            moves = old.running & (ww - beta * wq > least * rr)
            moves &= ~waits & (old.count != _MOST_ITERATIONS // 2)
            again = old.running & ~moves & ~old.projected & ~waits
            p, q = jnp.where(moves, e - beta * old.p, 0), jnp.where(moves, w - beta * q, 0)
            z = jnp.where(moves, old.z + alpha * p, jnp.where(again, 0, old.z))
            load = jnp.where(again, old.load - r, old.load)
            r = jnp.where(moves, r - alpha * q, jnp.where(again | waits, load, r))
            (error,) = reductions([jnp.abs(r)])
            running = again | waits | (moves & (error > tolerance))
            running &= old.count + 1 < _MOST_ITERATIONS
            kept = None if aside is None else jnp.where(waits, e, old.aside)
            return _Iteration(load, z, r, p, q, running, old.projected | again, old.count + 1, kept)

        zero, no = jnp.zeros_like(load), jnp.zeros_like(tol, bool)
        first = _Iteration(load, zero, load, zero, zero, ~no, no, jnp.int32(0), None)
        if aside is not None:
            first = first.replace(r=scales * aside, count=jnp.int32(-1), aside=zero)
        last = while_any(lambda state: state.running, iterate, first, tol)
        return Solved(last.z, last.load - last.r, load - last.load, last.aside)


def negligible(dtype: Any) -> float:
    """The share of a load that may stay unmet in a regular system."""
    return float(jnp.finfo(dtype).eps) ** 0.375
