"""One pass of `Hybrid`, which evaluates the derivatives once and factors once.

The phases differ only in what they put on the diagonal and the right-hand side. So the program has
one copy of each, and members in unlike phases share a window.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import Matrix, reductions
from degenjax._engine._optimality import Assessment, assess
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._solution import Stationarity, Status, StepKind
from degenjax._support._loops import if_any
from degenjax._support._pytree import cast_like, select
from degenjax.methods._hybrid._bounds import bound_places
from degenjax.methods._hybrid._constraints import Constraints
from degenjax.methods._hybrid._interior import GAUSS_NEWTON_UNTIL, ORDINARY_DUAL, Barrier
from degenjax.methods._hybrid._launch import Settings, launch
from degenjax.methods._hybrid._local import Attempt
from degenjax.methods._hybrid._state import (
    Answer,
    Ending,
    Interior,
    Local,
    Phase,
    Plan,
    Run,
    Scaling,
    Tactic,
)
from degenjax.methods._hybrid._strategy import decide, is_done, is_outdone, may_finish

# A bound on retries, so that a run ends even if it never takes a step.
_PASSES_PER_STEP = 30
_RESERVED_STEPS = 100
_TRUSTED_STEP = 0.5
_TIE = 100  # objectives this many tolerances apart, relatively, are equal


class Products(NamedTuple):
    """∇f + Jᵀy, |H| s and |J| s, with s the larger of |x| and its unit."""

    lagrangian: Array
    stiffness: Array
    terms: Array

    @classmethod
    def at(cls, iterate: Iterate, local: Linearization, units: Units) -> "Products":
        size = jnp.maximum(jnp.abs(iterate.x), units.x)
        sizes = abs(local.hessian) @ size, abs(local.jacobian) @ size
        lagrangian = local.gradient + iterate.y @ local.jacobian
        return cls(lagrangian, *(jnp.where(size < jnp.inf, size, 0) for size in sizes))


def blank_run(form: StandardForm) -> Run:
    """A state with the right shapes, whose lanes are all `DONE`."""
    lanes, structure = jnp.shape(form.tol), form._structure
    sizes = form.n, form.m, form.n_pairs, form.m + form.n_pairs + bound_places(form)[0].size
    x, rows, pairs, stack, *entries = (
        jnp.zeros((size, *lanes), form.dtype)
        for size in (*sizes, structure.jacobian.size, structure.hessian.size)
    )
    zero, count, no = (jnp.zeros(lanes, dtype) for dtype in (form.dtype, jnp.int32, bool))

    def blank(kind: Any, flags: str = "", counts: str = "", **arrays: Any) -> Any:
        given = dict.fromkeys(flags.split(), no) | dict.fromkeys(counts.split(), count) | arrays
        return kind(
            **{field.name: given.get(field.name, zero) for field in dataclasses.fields(kind)}
        )

    units, g_is_zero = Units(x, rows, zero), pairs > 0
    matrices = map(Matrix, entries, (structure.jacobian, structure.hessian))
    found = blank(Assessment, counts="stationarity")
    return blank(
        Run,
        counts="phase status steps passes kind",
        scaling=Scaling(units, zero, rows),
        interior=blank(
            Interior,
            "corrected indefinite wary",
            "ending",
            x=x,
            rows=rows,
            slack=stack,
            dual=stack,
            centre=x,
            correction=stack,
        ),
        local=blank(
            Local,
            "stabilizes passed convex improved gained",
            "tactic steps",
            x=x,
            dual=stack,
            active=stack > 0,
            g_is_zero=g_is_zero,
        ),
        plan=blank(
            Plan,
            "restoring on_branch rescales outgrown provisional gained finishing keeps_ties",
            "restorations branches restarts dead_ends",
            g_is_zero=g_is_zero,
        ),
        answer=Answer(
            Iterate(x, rows, x, x), Linearization(zero, x, rows, *matrices, x), units, found, zero
        ),
    )


def admit(run: Run, lanes: Array) -> Run:
    """Only the numbers and flags are cleared. The first pass overwrites every vector."""

    def cleared(tree: Any) -> Any:
        return jax.tree.map(lambda a: jnp.zeros_like(a) if a.shape == lanes.shape else a, tree)

    found = run.answer.found.replace(residual=jnp.inf, violation=jnp.inf, stationarity=0)
    new = cleared(run.replace(scaling=None, interior=None, local=None, answer=None)).replace(
        phase=Phase.START.value,
        kind=StepKind.START.value,
        scaling=run.scaling,
        plan=cleared(run.plan).replace(rescales=True, lowest=jnp.inf),
        interior=run.interior,
        local=run.local,
        answer=run.answer.replace(found=found, error=jnp.inf),
    )
    return cast_like(select(lanes, new, run), run)


def current(form: StandardForm, run: Run, rows: Array) -> tuple[Constraints, Array, Iterate]:
    """The constraints, their folded duals, and the point of the next pass. `rows` are its own."""
    stack = Constraints(form, run.scaling, run.plan)
    at_start = run.interior.ending == Ending.NOT_BEGUN.value
    is_local = (run.phase == Phase.LOCAL.value) & (run.local.steps > 0)
    is_local |= at_start & (run.phase != Phase.LAUNCH.value)
    dual = jnp.where(is_local, run.local.dual, stack.folded(rows, run.interior.dual))
    return stack, dual, stack.iterate(jnp.where(is_local, run.local.x, run.interior.x), dual)


def take_pass(
    form: StandardForm, settings: Settings, start: Iterate, max_steps: Any, known: Any, run: Run
) -> Run:
    """`start` lies within the bounds, and `known` are the constant derivatives."""
    starts, launches = (run.phase == phase.value for phase in (Phase.START, Phase.LAUNCH))
    *_, point = current(form, run, run.interior.rows)
    x, y = select(starts, (start.x, start.y), (point.x, _bending(run, point.y)))
    local = form._derivatives(x, y, known)
    answer, run = run.answer, run.replace(answer=None)
    run = if_any(
        starts | launches, lambda run: launch(form, settings, run, start.replace(x=x), local), run
    )

    form = form.replace(estimated=run.scaling.units)
    run, answer = _step(form, settings, max_steps, run, answer, local)
    decides = run.phase == Phase.DECIDE.value
    run = if_any(decides, lambda run: decide(form, settings, run, answer, start.x), run)
    return run.replace(answer=answer)


def _bending(run: Run, y: Array) -> Array:
    """The multipliers with which the rows' curvature enters the Hessian.

    Huge ones make it indefinite, its shift adds to the next multipliers, and so on. A short step
    shows that they are not to be trusted, so they are then clipped.
    """
    interior, scaling = run.interior, run.scaling
    is_linear = (run.phase == Phase.LAUNCH.value) | (
        run.plan.restoring & (interior.mu > GAUSS_NEWTON_UNTIL)
    )
    is_short = (run.phase == Phase.INTERIOR.value) & (interior.length < _TRUSTED_STEP)
    most = jnp.where(is_short, ORDINARY_DUAL * scaling.unit * scaling.rows, jnp.inf)
    return jnp.where(is_linear, 0, jnp.clip(y, -most, most))


def _step(
    form: StandardForm,
    settings: Settings,
    max_steps: Any,
    run: Run,
    answer: Answer,
    local: Linearization,
) -> tuple[Run, Answer]:
    stack, dual, point = current(form, run, local.rows)
    scaling, plan, units = run.scaling, run.plan, run.scaling.units
    products = Products.at(point, local, units)
    balanced = _balanced(stack, run, point, products.lagrangian)
    local = local.replace(lagrangian=form._derivatives(point.x, point.y).lagrangian)
    found = assess(form, balanced, local)
    gradient = units.x * (products.lagrangian - point.z_lower + point.z_upper) / scaling.unit
    stiffness = (
        units.x**2 * products.stiffness / (scaling.unit * jnp.maximum(jnp.abs(point.x), units.x))
    )
    values = stack.values(point.x, local.rows)

    # A run that arrives hands over to the local phase within this same pass.
    barrier = Barrier(stack, run.interior, local, values, gradient, stiffness)
    was_interior = run.phase == Phase.INTERIOR.value
    interior = select(was_interior, barrier.state, run.interior)
    is_interior = was_interior & (interior.ending == Ending.GOING.value)
    is_local = (run.phase == Phase.LOCAL.value) | (
        was_interior & (interior.ending == Ending.ARRIVED.value)
    )
    at_start, diverged = (interior.ending == e.value for e in (Ending.NOT_BEGUN, Ending.DIVERGED))
    state = run.local.replace(
        tactic=jnp.where(diverged, Tactic.FEASIBILITY.value, run.local.tactic)
    )
    attempt = Attempt(
        stack,
        state,
        point.x,
        dual,
        values,
        gradient,
        stiffness,
        local.jacobian,
        at_start & (not settings.warm),
        is_local,
    )
    direction = stack.solve(local, select(is_local, attempt.request, barrier.request))

    may_step = run.steps < max_steps
    stepped, moved, lighter = barrier.step(direction, is_interior & may_step)
    interior = select(is_interior & may_step, stepped, interior)
    if form.n_pairs:
        late = is_interior & _is_late(run, max_steps) & may_finish(form, settings, plan, answer)
        interior = interior.replace(ending=jnp.where(late, Ending.LATE.value, interior.ending))
    is_test = at_start & (not (settings.warm or settings.nearby))
    state, kind, error, ends = attempt.step(
        direction, found, interior.mu, ~at_start & ~diverged, is_test
    )
    unbounded = is_local & diverged & (found.stationarity == Stationarity.NONE.value)
    unbounded &= _is_feasible_far_out(form, local, products) & (local.objective < plan.bottom / 2)

    candidate = Answer(balanced, local, units, found, error)
    answer, improved, gained = _keep_best(form, run, answer, candidate, is_local, unbounded)
    state = state.replace(improved=state.improved | improved, gained=state.gained | gained)
    interior_kind = jnp.where(
        barrier.escapes, StepKind.NEGATIVE_CURVATURE.value, StepKind.INTERIOR.value
    )
    interior_kind = jnp.where(plan.restoring, StepKind.RESTORATION.value, interior_kind)
    kind = jnp.where(is_local, kind, jnp.where(moved, interior_kind, StepKind.NONE.value))
    has_stepped = may_step & (kind != StepKind.NONE.value)

    goes_on = {
        Phase.LOCAL: jnp.where(is_local, ~ends, interior.ending == Ending.DIVERGED.value),
        Phase.INTERIOR: is_interior & (interior.ending == Ending.GOING.value),
    }
    phase = jnp.where(goes_on[Phase.LOCAL], Phase.LOCAL.value, Phase.DECIDE.value)
    new = run.replace(
        phase=jnp.where(goes_on[Phase.INTERIOR], Phase.INTERIOR.value, phase),
        steps=run.steps + has_stepped,
        passes=run.passes + 1,
        kind=jnp.where(has_stepped, kind, run.kind),
        scaling=scaling.replace(unit=lighter * scaling.unit),
        interior=interior,
        local=select(is_local, state, run.local),
        plan=plan.replace(gained=plan.gained | gained),
    )
    done = is_done(settings, new, answer) & ~is_outdone(form, plan, answer)
    spent = (~may_step & ~_is_sampling(run)) | (run.passes > _PASSES_PER_STEP * (1.0 + max_steps))
    status = jnp.where(done, Status.SOLVED.value, Status.MAX_STEPS.value)
    status = jnp.where(unbounded, Status.UNBOUNDED.value, status)
    stops = done | spent | unbounded | ~run.running
    phase = jnp.where(stops, Phase.DONE.value, jnp.where(_is_sampling(run), run.phase, new.phase))
    return new.replace(phase=phase, status=jnp.where(run.running, status, run.status)), answer


def _balanced(stack: Constraints, run: Run, point: Iterate, lagrangian: Array) -> Iterate:
    """The multiplier of a bound that the last local step held is whatever force remains."""
    holds = (run.phase == Phase.LOCAL.value) & (run.local.steps > 0) & ~stack.bounds.is_equation
    lower, upper = stack.bounds.sides(holds & stack.parts(run.local.active)[2])
    z_lower = jnp.where(lower, lagrangian, point.z_lower)
    return point.replace(z_lower=z_lower, z_upper=jnp.where(upper, -lagrangian, point.z_upper))


def _is_late(run: Run, max_steps: Any) -> Array:
    """Whether only the steps remain that a branch needs. A small limit sets none aside."""
    return (run.steps > max_steps - _RESERVED_STEPS) & (max_steps >= 4 * _RESERVED_STEPS)


def _is_sampling(run: Run) -> Array:
    """Whether a launch has only estimated units, and asks for another."""
    return (run.phase == Phase.START.value) | (run.phase == Phase.LAUNCH.value)


def _keep_best(
    form: StandardForm, run: Run, best: Answer, new: Answer, is_local: Array, forced: Array
) -> tuple[Answer, Array, Array]:
    """The better answer, whether that is a `new` one that passes the test, and a lower one.

    Until a local step passes, the best point is the least infeasible, and then the lowest.
    """
    mine, theirs, solved = new.found, best.found, best.solved
    passes, passed = (found.stationarity >= Stationarity.M.value for found in (mine, theirs))
    gain = theirs.objective - mine.objective
    tie = jnp.abs(gain) <= _TIE * form.tol * (run.scaling.unit + jnp.abs(mine.objective))
    stronger = mine.stationarity - theirs.stationarity
    sharper = (stronger > 0) | ((stronger == 0) & (new.error < best.error))
    gained = is_local & passes & (~solved | (~tie & (gain > 0)))
    sharper = (tie & sharper & ~run.plan.keeps_ties) | run.local.improved
    improved = gained | (is_local & passes & sharper)

    near, far = (jnp.maximum(found.violation, form.tol) for found in (mine, theirs))
    closer = (near < far) | ((near == far) & (gain >= 0))
    closer = jnp.where(passes == passed, closer, passes) & (mine.residual < jnp.inf)
    is_first = (run.steps == 0) & ~(theirs.residual < jnp.inf)
    keeps = improved | forced | (run.running & ~_is_sampling(run) & ~solved & (closer | is_first))
    return (
        select(keeps, new.replace(error=jnp.where(improved, new.error, jnp.inf)), best),
        improved,
        gained,
    )


def _is_feasible_far_out(form: StandardForm, local: Linearization, products: Products) -> Array:
    """Whether the rows hold, but for the rounding errors that are due however large x is."""
    allowed = (
        form.tol * jnp.minimum(1, form.units.rows)
        + 100 * jnp.finfo(form.dtype).eps * products.terms
    )
    eq, ineq, minus_g, minus_h = form.split(local.rows / allowed)
    (excess,) = reductions(
        [jnp.concatenate([jnp.abs(eq), ineq, jnp.abs(jnp.maximum(minus_g, minus_h))])]
    )
    return excess <= 1
