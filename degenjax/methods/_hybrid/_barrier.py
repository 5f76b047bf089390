"""The primal-dual interior-point method of the global phase.

With the constraints q, their slacks s and their duals w, it takes Newton steps on

    ∇L = 0,    q + s = softness · w,    s w = μ.

The softness is zero but in a restoration. μ comes from the predictor of Mehrotra (1992), as
Nocedal, Wächter and Waltz (2009) carry it over to nonlinear programs.
"""

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import reductions
from degenjax._kkt import Direction, Model, Request
from degenjax._support._pytree import Record, select
from degenjax.methods._hybrid._line_search import Trial, proximal, softness
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Barrier


class Aim(Record):
    """μ, and the product that a step seeks for each slack and its dual."""

    mu: Array
    products: Array


class Reach(Record):
    """The change of the slacks, and the shares of a step that keep them and the duals positive."""

    slack: Array
    primal: Array
    dual: Array


def next_mu(gap: Array, predicted: Array, least: Array) -> Array:
    """Mehrotra's rule: the farther a step to μ = 0 gets, the less centring is needed."""
    return jnp.maximum(gap * jnp.minimum(predicted / gap, 1) ** 3, least)


def _flatness(slope: Array, unit: Array) -> Array:
    """The factor by which a function has become flatter than its `unit`, on its way down to one.

    A constant would get the same unit again.
    """
    return jnp.where(slope > 0, jnp.minimum(1 / slope, unit), 0)


class Interior:
    """One pass of an interior run.

    Attributes:
        state: The given one, with the τ of this step.
        error: That in the optimality conditions of the relaxed problem.
        violation: That of the constraints, without their slacks.
        stake: The size of the objective at this τ, by which the error and the least μ are measured.
        pace: Below one, it tightens each stage and slows τ. With more pairs the barrier adds more
            to the objective, and more of them change sides at each fall.
        imbalance: The error in the gradient over that in the constraints.
        pressure: The multipliers times the violation.
        has_shrunk: Whether a function that was steep at the launch needs a smaller unit.
        arrived: Whether the local phase should take over.
    """

    def __init__(self, settings: Settings, model: Model, state: Barrier) -> None:
        self.settings, self.model, self.stack = settings, model, model.stack
        stack, slack, dual = model.stack, state.slack, state.dual
        values = stack.values(state.x, state.rows, state.tau)
        self.cone, self.scaling = stack.cone, stack.cone.scaling(slack, dual)
        self.softness = softness(settings, state, stack)
        (
            flattest,
            slopes,
            self.infeasibility,
            self.violation,
            self.size,
            *sums,
        ) = reductions(
            [
                _flatness(stack.parts(model.norms)[0], stack.units.rows),
                jnp.abs(model.gradient + proximal(state, stack)[1]),
                jnp.abs(values + slack - self.softness * dual),
                self.cone.excess(values),
                jnp.abs(state.x) / stack.units.x,
            ],
            [
                slack * dual,
                self.cone.counted,
                jnp.abs(dual),
                stack.parts(dual)[1],
                values * dual,
                model.gradient,
            ],
        )
        products, count, duals, on_pairs, self.pressure, check = sums
        self.is_finite = jnp.isfinite(check + self.pressure + model.objective)
        self.count = jnp.maximum(count, 1)
        self.gap = products / self.count
        self.is_relaxing = (state.tau > 2 * state.handover) & (state.softness == 0)
        self.stake = self._stake(on_pairs)
        self.pace = jnp.minimum(1, settings.many_pairs / n) if (n := stack.form.n_pairs) else 1
        # As in IPOPT, large multipliers excuse errors in proportion.
        excuse = jnp.maximum(self.stake, duals / (settings.ordinary_dual * max(len(dual), 1)))
        eps = float(jnp.finfo(slopes.dtype).eps)
        off_path, self.noise = jnp.maximum(slopes / excuse, self.infeasibility), eps**settings.noise
        # Rounding errors must not hold μ up, since the final test may need it far below them.
        self.off_path = jnp.where(off_path < self.noise, 0, off_path)
        self.error = jnp.maximum(self.off_path, self.gap / self.stake)
        self.imbalance = (slopes + eps) / (self.infeasibility + eps)
        flattest = jnp.maximum(
            flattest, _flatness(model.magnitude / settings.gradient_size, stack.units.objective)
        )
        self.has_shrunk = (flattest > settings.shrunk) & (state.age > 1) & (state.softness == 0)
        self.state = self._next_stage(state)
        self.values = values + jnp.where(stack.is_product, state.tau - self.state.tau, 0)
        # The local phase needs no line search, so it takes over sooner where one has failed.
        handover = state.handover * jnp.where(state.cautious, settings.tightening, 1)
        tolerance = jnp.maximum(handover, self._stage(state) * self._leniency(state))
        self.arrived = (
            (self.error <= tolerance) & (state.tau <= 2 * state.handover) & ~self.has_shrunk
        )

    def _stake(self, on_pairs: Array) -> Array | int:
        """The duals of the products are what the objective pays for a lower τ.

        Where they are small, the barrier would choose the pairs' sides, and not the objective.
        Where they are large, the same μ would leave the products no slack to move in.
        """
        settings, count = self.settings, self.stack.form.n_pairs
        if not count:
            return 1
        stake = jnp.clip(
            settings.stake * on_pairs / count, settings.least_stake, settings.most_stake
        )
        return jnp.where(self.is_relaxing, stake, 1)

    def _leniency(self, state: Barrier) -> Array:
        """A relaxed problem is of no interest in itself, so its tolerance grows with its age."""
        most = jnp.where(state.tau > 0, 1 / jnp.sqrt(state.tau), 1)
        return jnp.clip(1 + (state.age / self.settings.tiring) ** 3, 1, jnp.maximum(most, 1))

    def _stage(self, state: Barrier) -> Array:
        """The error at which the problem of this τ counts as solved."""
        return jnp.minimum(self.settings.stage * self.pace * state.tau, self.settings.largest_stage)

    def _next_stage(self, state: Barrier) -> Barrier:
        """τ falls once its problem is solved. Halving the error is progress too."""
        settings, error = self.settings, self.error
        tolerance = self._stage(state) * self._leniency(state)
        # A restoration has no objective, by which the pairs should choose their sides.
        tolerance = jnp.where(state.softness > 0, settings.restoring_stage * tolerance, tolerance)
        falls = (error <= tolerance) & (state.tau > state.handover)
        # Pairs are choosing their sides while a stage takes long, and must not be rushed.
        factor = self.pace * settings.tau_down / (1 + (state.age / settings.tiring) ** 2)
        tau = jnp.maximum(state.tau / jnp.maximum(factor, settings.least_tau_down), state.handover)
        gains = self.error < state.level / 2
        return state.replace(
            tau=jnp.where(falls, tau, state.tau),
            level=jnp.where(falls, jnp.inf, jnp.where(gains, self.error, state.level)),
            age=jnp.where(falls, 0, state.age + 1),
            idle=jnp.where(falls | gains, 0, state.idle),
            centre=jnp.where(falls | gains, state.x, state.centre),
            funnel=jnp.where(falls, jnp.maximum(state.funnel, settings.funnel), state.funnel),
        )

    def request(self, give: Array) -> Request:
        stack, state = self.stack, self.state
        compliance = self.scaling.compliance + self.softness
        damping, pull = proximal(state, stack)
        yes = jnp.ones_like(state.cautious)
        return Request(
            gradient=self.model.gradient + pull,
            compliance=stack.unless_loose(compliance, jnp.inf),
            give=jnp.where(stack.is_bound & stack.is_inequality, 0, give),
            damping=damping,
            curved=yes,
            curvature=stack.parts(state.dual)[1],
            descends=yes,
            frame=self.scaling.frame,
        )

    def first_aim(self) -> Aim:
        """The predictor aims at zero. A monotone μ falls once its problem is solved."""
        state, settings = self.state, self.settings
        lower = state.mu / settings.mu_down
        is_solved = self.error * self.stake <= settings.solved * state.mu
        mu = jnp.where(is_solved, jnp.maximum(lower, self._least_mu()), state.mu)
        return Aim(mu, self.cone.centre(jnp.where(self._predicts(), 0, mu), state.slack))

    def _predicts(self) -> Array:
        return (self.settings.adaptive > 0) & ~self.state.cautious

    def _least_mu(self) -> Array:
        state, settings = self.state, self.settings
        staged = settings.mu_by_stage * self._stage(state) * self.stake * (state.softness == 0)
        least = settings.mu_by_error * self.off_path * jnp.minimum(1, self.stake)
        least = jnp.minimum(state.mu, jnp.maximum(least, state.handover / settings.tightening))
        most = state.mu * jnp.where(self.is_relaxing, settings.mu_up, 1)
        return jnp.maximum(least, jnp.minimum(staged, most))

    def residual(self, aim: Aim) -> Array:
        return self.values + self.scaling.target(aim.products) - self.softness * self.state.dual

    def reach(self, aim: Aim, step: Direction) -> Reach:
        state, d_slack = self.state, self.scaling.slack_step(aim.products, step.dual)
        primal, dual = reductions(
            [self.cone.shrinkage(state.slack, d_slack), self.cone.shrinkage(state.dual, step.dual)]
        )
        most = 1 - 1e3 * jnp.finfo(primal.dtype).eps
        fraction = jnp.clip(1 - aim.mu, self.settings.to_boundary, most)
        fraction = self.settings.conic_boundary if self.stack.form._cones else fraction
        return Reach(d_slack, *(fraction / jnp.maximum(a, fraction) for a in (primal, dual)))

    def corrected(self, aim: Aim, predictor: Direction, reach: Reach) -> Aim:
        """The aim of the corrector, which allows for the products of the predictor's changes."""
        state = self.state
        d_slack, d_dual = reach.primal * reach.slack, reach.dual * predictor.dual
        (predicted,) = reductions(sums=[(state.slack + d_slack) * (state.dual + d_dual)])
        mu = next_mu(self.gap, predicted / self.count, self._least_mu())
        # Once the problem of the last μ is solved, μ falls whatever the predictor says.
        mu = jnp.where(self.gap > 0, jnp.where(aim.mu < state.mu, jnp.minimum(mu, aim.mu), mu), 0)
        # The real step is shorter than the predictor by as much as it centres.
        share = self.settings.corrects * jnp.where(mu < self.gap, 1 - mu / self.gap, 0) ** 2
        # A term that gave back a whole product would hold the iterates off the path for good.
        term = self.scaling.correction(share, d_slack, d_dual, self.settings.largest_correction)
        new = Aim(mu, self.cone.centre(mu, term) + term)
        return select(self._predicts(), new, aim)

    def stepped(
        self, mu: Array, step: Direction, reach: Reach, shift: Array, trial: Trial
    ) -> Barrier:
        """Multipliers of inequalities take their own step, but with many pairs none beyond x's.

        Some pair then blocks most steps. The duals of the products are entries of the Hessian, so
        if they ran ahead they would call for a shift, which would shorten the next step too.
        """
        state, settings, share = self.state, self.settings, reach.dual
        if self.stack.form.n_pairs:
            waits = (self.pace < 1) & (settings.duals_wait > 0)
            share = jnp.where(waits, jnp.minimum(share, trial.length), share)
        positive = state.dual + share * step.dual
        # With stale duals the Hessian would lack the very curvature that has cut this step short.
        free = state.dual + jnp.maximum(trial.length, share) * step.dual
        # Full steps at feasible points may go on for ever, unless rounding is all that they mend.
        tires = (self.violation > state.handover) | (state.handover < self.noise)
        effort = jnp.minimum(jnp.log10(trial.length) ** 2, 9) + tires
        moved = state.replace(
            x=trial.x,
            rows=trial.rows,
            slack=trial.slack,
            dual=jnp.where(self.stack.is_inequality, positive, free),
            mu=mu,
            shift=shift + trial.shift,
            funnel=trial.funnel,
            idle=state.idle + effort,
            cautious=jnp.zeros_like(state.cautious),
        )
        # After a failed search come a step without the predictor, and then ever shorter ones.
        stays = state.replace(
            shift=jnp.where(state.cautious, jnp.maximum(settings.shift_up**2 * shift, 1), shift),
            idle=state.idle + settings.patience / settings.failed_searches,
            cautious=jnp.ones_like(state.cautious),
        )
        return select(trial.accepted, moved, stays)
