"""What comes next when a phase ends. Every remedy is new data for the same loop."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join, reductions
from degenjax._engine._method import Job
from degenjax._kkt import Model
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._units import scatter
from degenjax._reformulations import Pairs
from degenjax._solution import Stationarity, Status, StepKind
from degenjax._support._loops import computed_once, if_any
from degenjax._support._pytree import select
from degenjax.methods._hybrid._endings import Ending
from degenjax.methods._hybrid._launch import first_parameters
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import AT_START, NEAR_START, Grade, Phase, Run


class Remedy(NamedTuple):
    """The first of these that fits is applied, and if none does, the run is over.

    Attributes:
        tighten: The local phase has failed, so follow the path further.
        resume: Go on from here, with new units.
        branch: Pin one side of each pair at zero. At a solution that is not S-stationary, this
            releases the sides that may descend.
        escape: Start beside a saddle. Also do so once where no branch has led to an S-stationary
            point, since the relaxed problem holds all branches.
        revisit: The path has ended above the lowest feasible point, or at no solution. Start
            there, with new units.
        restore: Minimize the squared violation.
        restart: Start again.
    """

    tighten: Array
    resume: Array
    branch: Array
    escape: Array
    revisit: Array
    restore: Array
    restart: Array


def choose(
    form: StandardForm, settings: Settings, run: Run, ended: Ending, gained: Array
) -> Remedy:
    """`gained` tells whether the local phase has converged to a new best point."""
    plan, best, barrier, tol = run.plan, run.best, run.barrier, form.tol
    solved, explores = best.grade > Grade.FAILS.value, settings.nearby == 0
    on_path = plan.attempt > AT_START
    size = run.units.objective + jnp.abs(best.objective)
    is_outdone = best.lowest < jnp.where(solved, best.objective - 10 * jnp.sqrt(tol) * size, np.inf)
    may_descend = gained & (best.stationarity < Stationarity.S.value)
    # Where multipliers are not unique, they may have named a branch that does not descend.
    is_suspect = solved & (best.stationarity < Stationarity.S.value) & (plan.escapes == 0)
    is_near = on_path & ~solved & ~plan.restoring & (plan.branches == 0)
    is_near &= barrier.tau <= settings.tightening * settings.handover
    # With affine rows and no pairs, one dead end proves that there is no feasible point.
    is_proven = (plan.dead_ends > 0) & (form._structure.constant[0] and not form.n_pairs)
    is_hopeless = (
        (run.steps == 0) & ~(best.violation < jnp.inf) & ~jnp.isfinite(run.found.objective)
    )
    # Far out, slopes underflow to zero and would pass any test.
    (farthest,) = reductions([jnp.abs(barrier.x)])
    has_escaped = farthest > float(jnp.finfo(form.dtype).max) ** 0.2 * 1e6
    # INFEASIBLE is a stronger claim than STALLED, so it needs more starts.
    most = jnp.where(explores, settings.restarts * (1 + (plan.dead_ends > 1)), NEAR_START)
    conditions = (
        ended.failed & on_path & (barrier.handover > least_handover(form)),
        ended.moved_on,
        (may_descend | is_near) & (plan.branches < settings.branches) & (form.n_pairs > 0),
        ((gained & ended.doubtful) | is_suspect) & explores & (plan.escapes < settings.escapes),
        (solved | (ended.failed & on_path))
        & is_outdone
        & explores
        & (plan.revisits < settings.revisits),
        ~solved
        & on_path
        & ~plan.restoring
        & (plan.restorations < settings.restorations)
        & (ended.ray | (run.found.violation > tol))
        & (run.found.residual < jnp.inf),
        (best.grade < jnp.where(on_path, Grade.PASSES.value, Grade.CONVERGED.value))
        & (plan.attempt < most)
        & ~is_proven
        & ~(is_hopeless & on_path),
    )
    chosen, none_yet = [], ended.any & ~is_unbounded(form, run) & ~has_escaped
    for condition in conditions:
        chosen.append(none_yet & condition)
        none_yet = none_yet & ~condition
    return Remedy(*chosen)


def least_handover(form: StandardForm) -> Array:
    """A slack and its force may both be about √μ, and one of them must fall to `tol`."""
    return jnp.maximum(form.tol**2, 10 * jnp.finfo(form.dtype).eps)


def is_unbounded(form: StandardForm, run: Run) -> Array:
    return run.plan.has_ray & (run.best.violation <= form.tol)


def remedied(
    settings: Settings, job: Job, model: Model, run: Run, ended: Ending, is_best: Array
) -> Run:
    """The state after the `Remedy` that fits, in the lanes whose phase has `ended`."""
    form, barrier = model.stack.form, run.barrier
    plan = run.plan.replace(
        dead_ends=run.plan.dead_ends + ended.dead_end, has_ray=run.plan.has_ray | ended.ray
    )
    run = run.replace(plan=plan)
    remedy = computed_once(choose(form, settings, run, ended, ended.converged & is_best), form.tol)
    launches = remedy.resume | remedy.branch | remedy.escape | remedy.revisit
    launches |= remedy.restore | remedy.restart

    # A cold start that was no solution after all needs no run that keeps it.
    skips = (plan.attempt == AT_START) & jnp.logical_not(job.warm) & (settings.nearby == 0)
    attempt = plan.attempt + remedy.restart * jnp.where(skips, 2, 1)
    point, pinned = if_any(
        launches | remedy.tighten,
        lambda old: select(
            launches | remedy.tighten,
            _next_start(settings, job, model, run, ended, remedy, attempt),
            old,
        ),
        (run.point, plan.pinned),
    )

    mu, tau = first_parameters(form, settings, attempt, job.member)
    stays = remedy.branch | remedy.escape | remedy.revisit
    # A run that was stuck goes back only a little, and keeps the sides that its pairs have chosen.
    back = jnp.minimum(jnp.where(remedy.restore, settings.tau_down, 1) * barrier.tau, tau)
    tau = jnp.where(stays, jnp.minimum(settings.warm_mu, tau), jnp.where(remedy.restart, tau, back))
    tau = jnp.where(remedy.branch, jnp.minimum(tau, settings.handover), tau)
    mu = jnp.where(stays, settings.warm_mu, jnp.where(remedy.restore, settings.mu_init, mu))
    tighter = jnp.maximum(barrier.handover / settings.tightening, least_handover(form))
    barrier = barrier.replace(
        mu=jnp.where(launches, mu, barrier.mu),
        tau=jnp.where(launches, tau, barrier.tau),
        age=0 * barrier.age,
        handover=jnp.where(remedy.tighten, tighter, barrier.handover),
        has_failed=barrier.has_failed | remedy.tighten,
    )
    is_elsewhere = remedy.restart | remedy.revisit | (remedy.resume & ~plan.restoring)
    plan = plan.replace(
        attempt=attempt,
        provisional=jnp.where(launches, is_elsewhere, plan.provisional),
        restoring=jnp.where(launches, remedy.restore, plan.restoring),
        restorations=jnp.where(remedy.restart, 0, plan.restorations + remedy.restore),
        branches=jnp.where(remedy.restart, 0, plan.branches + remedy.branch),
        escapes=plan.escapes + remedy.escape,
        revisits=plan.revisits + remedy.revisit,
    )
    phase = jnp.where(remedy.tighten, Phase.INTERIOR.value, Phase.REPORT.value)
    shows = remedy.escape | remedy.revisit | (remedy.restart & (attempt > 0))
    kind = jnp.where(remedy.escape, StepKind.NEGATIVE_CURVATURE.value, StepKind.RESTART.value)
    new = run.replace(
        phase=jnp.where(launches, Phase.LAUNCH.value, phase),
        status=_status(form, run),
        steps=run.steps + shows,
        kind=jnp.where(shows, kind, run.kind),
        barrier=barrier,
        plan=plan,
    )
    new = select(ended.any, new, run)
    return new.replace(point=point, plan=new.plan.replace(pinned=pinned))


def _next_start(
    settings: Settings,
    job: Job,
    model: Model,
    run: Run,
    ended: Ending,
    remedy: Remedy,
    attempt: Array,
) -> tuple[Iterate, Array]:
    """The point at which this `attempt` goes on, and the sides that it pins."""
    form, barrier, plan = model.stack.form, run.barrier, run.plan
    on_path = model.stack.iterate(barrier.x, barrier.rows, barrier.dual)
    point = select(
        remedy.tighten | ~(ended.converged | (plan.attempt == AT_START)), on_path, run.point
    )
    # Large units may be those of a run that has gone astray, so they do not count here.
    sizes, noise = jnp.minimum(run.units.x, 1), scatter(form, attempt + plan.escapes)
    # From the same start, another style would most likely meet the same dead end.
    roams = (attempt > 0) & ((attempt % 2 == 1) & (attempt > 2) | (plan.dead_ends > 1))
    jitter = jnp.where((attempt > 2) | ~(run.found.residual < jnp.inf), settings.jitter / 100, 0)
    fresh = jnp.where(roams, 0, job.start.x) + jnp.where(roams, 1, jitter) * noise * (
        sizes + jnp.abs(job.start.x)
    )
    x = jnp.where(remedy.escape, run.best.point.x + settings.jitter * noise * run.units.x, point.x)
    x = jnp.where(remedy.revisit, run.best.lowest_x, x)
    x = jnp.where(remedy.restart | (remedy.restore & ended.ray), fresh, x)
    keeps_start = remedy.restart & (attempt == NEAR_START)
    bare = Iterate(form.clip(x), *(0 * jnp.nan_to_num(a) for a in (point.y, point.x, point.x)))
    pinned = remedy.branch & _branch(model, run, point, ended.converged)
    return (
        select(remedy.tighten | remedy.branch, point, select(keeps_start, job.start, bare)),
        jnp.where(remedy.tighten | remedy.resume, plan.pinned, pinned),
    )


def _branch(model: Model, run: Run, point: Iterate, solved: Array) -> Array:
    """The smaller side of each pair. If both are zero, that with the larger multiplier."""
    form, units = model.stack.form, run.units
    *_, minus_g, minus_h = form.split(jnp.where(solved, model.rows, run.barrier.rows / units.rows))
    *_, g, h = form.split(point.y * units.rows)
    biactive = solved & (jnp.minimum(minus_g, minus_h) >= -100 * form.tol)
    g_is_zero = jnp.where(biactive, g >= h, minus_g >= minus_h)
    if choices := form._choices:
        forces = (force / units.objective for force in (g, h))
        released = choices.released(Pairs(-minus_g, -minus_h, *forces), 100 * form.tol)
        g_is_zero = choices.unless_plain(released, g_is_zero)
    return join([g_is_zero, ~g_is_zero])


def _status(form: StandardForm, run: Run) -> Array:
    """That of a run that stops now, unless its best point passes the final test."""
    plan, best = run.plan, run.best
    status = jnp.where(best.violation < np.inf, Status.STALLED.value, Status.NOT_FINITE.value)
    # One dead end among runs that merely gave up shows little.
    infeasible = (2 * plan.dead_ends > jnp.maximum(plan.attempt, 0)) & (best.violation > form.tol)
    infeasible |= (plan.dead_ends > 0) & (form._structure.constant[0] and not form.n_pairs)
    status = jnp.where(infeasible & (best.violation > form.tol), Status.INFEASIBLE.value, status)
    return jnp.where(is_unbounded(form, run), Status.UNBOUNDED.value, status)
