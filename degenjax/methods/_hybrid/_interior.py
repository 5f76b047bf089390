"""The interior-point method of the global phase, which also restores feasibility."""

import enum

import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate
from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record, select
from degenjax.methods._hybrid._barrier import Barrier, Direction, Point, Subproblem
from degenjax.methods._hybrid._relaxation import Relaxation, Walls
from degenjax.methods._hybrid._search import BACKTRACK, Trial, move, search

FUNNEL = 100.0  # the widest funnel, in multiples of the first infeasibility
RADIUS = 5.0  # of the proximal term, in multiples of the size of x
_SHIFT_UP, _SHIFT_DOWN = 8.0, 5.0
_MOST_KICKS = 10
_RESTORING_DELTA = 0.01
_GAUSS_NEWTON_UNTIL = 1e-3  # a restoration ignores the rows' curvature while μ is above this


class Outcome(enum.IntEnum):
    """Why the global phase hands control back."""

    GOING = 0
    ARRIVED = 1  # the barrier problem of the target μ is solved
    STUCK = 2
    INFEASIBLE = 3  # a restoration has reached a local minimum of the infeasibility
    NOT_FINITE = 4
    DIVERGED = 5  # the objective has fallen so far that the problem may be unbounded
    RESTORED = 6


class Interior(Record):
    """The state of the global phase.

    Attributes:
        rows: The rows of the standard form at the point.
        target: The μ at which the phase ends.
        restoring: Whether it minimizes the squared violation, until that is below `goal`.
        centre: With `radius` and `bend`, part of the `Subproblem`.
        shift: What the next pass adds to the Hessian; `last_shift` is the last that was needed.
        probe: An estimate of the direction of least curvature.
        curved: Whether the last step followed it; `kicks` counts such steps.
        reach: Where the next line search begins, as a fraction of the longest step.
        length: The fraction of the Newton step that was last taken.
        funnel: The bound on the infeasibility of trial points.
        corrected: Whether a second-order correction has been tried at this point.
        relief: By how much the objective has been made lighter since the launch.
        trouble: Grows with each step at one μ, and faster with short ones, up to `patience`.
    """

    point: Point
    rows: Array
    mu: Array
    target: Array
    restoring: Array
    goal: Array
    centre: Array
    radius: Array
    shift: Array
    last_shift: Array
    probe: Array
    curved: Array
    kicks: Array
    reach: Array
    length: Array
    funnel: Array
    bend: Array
    corrected: Array
    relief: Array
    trouble: Array
    patience: Array
    outcome: Array

    def iterate(self, relaxation: Relaxation, walls: Walls) -> Iterate:
        """The point in terms of the standard form. The next Hessian is taken there."""
        y = relaxation.multipliers(self.rows, self.point.dual)
        y = jnp.where(self.restoring & (self.mu > _GAUSS_NEWTON_UNTIL), 0, y)
        return Iterate(self.point.x, y, *walls.sides(relaxation.scaling.unit * self.point.z))

    def violation(self, relaxation: Relaxation) -> Array:
        return max_norm(relaxation.values(self.rows, self.mu) + self.point.slack)


def interior_pass(
    relaxation: Relaxation, walls: Walls, old: Interior, local: Linearization
) -> tuple[Interior, Array, Array]:
    """Tries one step. Returns the new state, whether it moved, and the objective if it did.

    A pass that fails prepares the next one, so that there is no inner loop for a batch to wait on.
    """
    point = old.point
    error = _barrier(relaxation, walls, old).error(local, point)
    state = _next_subproblem(relaxation, old, error)
    barrier, going = _barrier(relaxation, walls, state), state.outcome == Outcome.GOING.value

    far = state.violation(relaxation) > 3 * state.mu
    far = jnp.where(state.restoring, state.mu > _GAUSS_NEWTON_UNTIL, far)
    direction = barrier.direction(local, point, state.shift, state.probe, convexify=far)
    dx, curved = _with_negative_curvature(state, direction)
    step = barrier.complete(local, point, dx)
    trial, first = search(barrier, local, point, step, state.reach, state.funnel, state.restoring)

    # If curved rows cut the step short, try once more with what the first trial showed of them.
    searched = direction.definite & going
    change = relaxation.values(first.rows, state.mu) - relaxation.values(local.rows, state.mu)
    bend = change / first.length - relaxation.change(local.rows, local.jacobian @ dx)
    cut_short = ~trial.accepted | (trial.length < 0.3 * first.length)
    corrects = searched & cut_short & ~state.corrected & ~curved & jnp.isfinite(jnp.sum(bend))
    moved = searched & trial.accepted & ~corrects

    stepped = _after_step(state, direction, trial, curved, cut_short)
    stepped = stepped.replace(point=move(barrier, point, step, trial))
    shortens = searched & ~curved & ~corrects & ~(max_norm(state.bend) > 0)
    retry = select(direction.definite | ~going, state, _shifted(state, local, barrier)).replace(
        reach=jnp.where(shortens, BACKTRACK * state.reach, state.reach),
        kicks=jnp.where(searched & curved, _MOST_KICKS, state.kicks),
        corrected=state.corrected | corrects,
    )
    state = select(moved, stepped, retry).replace(bend=jnp.where(corrects, bend, 0))

    outcome = jnp.where(_is_stuck(relaxation, old, state), Outcome.STUCK.value, Outcome.GOING.value)
    outcome = jnp.where(jnp.isfinite(error + local.objective), outcome, Outcome.NOT_FINITE.value)
    return state.replace(outcome=jnp.where(going, outcome, state.outcome)), moved, trial.objective


def _barrier(relaxation: Relaxation, walls: Walls, state: Interior) -> Barrier:
    point = state.point
    tiny = 0.01 * jnp.minimum(state.mu, state.violation(relaxation))
    tiny /= jnp.maximum(1, max_norm(point.dual))
    # The condensed matrix holds 1/δ, and must keep some digits of the Hessian beside it.
    # Rounding errors in the rows, which grow with x, are divided by δ too.
    least = float(jnp.finfo(tiny.dtype).eps) ** 0.575 * jnp.maximum(1, max_norm(point.x) / 100)
    delta = jnp.where(state.restoring, _RESTORING_DELTA, jnp.maximum(tiny, least))
    anchor = jnp.where(state.restoring, 0, point.dual)
    subproblem = Subproblem(state.mu, delta, anchor, state.centre, state.radius, state.bend)
    return Barrier(relaxation, walls, subproblem)


def _next_subproblem(relaxation: Relaxation, state: Interior, error: Array) -> Interior:
    """Lowers μ once its barrier problem is solved, and tells whether the phase has ended."""
    mu = state.mu
    tolerance = mu + 10 * mu / (1 + 10 * mu)
    # Gauss-Newton steps converge slowly to a centre that is of no interest.
    tolerance *= jnp.where(state.restoring, 1 + state.trouble**2 / 10, 1)
    solved = (error <= tolerance) & ~state.curved
    onward = state.replace(
        mu=jnp.clip(jnp.minimum(mu / 5, mu * jnp.sqrt(mu)), state.target, mu),
        centre=state.point.x,
        radius=jnp.maximum(state.radius, RADIUS * max_norm(state.point.x)),
        funnel=jnp.maximum(state.funnel, FUNNEL),
        trouble=jnp.zeros_like(mu),
    )
    end = jnp.where(state.restoring, Outcome.INFEASIBLE.value, Outcome.ARRIVED.value)
    outcome = jnp.where(solved & (mu <= state.target), end, Outcome.GOING.value)
    restored = state.restoring & (state.violation(relaxation) <= state.goal)
    outcome = jnp.where(restored, Outcome.RESTORED.value, outcome)
    return select(solved, onward, state).replace(outcome=outcome)


def _with_negative_curvature(state: Interior, direction: Direction) -> tuple[Array, Array]:
    """Newton steps alone never leave a line of symmetry, so short ones get a kick off it."""
    kick = jnp.sqrt(state.mu) - max_norm(direction.dx)
    curved = (direction.curvature < -0.01 * state.shift) & (state.shift > 0)
    curved &= (kick > 0) & (state.kicks < _MOST_KICKS)
    kick = jnp.where(direction.probe @ direction.dx < 0, -kick, kick)
    return direction.dx + jnp.where(curved, kick * direction.probe, 0), curved


def _after_step(
    state: Interior, direction: Direction, trial: Trial, curved: Array, cut_short: Array
) -> Interior:
    shift = state.shift / _SHIFT_DOWN
    shift = jnp.where(shift < 1e-3 * state.last_shift, 0, shift)
    # In a restoration the shift also acts as the damping of Levenberg and Marquardt.
    shift = jnp.where(state.restoring & cut_short, jnp.maximum(_SHIFT_UP * state.shift, 1), shift)
    probed = (state.shift > 0) & (direction.curvature < jnp.inf)
    growth = max_norm(trial.x) / (1 + max_norm(state.point.x))
    return state.replace(
        rows=trial.rows,
        shift=shift,
        probe=jnp.where(probed, direction.probe, state.probe),
        curved=curved,
        kicks=state.kicks + curved,
        reach=jnp.ones_like(state.reach),
        length=trial.length,
        funnel=trial.funnel * jnp.maximum(1, growth),
        corrected=jnp.asarray(False),
        trouble=state.trouble + 1 + jnp.minimum(jnp.log10(trial.length) ** 2, 9),
    )


def _shifted(state: Interior, local: Linearization, barrier: Barrier) -> Interior:
    """More shift, after a matrix that was not positive definite."""
    size = max_norm(abs(local.hessian) @ jnp.ones_like(state.point.x)) / barrier.unit
    first = jnp.where(state.last_shift > 0, state.last_shift / 10, 0.01 * size + 1e-4)
    shift = jnp.where(state.shift > 0, _SHIFT_UP * state.shift, first)
    return state.replace(shift=shift, last_shift=shift)


def _is_stuck(relaxation: Relaxation, old: Interior, new: Interior) -> Array:
    # Multipliers that grow without bringing feasibility point to a minimum of the violation.
    weight = max_norm(old.point.dual) * old.violation(relaxation)
    jammed = ~new.restoring & (weight > 1e4 * jnp.maximum(1, new.mu) ** 2)
    return jammed | (new.reach < BACKTRACK**5) | (new.shift > 1e20) | (new.trouble > new.patience)
