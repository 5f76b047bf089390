"""What `Hybrid` carries between steps."""

import enum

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


class Local(Record):
    """The state of one attempt of the local phase.

    Attributes:
        steps: How many steps it has taken; `length` is that of the last.
        setbacks: How many of them failed to shrink.
        truncates: Whether it looks for vanishing singular values; `truncated`, whether it found any.
        passed: Whether one of its iterates passed the final test.
        improved: Whether one of its iterates became the answer.
        convex: Whether the last Hessian was convex along the active set.
    """

    active: ActiveSet
    steps: Array
    length: Array
    infeasibility: Array
    moved: Array
    setbacks: Array
    tactic: Array
    truncated: Array
    passed: Array
    improved: Array
    gained: Array
    convex: Array


class Answer(Record):
    """What is known about `State.best` once a point has passed the final test.

    Attributes:
        stationarity: Its class, and NONE until then.
        error: The length of the Newton step from it.
    """

    stationarity: Array
    error: Array
    rows: Array


class Launch(Record):
    """How the next run of the global phase begins.

    Attributes:
        rescuing: Whether with the augmented Lagrangian.
        warm: Whether the local phase is tried first.
    """

    x: Array
    mu: Array
    restoring: Array
    warm: Array


class Memory(Record):
    """The states of the phases, and counts of the remedies that have been used."""

    origin: Array
    bottom: Array
    launch: Launch
    scaling: Scaling
    branch: Branch
    interior: Interior
    local: Local
    answer: Answer
    restorations: Array
    branches: Array
    restarts: Array
    met_infeasible: Array
    gained: Array

    def relaxation(self, form: StandardForm) -> Relaxation:
        return Relaxation(form, self.scaling, self.branch)

    def log_columns(self) -> dict[str, Array]:
        interior = self.interior
        return {"mu": interior.mu, "reg": interior.last_shift, "alpha": interior.length}
