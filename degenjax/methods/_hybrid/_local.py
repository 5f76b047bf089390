"""The local phase: Newton steps on the constraints that are identified as active.

With their values c and Jacobian J, a step solves

    (∇²L + ρ) dx + Jᵀ dy = −∇L,        c + J dx = δ dy.

Dependent rows do no harm at any δ > 0, and both shifts vanish with the residual. Where the rank of
J drops at the solution, Newton steps only halve the error and draw the multipliers to critical
ones (Izmailov and Solodov, 2009). The multipliers are then moved away, and δ is raised to the size
of the error. That discards the vanishing singular values of J, as the projector of Izmailov and
Solodov (2004) does, and is the stabilized step of Wright (1998), which converges quadratically.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import join, reductions, split
from degenjax._engine._optimality import Assessment
from degenjax._kkt import Direction, Model, Request
from degenjax._model._form import Iterate
from degenjax._reformulations import Kind, Pairs
from degenjax._solution import Stationarity, StepKind
from degenjax._support._pytree import select
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Local


class Verdict(NamedTuple):
    """Whether an attempt has converged or failed, and else whether it `steps` and `moves` x."""

    state: Local
    dual: Array
    converged: Array
    failed: Array
    moves: Array
    steps: Array
    kind: Array


class Attempt:
    """One pass of the local phase.

    Attributes:
        handover: The error at which the path was left, or infinity at a user's start.
        is_sharp: Whether two attempts have failed, so that small singular values may be real.
        frame: That of the cones, in which `dual`, `values` and `active` are. In it, a cone acts
            as two inequalities, and as tangents that have a compliance, its `bend`.
    """

    def __init__(
        self, settings: Settings, model: Model, state: Local, point: Iterate, handover: Array
    ) -> None:
        self.settings, self.model, self.stack, self.handover = (
            settings,
            model,
            model.stack,
            handover,
        )
        self.first = first = state.count == 0
        self.is_sharp = handover * settings.tightening**1.5 < settings.handover
        stack, zero = model.stack, jnp.zeros_like(state.length)
        fresh = Local(
            state.active, state.g_is_zero, zero, zero + jnp.inf, zero, zero, zero > 0, zero > 0
        )
        self.state = select(first, fresh, state)
        dual, values = (
            stack.duals(point),
            stack.readings(point.x, model.rows * stack.units.rows, zero),
        )
        self.frame = stack.cone.frame(dual + values)
        self.dual, self.values = (stack.cone.into(self.frame, v) for v in (dual, values))
        active, self.g_is_zero = self._identify()
        self.active, self.bend = stack.cone.tangents(self.dual + self.values, active)
        self.held = jnp.where(self.active, self.values, 0)
        self.violation, slope, self.largest_dual, changed, self.size = reductions(
            [
                jnp.abs(self.held),
                jnp.abs(model.gradient),
                jnp.where(stack.is_bound, 0, jnp.abs(self.dual)),
                self.active != state.active,
                jnp.abs(point.x) / stack.units.x,
            ]
        )
        self.same_set, self.residual = changed == 0, jnp.maximum(self.violation, slope)

    def _identify(self) -> tuple[Array, Array]:
        """An inequality is active when its multiplier outweighs its slack.

        A pair keeps one side at zero, and treats the other as an inequality. If both sides were
        active, the one with the larger multiplier is kept, so that a negative multiplier releases
        its side. With both active this is the tightened problem of Izmailov and Solodov (2008).
        """
        stack, state, form, bounds = self.stack, self.state, self.stack.form, self.stack.bounds
        (y, _, z), (rows, _, beyond) = stack.parts(self.dual), stack.parts(self.values)
        # A variable that is stiff, as a trace species under its logarithm is, needs more force.
        stiffness = bounds.of(self.model.stiffness) / self.settings.gradient_size
        presses = z / jnp.maximum(1, stiffness) + beyond >= 0
        is_nearer = -2 * beyond * bounds.of(stack.units.x) < bounds.width
        at_bound = bounds.is_equation | (bounds.present & presses & is_nearer)

        eq, ineq, holds_g, holds_h = form.split(y + rows > 0)
        (*_, minus_g, minus_h), (*_, g, h) = form.split(rows), form.split(y)
        *_, had_g, had_h = form.split(stack.parts(state.active)[0])
        pins_g = split(stack.pinned, [form.n_pairs])[0]
        nearer = jnp.where(stack.is_relaxed, minus_g >= minus_h, pins_g)
        g_is_zero = jnp.where(self.first, nearer, jnp.where(had_g & had_h, g >= h, state.g_is_zero))
        sides = join([holds_g | g_is_zero, holds_h | ~g_is_zero])
        if choices := form._choices:
            pairs = Pairs(-minus_g, -minus_h, g, h)
            first = jnp.where(stack.is_relaxed, choices.choose(pairs), pins_g)
            # A vanishing constraint goes when H is pressed to zero too, and is back once it holds.
            later = jnp.where(state.g_is_zero, pairs.b <= form.tol, had_g & had_h & (h > 0))
            later = jnp.where(choices.are(g, Kind.VANISHING), later, state.g_is_zero)
            g_is_zero = choices.unless_plain(jnp.where(self.first, first, later), g_is_zero)
            is_zero, is_free = choices.roles(g_is_zero, ~g_is_zero)
            sides = is_zero | (join([holds_g, holds_h]) & ~is_free)
        return join([jnp.ones_like(eq), ineq, sides, jnp.zeros_like(pins_g), at_bound]), g_is_zero

    def request(self, give: Array) -> tuple[Any, ...]:
        """The system, its residual, and the part of the duals' step that is known."""
        stack, state, settings = self.stack, self.state, self.settings
        magnitude = jnp.maximum(1, self.largest_dual)
        # A singular value that vanishes at the solution is about as large as the error, which
        # the last step bounds. Its root separates such values from the rest.
        cutoff = jnp.minimum(jnp.sqrt(state.length), settings.cutoff * state.length)
        self.cutoff = jnp.minimum(cutoff, settings.largest_cutoff)
        # δ times the Hessian's size along the error is the square of a soft cutoff.
        curvature = jnp.where(state.curvature > 0, state.curvature, self.residual / state.length)
        self.curvature, squared = curvature, settings.squared_cutoff * self.residual / curvature
        delta = jnp.minimum(squared, settings.largest_cutoff) / curvature
        delta = jnp.where(state.stabilized & (delta > 0), delta, 0)
        delta = jnp.where(stack.is_bound, 0, jnp.where(state.recentres, self.cutoff**2, delta))
        residual = self.held
        if self.bend is not None:
            delta, residual = delta + self.bend, residual - self.bend * self.dual
        damping = settings.local_damping * jnp.minimum(1, self.residual)
        slight = settings.local_damping * jnp.minimum(1, self.violation) / magnitude
        no = jnp.zeros_like(state.recentres)
        request = Request(
            gradient=jnp.where(state.recentres, 0, self.model.gradient),
            compliance=jnp.where(self.active, delta, jnp.inf),
            give=jnp.where(self.is_sharp, self._sharpness(), 1)
            * jnp.where(stack.is_bound, give, jnp.maximum(give, slight)),
            damping=jnp.where(state.recentres, 1, damping),
            curved=~state.recentres,
            curvature=jnp.zeros_like(stack.parts(self.dual)[1]),
            descends=no,
            frame=self.frame,
        )
        # Rows that hold but cannot all hold exactly would push the multipliers for ever.
        rests = (self.violation < stack.form.tol) & (state.setbacks > settings.setbacks)
        dropped = jnp.where(self.active | state.recentres, 0, -self.dual)
        residual = jnp.where(rests, 0, residual)
        return request, *(stack.cone.out_of(self.frame, v) for v in (residual, dropped))

    def _sharpness(self) -> Array:
        """Factors of δ that hold the bounds exactly, and measure a row by its free variables.

        Where a row meets a bound in a cusp, its tiny slope along the bound is all that fixes x.
        """
        stack, model, eps = self.stack, self.model, float(jnp.finfo(self.size.dtype).eps)
        lower, upper = stack.bounds.sides(stack.parts(self.active)[2])
        free = model.jacobian.row_norms((~(lower | upper)).astype(self.size.dtype))
        norms, products, bounds = stack.parts(model.norms)
        rows = jnp.where(free > 0, jnp.maximum(free / norms, eps), 1) ** 2
        return stack.cone.levelled(join([rows, jnp.ones_like(products), eps**2 * bounds]))

    def move(self, step: Direction) -> Array:
        """The step of x. It overshoots the active bounds, so that clipping lands on them."""
        stack = self.stack
        _, _, active = stack.parts(self.active)
        lower, upper = stack.bounds.sides(active)
        return jnp.where(lower | upper, -2 * stack.bounds.net(stack.parts(self.held)[2]), step.x)

    def review(self, step: Direction, found: Assessment) -> Verdict:
        handover = self.handover
        stack, state, settings, tol = self.stack, self.state, self.settings, self.stack.form.tol
        step = Direction(
            step.x, *(stack.cone.into(self.frame, v) for v in (step.change, step.dual))
        )
        push = jnp.where(stack.is_bound, 0, step.dual)
        shrinks = jnp.where(stack.is_inequality & (self.dual > 0), -push / self.dual, 0)
        left = jnp.where(self.active, self.held + step.change, 0)
        length, largest_push, shrinkage, left, check = reductions(
            [jnp.abs(step.x), jnp.abs(push), shrinks, jnp.abs(left)], [step.dual]
        )
        solvable = jnp.isfinite(length + check + found.residual)
        moves, eps = solvable & ~state.recentres, float(jnp.finfo(tol.dtype).eps)
        tiny = length <= jnp.clip(eps ** (2 / 3), tol / 100, tol) + 10 * eps * self.size
        longer = moves & ~(length < settings.contraction * state.length)
        ends = (found.stationarity >= Stationarity.M.value) & (
            (moves & (longer | tiny)) | ~solvable
        )
        # If no step answers to the violation, the discarded singular values were real.
        is_unanswered = left > self.violation / 2 + 100 * eps * (1 + self.size)
        converged = ends & ~(state.stabilized & is_unanswered)
        setbacks = state.setbacks + longer
        # A solution that the path leads to is near, so a step that goes far has the wrong set.
        strays = moves & (length > (1 + self.size) * jnp.where(handover < jnp.inf, 0.5, 2))
        gives_up = setbacks > settings.setbacks * jnp.where(self.violation < tol, 3, 1)
        failed = ~converged & (
            ends | ~solvable | strays | gives_up | (state.count >= settings.local_steps)
        )

        # Near a solution, what is out of reach of c is half the rows' second derivative along the
        # error. Moving the multipliers that way adds curvature along it.
        unreached = self.cutoff**2 * largest_push > settings.out_of_reach * self.violation
        confirmed = state.recentres & solvable & unreached
        stride = jnp.minimum((1 + self.largest_dual) / largest_push, 0.5 / shrinkage)
        recentred = self.dual + jnp.where(confirmed, stride * push, 0)
        ratio = length / state.length
        halves = (ratio > settings.least_halving) & (ratio < settings.most_halving)
        suspects = (
            halves & self.same_set & ~state.stabilized & (settings.stabilizes > 0) & ~self.is_sharp
        )
        stepped = state.replace(
            active=self.active,
            g_is_zero=self.g_is_zero,
            length=length,
            curvature=jnp.where(state.stabilized, self.residual / length, 0),
            recentres=suspects & (self.violation > 100 * eps * self.size),
        )
        waiting = state.replace(
            length=jnp.where(confirmed, 2, 1) * state.length,
            recentres=jnp.zeros_like(moves),
            stabilized=confirmed,
        )
        # A step that shows far less curvature than δ was chosen for is computed again.
        repeats = moves & state.stabilized & ~(longer | tiny)
        repeats &= settings.misjudged * stepped.curvature < self.curvature
        waiting = select(repeats, state.replace(curvature=stepped.curvature), waiting)
        moves &= ~repeats
        new = select(moves, stepped, waiting).replace(count=state.count + 1, setbacks=setbacks)
        dual = jnp.where(moves, jnp.where(self.active, self.dual + step.dual, 0), recentred)
        dual = stack.cone.out_of(self.frame, dual)
        goes_on = ~converged & ~failed
        kind = jnp.where(state.stabilized, StepKind.PROJECTED_NEWTON.value, StepKind.NEWTON.value)
        kind = jnp.where(moves, kind, StepKind.MULTIPLIER_UPDATE.value)
        return Verdict(new, dual, converged, failed, moves & goes_on, moves | confirmed, kind)
