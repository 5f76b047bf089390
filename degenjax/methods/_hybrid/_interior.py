"""The global phase: one pass of the interior-point method, or of its rescue."""

import enum

import jax.numpy as jnp
from jax import Array

from degenjax._form import Iterate
from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record, select
from degenjax._tune import T
from degenjax.methods._hybrid._barrier import Barrier, Point, Subproblem
from degenjax.methods._hybrid._relaxation import Relaxation, Walls
from degenjax.methods._hybrid._search import BACKTRACK, move, search


class Outcome(enum.IntEnum):
    """Why the global phase hands control back."""

    GOING = 0
    ARRIVED = 1  # the barrier problem of the target μ is solved
    STUCK = 2
    INFEASIBLE = 3
    NOT_FINITE = 4
    RESTORED = 6
    DIVERGED = 5  # the objective has fallen so far that the problem may be unbounded


class Interior(Record):
    """The state of the global phase.

    Attributes:
        rows: The rows of the standard form at the point.
        target: The μ at which to hand over to the local phase.
        shift: What the next pass adds to the Hessian; `last_shift` is the last that worked.
        reach: Where the next line search begins, as a fraction of the longest step.
        probe: An estimate of the direction of least curvature.
        curved: Whether the last step followed it; `kicks` counts such steps.
        trouble: Grows with short steps and with steps at one μ, until the phase gives up.
        rescuing: Whether steps minimize the augmented Lagrangian of `anchor` and `delta`.
        violation: The infeasibility when those two were last updated.
    """

    point: Point
    rows: Array
    mu: Array
    target: Array
    shift: Array
    last_shift: Array
    reach: Array
    length: Array
    funnel: Array
    probe: Array
    centre: Array
    radius: Array
    bend: Array
    corrected: Array
    curved: Array
    kicks: Array
    trouble: Array
    restoring: Array
    relief: Array
    patience: Array
    goal: Array
    outcome: Array

    def iterate(self, relaxation: Relaxation, walls: Walls) -> Iterate:
        """The point in terms of the standard form."""
        y = relaxation.multipliers(self.rows, self.point.dual)
        y = jnp.where(self.restoring & (self.mu > T.rexact), 0, y)
        return Iterate(self.point.x, y, *walls.sides(relaxation.scaling.unit * self.point.z))


def least_delta(dtype: jnp.dtype) -> float:
    """The condensed matrix holds 1/δ, and must keep some digits of the Hessian beside it."""
    return float(jnp.finfo(dtype).eps) ** T.dexp


def interior_pass(
    relaxation: Relaxation, walls: Walls, old: Interior, local: Linearization
) -> tuple[Interior, Array, Array]:
    """Tries one step. Returns the new state, whether it moved, and the objective if it did."""
    point = old.point
    error = _barrier(relaxation, walls, old).error(local, point)
    state = _next_subproblem(relaxation, old, error)
    barrier = _barrier(relaxation, walls, state)

    far = jnp.where(state.restoring, state.mu > T.rexact, violation_of(relaxation, state) > T.convexify * state.mu)
    direction = barrier.direction(local, point, state.shift, state.probe, far)
    # Newton steps alone never leave a line of symmetry, so short ones get negative curvature.
    kick = jnp.sqrt(state.mu) * T.kick - max_norm(direction.dx)
    curved = (direction.curvature < -0.01 * state.shift) & (state.shift > 0)
    curved &= (kick > 0) & (state.kicks < T.kicks)
    kick = jnp.where(direction.probe @ direction.dx < 0, -kick, kick)
    step = barrier.complete(
        local, point, direction.dx + jnp.where(curved, kick * direction.probe, 0)
    )
    trial, first = search(barrier, local, point, step, state.reach, state.funnel, state.restoring)

    searched = direction.definite & (state.outcome == Outcome.GOING.value)
    # If curved rows cut the step short, try once more with what the first trial showed of them.
    linear = relaxation.change(local.rows, local.jacobian @ step.x)
    change = relaxation.values(first.rows, state.mu) - relaxation.values(local.rows, state.mu)
    bend = change / first.length - linear
    cut_short = ~trial.accepted | (trial.length < T.soc * first.length)
    corrects = searched & cut_short & ~state.corrected & ~curved & jnp.isfinite(jnp.sum(bend))
    moved = searched & trial.accepted & ~corrects
    shift = state.shift / T.shift_down
    stepped = state.replace(
        point=move(barrier, point, step, trial),
        rows=trial.rows,
        shift=jnp.where(
            state.restoring & (trial.length < 0.3 * first.length),
            jnp.maximum(state.shift * 8, T.rshift) * (T.rshift > 0),
            jnp.where(shift < T.forget * state.last_shift, 0, shift),
        ),
        reach=jnp.ones_like(state.reach),
        length=trial.length,
        funnel=trial.funnel * jnp.maximum(1, max_norm(trial.x) / (1 + max_norm(point.x))),
        probe=jnp.where(
            (state.shift > 0) & (direction.curvature < jnp.inf), direction.probe, state.probe
        ),
        curved=curved,
        kicks=state.kicks + curved,
        trouble=state.trouble + 1 + jnp.minimum(jnp.log10(trial.length) ** 2, 9),
    )
    retry = _retry(
        state, local, barrier, direction.definite, curved, corrects | (max_norm(state.bend) > 0)
    )
    state = select(moved, stepped, retry).replace(
        bend=jnp.where(corrects, bend, 0), corrected=~moved & (state.corrected | corrects)
    )

    hopeless = (state.reach < BACKTRACK**5) | (state.shift > 1e20)
    hopeless |= state.trouble > jnp.where(
        state.restoring, T.rpat, state.patience
    )
    # Multipliers that grow without bringing feasibility point to a minimum of the violation.
    weight = max_norm(point.dual) * violation_of(relaxation, old)
    hopeless |= ~state.restoring & (weight > T.explode * jnp.maximum(1, state.mu) ** 2)
    outcome = jnp.where(hopeless, Outcome.STUCK.value, Outcome.GOING.value)
    outcome = jnp.where(jnp.isfinite(error + local.objective), outcome, Outcome.NOT_FINITE.value)
    outcome = jnp.where(state.outcome == Outcome.GOING.value, outcome, state.outcome)
    return state.replace(outcome=outcome), moved, trial.objective


def violation_of(relaxation: Relaxation, state: Interior) -> Array:
    return max_norm(relaxation.values(state.rows, state.mu) + state.point.slack)


def _barrier(relaxation: Relaxation, walls: Walls, state: Interior) -> Barrier:
    tiny = T.dfac * jnp.minimum(state.mu, violation_of(relaxation, state))
    tiny /= jnp.maximum(1, max_norm(state.point.dual))
    # Rounding errors in the rows grow with x, and are divided by δ.
    least = least_delta(tiny.dtype) * jnp.maximum(1, max_norm(state.point.x) / T.xdelta)
    delta = jnp.where(state.restoring, T.rdelta, jnp.maximum(tiny, least))
    anchor = jnp.where(state.restoring, 0, state.point.dual)
    subproblem = Subproblem(state.mu, delta, anchor, state.centre, state.radius, state.bend)
    return Barrier(relaxation, walls, subproblem)


def _next_subproblem(relaxation: Relaxation, state: Interior, error: Array) -> Interior:
    """Lowers μ once its barrier problem is solved, and tells whether the phase has ended."""
    violation, mu = violation_of(relaxation, state), state.mu
    tolerance = mu + T.kappa * mu / (1 + T.tolcap * mu)
    hurry = jnp.where(state.restoring, T.rhurry, jnp.where(violation <= tolerance, T.hurry, 0))
    solved = (error <= tolerance * (1 + hurry * state.trouble**2)) & ~state.curved
    end = jnp.where(state.restoring, Outcome.INFEASIBLE.value, Outcome.ARRIVED.value)
    outcome = jnp.where(solved & (mu <= state.target), end, Outcome.GOING.value)
    lower_mu = jnp.maximum(state.target, jnp.minimum(T.mu_lin * mu, mu**T.mu_pow))
    radius = jnp.maximum(state.radius, T.damp * max_norm(state.point.x))
    onward = state.replace(
        mu=jnp.minimum(mu, lower_mu),
        centre=state.point.x,
        radius=radius,
        funnel=jnp.maximum(state.funnel, T.funnel),
        trouble=jnp.zeros_like(mu),
    )
    restored = state.restoring & (violation <= state.goal)
    outcome = jnp.where(restored, Outcome.RESTORED.value, outcome)
    return select(solved, onward, state).replace(outcome=outcome)


def _retry(
    state: Interior,
    local: Linearization,
    barrier: Barrier,
    definite: Array,
    curved: Array,
    bends: Array,
) -> Interior:
    """Prepares another try at the same point, with more shift or a shorter step."""
    size = max_norm(abs(local.hessian) @ jnp.ones_like(state.point.x)) / barrier.unit
    first = jnp.where(state.last_shift > 0, state.last_shift / 10, T.shift0 * size + 1e-4)
    going = state.outcome == Outcome.GOING.value
    more = jnp.where(state.shift > 0, T.shift_up * state.shift, first)
    return state.replace(
        shift=jnp.where(definite | ~going, state.shift, more),
        last_shift=jnp.where(definite | ~going, state.last_shift, more),
        reach=jnp.where(definite & going & ~curved & ~bends, BACKTRACK * state.reach, state.reach),
        kicks=jnp.where(definite & going & curved, T.kicks, state.kicks),
    )
