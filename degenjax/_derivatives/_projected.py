"""The projected KKT system of Izmailov and Solodov (2004), solved without its projector."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import Coefficients, reductions
from degenjax._derivatives._active import ActiveSet, blocks
from degenjax._model._form import StandardForm
from degenjax._model._linearization import Linearization
from degenjax._support._loops import while_any
from degenjax._support._pytree import Record, select

_MOST_ITERATIONS = 60


class Solved(NamedTuple):
    """A solution, and whether H or else J is singular in a direction that the load has."""

    x: Array
    y: Array
    flat: Array
    redundant: Array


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
        norms, usual = local.jacobian.row_norms(units.x), jnp.minimum(1, units.rows)
        vanishing = ~(norms > margin * usual) & ~(jnp.abs(active.force[: form.m]) > margin)
        norms = jnp.where(vanishing, jnp.sqrt(margin) * usual, norms)
        slope, stiffness = reductions(
            [units.x * jnp.abs(local.gradient), units.x * (abs(local.hessian.finite()) @ units.x)]
        )
        size = jnp.maximum(slope, jnp.minimum(units.objective, jnp.maximum(1, stiffness)))
        unit = 1 / jnp.concatenate([norms, units.x, units.x])
        return cls(unit, vanishing, size, jnp.maximum(stiffness, margin * size))


class _Iteration(Record):
    """The residual r of z for the `load`, and the last direction p with its image q."""

    load: Array
    z: Array
    r: Array
    p: Array
    q: Array
    error: Array
    count: Array
    projected: Array
    flat: Array
    redundant: Array


class Projected:
    """`H dx + Jᵀ dy = a` and `(I − Π)(J dx − b) = 0`, on the held rows and the free variables.

    Π projects onto the left null space of J. What is factored is the matrix K with small shifts on
    both diagonal blocks. It differs from K only along singular values near those shifts, so as a
    preconditioner it leaves few iterations to a minimal-residual method. What that cannot reduce
    lies in the null space of K. It is taken off the load, which is then solved for again.
    """

    def __init__(self, form: StandardForm, local: Linearization, active: ActiveSet) -> None:
        self.form, self.hessian, self.jacobian = (
            form,
            local.hessian.finite(),
            local.jacobian.finite(),
        )
        rows, at_lower, at_upper = blocks(form, active.held)
        self.scaling = Scaling.of(form, local, active)
        free, units, stiffness = ~(at_lower | at_upper), form.units.x, self.scaling.stiffness
        unit = jnp.where(rows, self.scaling.unit[: form.m], 0)
        eps = float(jnp.finfo(form.dtype).eps)
        # Residuals are measured in terms in which the entries of K are at most about one.
        self._to_loads = jnp.concatenate([jnp.where(free, units / stiffness, 0), unit])
        delta = 3 * eps**0.5
        # A variable that is eliminated before its rows needs as large a pivot as they have.
        rho = 100 * eps if form._structure.system.condenses_all else delta
        self._weights = stiffness * unit**2 / delta
        diagonal = stiffness / units**2 * jnp.where(free, rho, eps**-2)
        coupling = jnp.zeros_like(unit[: form.n_pairs])
        coefficients = Coefficients(self.hessian, self.jacobian, diagonal, self._weights, coupling)
        self._factor, self._free, self._rows = (
            form._factor(coefficients, indefinite=True),
            free,
            rows,
        )

    def nearly(self, a: Array, b: Array) -> tuple[Array, Array]:
        """The solution with the shifts. It is large along null vectors that the load has."""
        a, t = jnp.where(self._free, a, 0), jnp.where(self._rows, -self._weights * b, 0)
        dx, _, dy = self._factor.solve(a, t)
        return jnp.where(self._free, dx, 0), jnp.where(self._rows, dy, 0)

    def solve(self, a: Array, b: Array, tolerance: Array | float) -> Solved:
        """Conjugate residuals, to a relative `tolerance`."""
        n, scales, tol = self.form.n, self._to_loads, self.form.tol
        negligible = float(jnp.finfo(a.dtype).eps) ** 0.375
        load = jnp.where(scales != 0, scales * jnp.concatenate([a, b]), 0)
        (size,) = reductions([jnp.abs(load)])
        load /= jnp.where(size > 0, size, 1)

        def goes_on(state: _Iteration) -> Array:
            return (state.error > tolerance) & (state.count < _MOST_ITERATIONS)

        def iterate(old: _Iteration) -> _Iteration:
            dx, dy = self.nearly(*jnp.split(old.r / jnp.where(scales != 0, scales, 1), [n]))
            e = jnp.concatenate([dx, dy])
            w = scales * jnp.concatenate(
                [self.hessian @ dx + dy @ self.jacobian, self.jacobian @ dx]
            )
            r, q = old.r, old.q
            rr, rw, rq, ww, wq, qq = reductions(sums=[r * r, r * w, r * q, w * w, w * q, q * q])
            beta = jnp.where(qq > 0, wq / qq, 0)
            stalls = ~(ww - beta * wq > negligible**2 * rr)
            alpha = jnp.where(stalls, 0, (rw - beta * rq) / (ww - beta * wq))
            p, q = e - beta * old.p, w - beta * q
            r = jnp.where(stalls, r, r - alpha * q)
            primal, dual = reductions([jnp.abs(r[:n]), jnp.abs(r[n:])])
            error = jnp.maximum(primal, dual)
            stalls |= old.count == _MOST_ITERATIONS // 2
            again = stalls & ~old.projected & (error > tolerance)
            new = _Iteration(
                load=jnp.where(again, old.load - r, old.load),
                z=jnp.where(again, 0, jnp.where(stalls, old.z, old.z + alpha * p)),
                r=jnp.where(again, old.load - r, r),
                p=jnp.where(again, 0, p),
                q=jnp.where(again, 0, q),
                error=jnp.where(again, 1, jnp.where(stalls, 0, error)),
                count=old.count + 1,
                projected=old.projected | again,
                flat=old.flat | (again & (primal > 10 * negligible)),
                redundant=old.redundant | (again & (dual > negligible)),
            )
            return select(goes_on(old), new, old)

        zero, no = jnp.zeros_like(load), jnp.zeros_like(tol, bool)
        first = _Iteration(load, zero, load, zero, zero, jnp.sign(size), 0 * tol, no, no, no)
        last = while_any(goes_on, iterate, first, tol)
        dx, dy = jnp.split(size * last.z, [n])
        return Solved(dx, dy, last.flat, last.redundant)
