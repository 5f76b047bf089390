"""Scales the problem, and finds the first point of an interior run."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import join, reductions
from degenjax._engine._method import Job
from degenjax._kkt import Constraints, Direction, Model, Request
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._model._units import FEW, estimate_units, hides_a_unit
from degenjax._solution import StepKind
from degenjax._support._loops import if_any
from degenjax._support._pytree import select
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import AT_START, Barrier, Phase, Plan, Run


def prepared(form: StandardForm, settings: Settings, job: Job, run: Run) -> Run:
    """The state with new units where a run begins, and with its first plan at the user's start."""
    starts, plan, barrier = run.is_in(Phase.START), run.plan, run.barrier
    begins = starts | run.is_in(Phase.LAUNCH)

    def rescaled(old: tuple[Units, Array]) -> tuple[Units, Array]:
        fits = begins & (settings.fits_units > 0) & (plan.attempt != settings.plain_start)
        # A point near the pairs' corners is full of tiny numbers, which are no sizes.
        keeps = ~(starts | plan.provisional) & (settings.keeps_units > 0)
        kept = jnp.where(keeps, old[0].x, jnp.nan) if form.n_pairs else None
        new = scaling(form, settings, run.point.x, run.derivatives, fits, kept)
        # In a restoration the objective is next to nothing.
        weight = jnp.where(plan.restoring, jnp.finfo(form.dtype).eps, 1)
        provisional = starts & hides_a_unit(run.derivatives, new) & (settings.refits > 0)
        return select(begins, (new.replace(objective=new.objective / weight), provisional), old)

    units, provisional = if_any(begins, rescaled, (run.units, plan.provisional))
    attempt = jnp.where(starts & (job.warm | (settings.nearby > 0)), AT_START, plan.attempt)
    first = first_parameters(form, settings, attempt, job.member)
    mu, tau = select(starts, first, (barrier.mu, barrier.tau))
    pinned = plan.pinned & ~starts
    if job.branch is not None:  # If it pins every pair, no τ is left to follow.
        pinned |= starts & job.branch
        tau = jnp.where(starts & (job.branch.sum(0) == form.n_pairs), settings.handover, tau)
    depth = settings.bottomless * (units.objective + jnp.abs(run.found.objective))
    return run.replace(
        phase=jnp.where(starts & job.warm, Phase.LOCAL.value, run.phase),
        kind=jnp.where(starts, StepKind.START.value, run.kind),
        units=units,
        barrier=barrier.replace(mu=mu, tau=tau),
        plan=plan.replace(
            attempt=attempt,
            provisional=provisional,
            pinned=pinned,
            bottom=jnp.where(starts, -depth, plan.bottom),
        ),
    )


def first_parameters(
    form: StandardForm, settings: Settings, attempt: Array, member: Any
) -> tuple[Array, Array]:
    """μ and τ of a start. A loose first problem finds better minima, but erases the start."""
    loose = jnp.clip(settings.tau_per_pair * form.n_pairs, settings.least_tau, settings.most_tau)
    loose = settings.looseness * jnp.where(settings.relaxation > 0, settings.relaxation, loose)
    style = attempt % 3
    if member is not None:
        style = (attempt + 2 * (member % settings.cautious_every == 1)) % 3
    is_cautious = (style == 2) | (attempt < 0)
    tau = jnp.where(is_cautious, settings.warm_mu, jnp.where(style == 1, loose / 30, loose))
    return jnp.where(is_cautious, settings.warm_mu, settings.mu_init), tau * (form.n_pairs > 0)


def scaling(
    form: StandardForm,
    settings: Settings,
    x: Array,
    local: Linearization,
    fits: Array,
    kept: Array | None = None,
) -> Units:
    """Units of the variables, and the sizes of the rows' and the objective's gradients in them.

    Curvature counts too, since a gradient may be small only because of where the start is.
    """
    typical = estimate_units(form, x, local, fits, kept)
    slopes = typical.x * jnp.where(jnp.isfinite(local.gradient), jnp.abs(local.gradient), 0)
    bends = typical.x * (abs(local.hessian.finite()) @ typical.x)
    norms = form._levelled(local.jacobian.finite().row_norms(typical.x))
    rows = jnp.where(norms > 0, jnp.maximum(norms, settings.least_row * typical.rows), typical.rows)
    steepest, total = reductions([jnp.maximum(slopes, bends)], [slopes])
    # Multipliers bear the sum of many small slopes, as the links of a chain do.
    slope = jnp.maximum(jnp.maximum(steepest, total / FEW), settings.least_row * typical.objective)
    return Units(
        typical.x, form._levelled(rows), jnp.where(steepest > 0, slope / settings.gradient_size, 1)
    )


class Launch:
    """A pass that moves x inside its bounds, and estimates the multipliers by least squares.

    Each slack and its dual get the product μ. Those of a warm start are pushed only just inside.
    """

    def __init__(self, settings: Settings, model: Model, state: Barrier, point: Iterate) -> None:
        self.settings, self.model, self.state, self.stack = settings, model, state, model.stack
        stack, tol = model.stack, model.stack.form.tol
        self.values = stack.values(point.x, model.rows * stack.units.rows, 0 * tol)
        self.given = stack.duals(point)
        self.touching = ~stack.is_inequality | (~stack.is_product & (self.values >= -tol))
        self.touching = stack.cone.unless_conic(self.touching, False)

    def request(self, holds_touching: Array, give: Array) -> Request:
        """The forces that best balance the gradient, of the equations or of all that touches x."""
        held = jnp.where(holds_touching, self.touching, ~self.stack.is_inequality)
        held = self.stack.unless_loose(held, False)
        one, no = jnp.ones_like(self.state.mu), jnp.zeros_like(holds_touching)
        compliance = jnp.where(held, 0, jnp.inf).astype(one.dtype)
        products = self.stack.parts(self.given)[1]
        frame = self.stack.cone.frame(self.given)  # Any will do.
        return Request(self.model.gradient, compliance, give, one, no, products, no, frame)

    def is_solution(self, fit: Direction) -> Array:
        """Whether multipliers of the right signs balance the gradient."""
        stack = self.stack
        is_signed = stack.is_inequality & ~stack.is_side
        error = reductions([jnp.abs(fit.x), jnp.where(is_signed, -self.given - fit.dual, 0)])
        return jnp.maximum(*error) <= jnp.sqrt(stack.form.tol)

    def _margins(self, push: Array) -> Array:
        state = self.state
        margin = push * jnp.sqrt(state.mu / self.settings.mu_init)
        return jnp.minimum(margin, state.mu / jnp.maximum(self.given, 0))

    def move(self) -> Array:
        """The step to the nearest point that is well inside the bounds."""
        stack, bounds = self.stack, self.stack.bounds
        sizes = bounds.of(stack.units.x)
        margin = stack.parts(self._margins(self.settings.bound_push))[2]
        room = jnp.minimum(
            margin * jnp.maximum(1, jnp.abs(bounds.limit) / sizes),
            jnp.minimum(margin, 0.25) * bounds.width / sizes,
        )
        return -bounds.net(jnp.maximum(room + stack.parts(self.values)[2], 0))

    def centred(self, x: Array, rows: Array, estimate: Direction, plan: Plan) -> Barrier:
        """The first state at `x`, to which `move` has led."""
        stack, settings, state = self.stack, self.settings, self.state
        excess = stack.cone.excess(self.values)
        violation, size = reductions(
            [jnp.where(stack.is_product, 0, excess), jnp.abs(x) / stack.units.x]
        )
        # Far from the feasible set, small slacks would block the long steps that are needed.
        distance = jnp.where(state.mu < settings.mu_init, 1, jnp.maximum(1, violation))
        has_barrier = stack.is_inequality.any(axis=0)
        mu, tau = has_barrier * distance * state.mu, distance * state.tau
        if stack.form._cones:
            mu *= jnp.where(state.mu < settings.mu_init, 1, settings.conic_mu)
        values, tiny = stack.values(x, rows, tau), jnp.finfo(x.dtype).eps ** 2
        margin = distance * self._margins(settings.slack_push)
        slack = stack.cone.inside(-values, jnp.where(stack.is_bound, tiny, margin))
        slack = jnp.where(stack.is_inequality, slack, 0)

        fitted = self.given + estimate.dual
        largest, total = reductions(
            [jnp.where(stack.is_inequality, 0, jnp.abs(fitted))], [jnp.abs(values + slack)]
        )
        fitted = jnp.where((largest <= settings.largest_estimate) & ~plan.restoring, fitted, 0)
        # A negative multiplier of a side is the force of its product.
        (g, h), (room_g, room_h) = (stack.sides(stack.parts(a)[0]) for a in (self.given, slack))
        forces = jnp.maximum(-g / jnp.maximum(room_h, tiny), -h / jnp.maximum(room_g, tiny))
        own, _, bounds = stack.parts(self.given)
        if choices := stack.form._choices:
            forces = choices.unless_plain(stack.normal_forces(rows / stack.units.rows, own), forces)
        positive = stack.cone.near_path(join([own, jnp.minimum(forces, 1 / mu), bounds]), slack, mu)
        zero = jnp.zeros_like(mu)
        return Barrier(
            x=x,
            rows=rows,
            slack=slack,
            dual=jnp.where(stack.is_inequality, positive, stack.unless_loose(fitted)),
            mu=mu,
            tau=tau,
            handover=jnp.where(plan.restoring, 0, jnp.maximum(settings.handover, _coarsest(stack))),
            softness=jnp.where(
                plan.restoring,
                jnp.maximum(violation, stack.form.tol) / settings.restoring_force,
                0,
            ),
            centre=x,
            radius=settings.radius * (distance + size),
            shift=zero,
            funnel=settings.funnel * jnp.maximum(1, total),
            level=zero + jnp.inf,
            idle=zero,
            age=zero,
            cautious=zero > 0,
            has_failed=plan.attempt > 0,
        )


def _coarsest(stack: Constraints) -> float:
    """A low precision cannot follow the path as far."""
    return float(jnp.finfo(stack.form.dtype).eps) ** 0.43
