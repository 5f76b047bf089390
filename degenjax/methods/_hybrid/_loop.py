"""One pass of `Hybrid`: evaluate, test, factor, solve, search, and decide what comes next.

The phases differ only in what they put on the diagonal and the right-hand side. So the program has
one copy of each part, and members in unlike phases share a window.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import reductions
from degenjax._engine._method import Job
from degenjax._engine._optimality import assess
from degenjax._kkt import Constraints, Model
from degenjax._model._form import StandardForm
from degenjax._solution import Status, StepKind
from degenjax._support._loops import computed_once, if_any
from degenjax._support._pytree import select
from degenjax.methods._hybrid._barrier import Interior
from degenjax.methods._hybrid._best import keep_best
from degenjax.methods._hybrid._direction import find_direction, least_shifts
from degenjax.methods._hybrid._endings import Ending, interior_ending
from degenjax.methods._hybrid._launch import Launch, prepared
from degenjax.methods._hybrid._line_search import search
from degenjax.methods._hybrid._local import Attempt
from degenjax.methods._hybrid._restarts import remedied
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import AT_START, Phase, Run

# A bound on passes that take no step, so that every run ends.
_PASSES_PER_STEP = 30


def take_pass(form: StandardForm, settings: Settings, job: Job, known: Any, run: Run) -> Run:
    """`known` holds the derivatives that are the same at every point, and the test's `Survey`."""
    point = select(run.is_in(Phase.START), job.start, run.point)
    derivatives = form._derivatives(point.x, point.y, known[0])
    found = computed_once(assess(form, point, derivatives, known[1]), form.tol)
    run = run.replace(point=point, derivatives=derivatives, found=found)
    run = prepared(form, settings, job, run)

    model = Model(Constraints(form, run.units, run.plan.pinned), point, derivatives)
    new, ended = _step(settings, job, model, run)
    best, is_best = keep_best(settings, run, ended.converged, form.tol)
    new = remedied(settings, job, model, new.replace(best=best), ended, is_best)
    return _within_limits(job, run, new, is_best)


def _step(settings: Settings, job: Job, model: Model, run: Run) -> tuple[Run, Ending]:
    """The state after a step of the phase that each lane is in, or else why that has ended."""
    stack, tol, plan, point = model.stack, model.stack.form.tol, run.plan, run.point
    launch = Launch(settings, model, run.barrier, point)
    interior = Interior(settings, model, run.barrier)
    # A run that arrives hands over to the local phase within this same pass.
    arrives = run.is_in(Phase.INTERIOR) & interior.arrived & ~plan.restoring
    launches, is_interior, is_local = computed_once(
        (
            run.is_in(Phase.START) | run.is_in(Phase.LAUNCH),
            run.is_in(Phase.INTERIOR) & ~arrives,
            run.is_in(Phase.LOCAL) | arrives,
        ),
        tol,
    )
    keeps_start = plan.attempt == AT_START
    handover = jnp.where(keeps_start, jnp.inf, run.barrier.handover)
    attempt = Attempt(settings, model, run.local, point, handover)

    # The direction. A start that is feasible, or must be kept, is tried as a solution.
    imbalance = jnp.where(is_interior, interior.imbalance, 1)
    give, least = least_shifts(settings, model, attempt.largest_dual, imbalance)
    probes = run.is_in(Phase.START) & ((run.found.violation <= tol) | keeps_start)
    request, residual, dropped = attempt.request(give)
    request = select(launches, launch.request(probes, give), request)
    request = select(is_interior, interior.request(give), request)
    residual, dropped = (jnp.where(is_local, a, 0) for a in (residual, dropped))
    found = find_direction(
        settings, interior, request, residual, dropped, least, is_interior, run.running
    )
    step, (length,) = found.step, reductions([jnp.abs(found.step.x)])
    verdict = computed_once(attempt.review(step, run.found), tol)
    stays = probes & (launch.is_solution(step) | keeps_start)

    # Its length. Only an interior step must make progress.
    move = jnp.where(is_interior, step.x, jnp.where(is_local, attempt.move(step), launch.move()))
    is_blind = (found.shift > settings.convex) & (run.steps < settings.early_steps)
    most = jnp.where(is_blind, settings.longest_shifted, settings.longest_step)
    longest = jnp.minimum(found.reach.primal, most * (1 + interior.size) / length)
    trial = search(
        settings,
        model,
        interior.state.replace(x=point.x),
        step.replace(x=move),
        found.reach.slack,
        found.aim.mu,
        longest=jnp.where(is_interior, longest, 1),
        wanted=is_interior | (is_local & verdict.moves) | (launches & ~stays),
        judges=is_interior,
    )

    # Without constraint qualifications a minimizer may have no multiplier that makes H convex.
    is_convex = (found.definite & (found.shift <= settings.convex)) | attempt.state.stabilized
    # Nor is there a saddle at the end of a convex path, whatever the rounding of these factors.
    is_convex |= ~keeps_start & (run.barrier.shift <= settings.convex)
    ended = interior_ending(settings, run, interior, is_interior, step.x, length).replace(
        converged=is_local & verdict.converged,
        failed=is_local & (verdict.failed | (verdict.moves & ~trial.accepted)),
        doubtful=~is_convex | (keeps_start & jnp.logical_not(job.warm)),
    )
    ended = computed_once(ended, tol)

    # The next point.
    barrier = interior.stepped(found.aim.mu, step, found.reach, found.shift, trial)
    barrier = select(is_interior & ~ended.any, barrier, run.barrier)
    barrier = if_any(
        launches,
        lambda old: select(launches, launch.centred(trial.x, trial.rows, step, plan), old),
        barrier,
    )
    off_path = trial.x, trial.rows, jnp.where(stays, launch.given + step.dual, verdict.dual)
    onward = select(is_local | stays, off_path, (barrier.x, barrier.rows, barrier.dual))
    steps = ~ended.any & jnp.where(is_interior, trial.accepted, is_local & verdict.steps)
    kind = jnp.where(plan.restoring, StepKind.RESTORATION.value, StepKind.INTERIOR.value)
    return run.replace(
        phase=jnp.where(is_local | stays, Phase.LOCAL.value, Phase.INTERIOR.value),
        steps=run.steps + steps,
        kind=jnp.where(steps, jnp.where(is_local, verdict.kind, kind), run.kind),
        length=trial.length,
        point=select(ended.any, point, stack.iterate(*onward)),
        barrier=barrier,
        local=verdict.state.replace(count=jnp.where(is_local, verdict.state.count, 0)),
        plan=plan.replace(attempt=jnp.where(stays, AT_START, plan.attempt)),
    ), ended


def _within_limits(job: Job, run: Run, new: Run, is_best: Array) -> Run:
    """The result is what the last pass saw, so a run ends by going to its best point."""
    goes_on = run.running & ~run.is_in(Phase.REPORT)
    spent = (run.steps >= job.max_steps) | (run.passes > _PASSES_PER_STEP * (1.0 + job.max_steps))
    spent &= ~new.is_in(Phase.REPORT)
    ends = spent | new.is_in(Phase.REPORT)
    is_over, ends = computed_once((~goes_on | (ends & is_best), ends), run.length)
    return new.replace(
        phase=jnp.where(is_over, Phase.DONE.value, jnp.where(ends, Phase.REPORT.value, new.phase)),
        status=jnp.where(goes_on & spent, Status.MAX_STEPS.value, new.status),
        steps=jnp.where(goes_on & ~spent, new.steps, run.steps),
        passes=run.passes + 1,
        point=select(is_over, run.point, select(ends, new.best.point, new.point)),
    )
