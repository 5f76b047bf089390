"""What `Hybrid` carries from one pass to the next. Every array may have a last axis of lanes."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from degenjax._algebra import Matrix
from degenjax._engine._optimality import Assessment
from degenjax._kkt._bounds import bound_places
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._support._pytree import Record

AT_START, NEAR_START = -2, -1  # values of `Plan.attempt`


class Phase(enum.IntEnum):
    """What a member does in the next pass."""

    DONE = 0
    START = 1  # as a launch, at the user's own point
    LAUNCH = 2  # scales the problem, and finds the first point of an interior run
    INTERIOR = 3
    LOCAL = 4
    REPORT = 5  # tests the best point, which is then the result


class Grade(enum.IntEnum):
    """How good the best point is."""

    FAILS = 0
    PASSES = 1  # the final test
    CONVERGED = 2  # and Newton steps have gone as far as they can


class Barrier(Record):
    """The state of an interior run.

    Attributes:
        x: Its point, which it keeps while the local phase tries to finish.
        rows: Those of the standard form there.
        slack: With `dual`, those of the stacked `Constraints`.
        tau: The limit on the products G·H.
        handover: The error at which the run ends.
        softness: In a restoration, by how much a row gives way to a unit of force. Else zero.
        centre: With `radius`, that of the proximal term. It moves to x at each progress.
        shift: What the Hessian needed added in the last step.
        funnel: The bound on the infeasibility of trial points.
        level: The error at the last progress, and `idle` the effort spent since.
        age: The number of passes at this τ.
        cautious: Whether the last line search failed.
        has_failed: Whether an earlier start, or the local phase on this path, has failed.
    """

    x: Array
    rows: Array
    slack: Array
    dual: Array
    mu: Array
    tau: Array
    handover: Array
    softness: Array
    centre: Array
    radius: Array
    shift: Array
    funnel: Array
    level: Array
    idle: Array
    age: Array
    cautious: Array
    has_failed: Array


class Local(Record):
    """The state of one attempt of the local phase.

    Attributes:
        active: The constraints that the last step held as equations.
        g_is_zero: For each pair, the side that is held whatever its multiplier's sign.
        count: How many passes it has taken.
        length: That of the last step.
        curvature: The residual before the last step over its length, if it was stabilized.
        setbacks: How many steps failed to shrink.
        recentres: Whether the next step moves only the multipliers.
    """

    active: Array
    g_is_zero: Array
    count: Array
    length: Array
    curvature: Array
    setbacks: Array
    recentres: Array
    stabilized: Array


class Plan(Record):
    """Which problem the next or the present interior run solves, and what has been tried.

    Attributes:
        attempt: Counts the restarts. It is −1 in a run that keeps the user's start, and −2 while
            the local phase tries that start itself.
        pinned: The sides of the pairs that are equations.
        provisional: Whether the units must be found again: at this launch, or after one step.
        restoring: Whether it minimizes the squared violation.
        dead_ends: How many restorations ended at a local minimum of the violation.
        bottom: Below this value, a ray shows that the problem is unbounded.
        has_ray: Whether such a ray was found, so that only a feasible point is wanted.
    """

    attempt: Array
    pinned: Array
    provisional: Array
    restoring: Array
    restorations: Array
    dead_ends: Array
    branches: Array
    escapes: Array
    revisits: Array
    bottom: Array
    has_ray: Array


class Best(Record):
    """The best point so far, and the `lowest` feasible one, whether it is a solution or not."""

    point: Iterate
    objective: Array
    violation: Array
    stationarity: Array
    grade: Array
    lowest: Array
    lowest_x: Array


class Run(Record):
    """Everything.

    Attributes:
        point: What the next pass evaluates, in the user's units.
        derivatives: With `found`, what the last pass saw at the point that it evaluated.
        passes: Also counts those that took no step.
        kind: That of the last step, and `length` its share of the Newton step.
    """

    phase: Array
    status: Array
    steps: Array
    passes: Array
    kind: Array
    length: Array
    point: Iterate
    units: Units
    barrier: Barrier
    local: Local
    plan: Plan
    best: Best
    derivatives: Linearization
    found: Assessment

    @property
    def running(self) -> Array:
        return self.phase != Phase.DONE.value

    def is_in(self, phase: Phase) -> Array:
        return self.phase == phase.value


def blank_run(form: StandardForm) -> Run:
    """A state with the right shapes, whose lanes are all `DONE`."""
    lanes, structure = jnp.shape(form.tol), form._structure
    sizes = form.n, form.m, form.n_pairs, form.m + form.n_pairs + bound_places(form)[0].size
    x, rows, pairs, stack, *entries = (
        jnp.zeros((size, *lanes), form.dtype)
        for size in (*sizes, structure.jacobian.size, structure.hessian.size)
    )
    zero, count, no = (jnp.zeros(lanes, dtype) for dtype in (form.dtype, jnp.int32, bool))

    def blank(record: Any, flags: str = "", counts: str = "", **arrays: Any) -> Any:
        given = dict.fromkeys(flags.split(), no) | dict.fromkeys(counts.split(), count) | arrays
        return record(*(given.get(field.name, zero) for field in dataclasses.fields(record)))

    point = Iterate(x, rows, x, x)
    jacobian, hessian = map(Matrix, entries, (structure.jacobian, structure.hessian))
    return blank(
        Run,
        counts="phase status steps passes kind",
        point=point,
        units=Units(x + 1, rows + 1, zero + 1),
        barrier=blank(
            Barrier, "cautious has_failed", x=x, centre=x, rows=rows, slack=stack, dual=stack
        ),
        local=blank(Local, "recentres stabilized", active=stack > 0, g_is_zero=pairs > 0),
        plan=blank(
            Plan, "provisional restoring has_ray", pinned=jnp.concatenate([pairs, pairs]) > 0
        ),
        best=blank(Best, point=point, lowest_x=x),
        derivatives=Linearization(zero, x, rows, jacobian, hessian, x),
        found=blank(Assessment, counts="stationarity"),
    )


def admit(run: Run, lanes: Array) -> Run:
    """Starts the marked lanes afresh. Their first pass overwrites every vector."""

    def cleared(leaf: Array) -> Array:
        return jnp.where(lanes, jnp.zeros_like(leaf), leaf) if leaf.shape == lanes.shape else leaf

    run = jax.tree.map(cleared, run)
    return run.replace(phase=jnp.where(lanes, Phase.START.value, run.phase))
