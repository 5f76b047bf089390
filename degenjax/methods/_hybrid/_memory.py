"""What `Hybrid` carries between steps."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from degenjax._form import StandardForm
from degenjax._pytree import Record
from degenjax.methods._hybrid._interior import Interior
from degenjax.methods._hybrid._local import ActiveSet
from degenjax.methods._hybrid._relaxation import Branch, Relaxation, Scaling


class Phase(enum.IntEnum):
    """The values of `State.phase`, in the order of a run that meets no trouble."""

    LAUNCH = 0
    GLOBAL = 1
    LOCAL = 2
    DECIDE = 3


class Tactic(enum.IntEnum):
    """How an attempt of the local phase proceeds. They are tried in this order."""

    TRUNCATE = 0  # small singular values count as zero
    DAMP = 1  # they do not, and the Hessian is shifted, which suits nearly flat problems
    GRASP = 2  # the first step holds every constraint that is near, whatever its multiplier


class Attempt(Record):
    """The state of one attempt of the local phase.

    Attributes:
        steps: How many steps it has tried; `length` is that of the last.
        infeasibility: That of the point from which the last step was taken.
        moved: Whether the last step changed x, and not only the multipliers.
        setbacks: How many steps failed to shrink, or to shrink the infeasibility.
        truncated: Whether it has cut off a singular value.
        passed: Whether it converged to a point that passes the final test.
        improved: Whether one of its iterates became the answer.
        gained: Whether one of them was lower than the answer before.
        convex: Whether the last Hessian was convex along the active set.
    """

    tactic: Array
    active: ActiveSet
    steps: Array
    length: Array
    infeasibility: Array
    moved: Array
    setbacks: Array
    truncated: Array
    passed: Array
    improved: Array
    gained: Array
    convex: Array

    @classmethod
    def new(cls, form: StandardForm, g_is_zero: Array, length: Any, tactic: Any) -> "Attempt":
        """An attempt from a point about `length` away from a solution."""
        no, none, count = jnp.asarray(False), jnp.zeros(form.n, bool), jnp.int32(0)
        active = ActiveSet(jnp.zeros(form.m, bool), none, none, g_is_zero)
        tactic, length = jnp.asarray(tactic, jnp.int32), jnp.asarray(length, form.dtype)
        return cls(tactic, active, count, length, length, no, count, no, no, no, no, no)


class Answer(Record):
    """What is known about `State.best` once a point has passed the final test.

    Attributes:
        stationarity: Its class, and NONE until then.
        error: The length of the Newton step from it.
        rows: The rows of the standard form there.
    """

    stationarity: Array
    error: Array
    rows: Array


class Launch(Record):
    """How the next run of the global phase begins.

    Attributes:
        restoring: Whether it only seeks feasibility.
        warm: Whether the local phase is tried first.
    """

    x: Array
    mu: Array
    restoring: Array
    warm: Array


class Memory(Record):
    """The states of the phases, and counts of the remedies that have been used.

    Attributes:
        origin: The user's start.
        bottom: A feasible point below this value shows that the problem is unbounded.
        restorations: Since the last restart, as are `branches`.
        dead_ends: How many restorations ended at a local minimum of the infeasibility.
        gained: Whether the answer has improved since the last branch began.
    """

    origin: Array
    bottom: Array
    launch: Launch
    scaling: Scaling
    branch: Branch
    interior: Interior
    attempt: Attempt
    answer: Answer
    restorations: Array
    branches: Array
    restarts: Array
    dead_ends: Array
    gained: Array

    def relaxation(self, form: StandardForm) -> Relaxation:
        return Relaxation(form, self.scaling, self.branch)

    def log_columns(self) -> dict[str, Array]:
        interior = self.interior
        return {"mu": interior.mu, "reg": interior.shift, "alpha": interior.length}
