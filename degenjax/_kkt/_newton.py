"""Newton's equations on the `Constraints`: assembly, inertia correction and refinement."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import Coefficients, Factors, Frame, join
from degenjax._kkt._constraints import Model
from degenjax._support._loops import do_while
from degenjax._support._pytree import Record


class Request(Record):
    """A Newton system, with Q the Jacobian of the constraints and H the Lagrangian's Hessian:

        (H + ρ) dx + Qᵀ dw = −gradient,        Q dx − compliance · dw = −residual.

    An infinite compliance drops a constraint, and one of zero holds it as an equation.

    Attributes:
        curved: Whether H counts at all. Without it, this is a problem of least squares.
        curvature: The multipliers of the products, whose curvature H lacks.
        descends: Whether ρ must grow until the step is one of descent, and not only exists.
        damping: The least ρ.
        give: What the factors add to the compliance, and refinement takes out again.
        frame: That of the cones, in which the compliance is diagonal, or None.
    """

    gradient: Array
    compliance: Array
    give: Array
    damping: Array
    curved: Array
    curvature: Array
    descends: Array
    frame: Frame | None = None


class Direction(Record):
    """The solution of a `Request`, with `change = Q dx`."""

    x: Array
    change: Array
    dual: Array


class Inertia(NamedTuple):
    """How the shift ρ is found (Wächter and Biegler, 2006, algorithm IC).

    Attributes:
        first: The shift to try first, and `second` the one to try next if that is larger.
        growth: The factor between later ones, up to the `largest`.
    """

    first: Array
    second: Array
    growth: Array
    largest: Array


class Newton:
    """The factors of a `Request`, in which the products and the bounds are condensed.

    An `exact` one, as a derivative needs, may have any inertia, and refinement takes out ρ too.

    Attributes:
        shift: What the Hessian needed added, beyond the damping.
        definite: Whether it is then positive definite along the constraints.
    """

    def __init__(
        self, model: Model, request: Request, inertia: Inertia, wanted: Array, exact: bool = False
    ) -> None:
        stack, form = model.stack, model.stack.form
        model = model if request.frame is None else model.in_frame(request.frame)
        self.model, self.request, self._system = model, request, form._structure.system
        self.weights, self._exact = 1 / (request.compliance + request.give), exact
        own, products, bounds = stack.parts(self.weights)
        (minus_g, minus_h), (eq, ineq, g, h) = stack.sides(model.rows), form.split(own)
        # A product alone gives its sides a singular block, from which a pivot may be taken.
        self._is_alone = (products > 0) & (g + h == 0) & stack.is_relaxed
        g, h = g + products * minus_h**2, h + products * minus_g**2
        if not self._system.condenses_all:
            eps = float(jnp.finfo(form.dtype).eps)
            g, h = (jnp.where(self._is_alone, (1 + 16 * eps) * a + eps**0.5, a) for a in (g, h))
        self._curvature = jnp.where(
            stack.is_relaxed & request.curved, stack.signed(request.curvature), 0
        )
        coupling = self._curvature + products * minus_g * minus_h
        hessian = model.hessian.replace(values=jnp.where(request.curved, model.hessian.values, 0))
        diagonal = sum(stack.bounds.sides(stack.bounds.masked(bounds))) + request.damping
        self._matrix = matrix = Coefficients(
            hessian, model.jacobian, diagonal, join([eq, ineq, g, h]), coupling
        )

        def factors_at(shift: Array) -> Factors:
            shifted = matrix._replace(diagonal=diagonal + shift)
            return self._system.decompose(shifted, form.on_cpu, indefinite=exact)

        def attempt(last: tuple[Array, Array, Factors]) -> tuple[Array, Any]:
            shift = last[1]
            factors = factors_at(shift)
            serves = jnp.where(request.descends, factors.definite, factors.regular)
            again = wanted & ~serves & (shift < inertia.largest)
            larger = jnp.maximum(inertia.growth * shift, inertia.second)
            return again, (shift, jnp.where(again, larger, shift), factors)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(factors_at, inertia.first))
        self.shift, _, self._factors = do_while(attempt, (inertia.first, inertia.first, blank))
        self.definite = self._factors.definite

    def refined(self, step: Direction, residual: Array) -> Direction:
        """Adds to `step` the solution for what it leaves of the equations.

        Since they are linear, the `residual` may differ from the one that `step` was meant for.
        """
        cone, frame = self.model.stack.cone, self.request.frame
        change, dual, residual = (cone.into(frame, v) for v in (step.change, step.dual, residual))
        new = self._refined(Direction(step.x, change, dual), residual)
        return Direction(new.x, cone.out_of(frame, new.change), cone.out_of(frame, new.dual))

    def _refined(self, step: Direction, residual: Array) -> Direction:
        model, stack, request = self.model, self.model.stack, self.request
        form, weights = stack.form, self.weights
        left = jnp.where(weights > 0, residual + step.change - request.compliance * step.dual, 0)
        pull = weights * left

        def bending(change: Array) -> Array:
            """The forces on the rows by which the products' curvature acts."""
            (d_g, d_h), plain = stack.sides(change), jnp.zeros_like(model.rows)
            return join([*form.split(plain)[:2], self._curvature * d_h, self._curvature * d_g])

        load = request.gradient + self._matrix.hessian @ step.x
        rho = 0 if self._exact else request.damping + self.shift
        load += rho * step.x + stack.bounds.net(stack.parts(step.dual + pull)[2])
        known = stack.on_rows(model.rows, step.dual) + bending(stack.parts(step.change)[0])
        forces = stack.on_rows(model.rows, pull)
        if self._system.condenses_all:
            forces += known
        else:
            # A force that passes through a long row's pivots takes on errors in proportion.
            load += known @ model.jacobian
        dx, of_rows, dy = self._system.solve(
            self._matrix, self._factors, form.on_cpu, -load, forces
        )
        change = model.change(dx, of_rows)
        dual = weights * change + pull
        if not self._system.condenses_all:
            # A row with an unknown of its own has a more exact force, unless two duals share it.
            own, products, bounds = stack.parts(dual)
            normal = stack.normal_forces(model.rows, dy - bending(of_rows))
            eq, ineq, *_ = form.split(jnp.zeros_like(own, bool))
            shares = stack.parts(weights)[1] > 0
            is_exact = ~join([eq, ineq, shares, shares]) & (stack.parts(weights)[0] > 0)
            own = jnp.where(is_exact, dy, own)
            dual = join([own, jnp.where(self._is_alone, normal, products), bounds])
        return Direction(step.x + dx, step.change + change, step.dual + dual)
