"""What a method is: `init` and `step` over a `State`."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from degenjax._engine._batches import Loop
from degenjax._engine._optimality import Assessment, assess
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization
from degenjax._solution import Stationarity, Status, StepKind
from degenjax._support._pytree import Record, select, static

_RUNNING = -1


class Best(Record):
    """The best finite point of a run: the least infeasible, and then the one of least objective."""

    iterate: Iterate
    objective: Array
    infeasibility: Array

    def beats(self, other: "Best", tol: Array) -> Array:
        mine, theirs = (jnp.maximum(point.infeasibility, tol) for point in (self, other))
        better = (mine < theirs) | ((mine == theirs) & (self.objective <= other.objective))
        return better & jnp.isfinite(self.objective)


class State(Record):
    """Where a run stands.

    Attributes:
        iterate: The current primal-dual point.
        memory: Any pytree that the method carries from step to step.
        best: What the run returns when it ends.
        steps: The number of steps taken.
        kind: The `StepKind` of the last one.
        status: A `Status` once the run has ended; see `running`.
        phase: Which of `Method.phases` takes the next step.
    """

    iterate: Iterate
    memory: Any
    best: Best
    steps: Array
    kind: Array
    status: Array
    phase: Array

    @classmethod
    def start(cls, iterate: Iterate, memory: Any = None) -> "State":
        """The state before the first step."""
        unknown = jnp.asarray(jnp.inf, iterate.x.dtype)
        steps, kind, status, phase = map(jnp.int32, (0, StepKind.START.value, _RUNNING, 0))
        return cls(iterate, memory, Best(iterate, unknown, unknown), steps, kind, status, phase)

    @property
    def running(self) -> Array:
        return self.status == _RUNNING

    def advance(self, iterate: Iterate, kind: ArrayLike, memory: Any = None) -> "State":
        """The state after a step of this `kind` to `iterate`, with new `memory` if it is given."""
        memory = self.memory if memory is None else memory
        kind = jnp.asarray(kind, jnp.int32)
        return self.replace(iterate=iterate, memory=memory, steps=self.steps + 1, kind=kind)

    def stop_if(self, condition: ArrayLike, status: Status) -> "State":
        """Ends the run with `status` if `condition` holds and it has not ended yet."""
        return self.replace(status=jnp.where(self.running & condition, status.value, self.status))


Step = Callable[[StandardForm, State], State]


@dataclasses.dataclass(frozen=True)
class Method(abc.ABC):
    """Base class of methods. Subclasses are frozen dataclasses whose fields are their options.

    `solve` runs `state = review(form, init(form, start))`, and then repeats
    `state = review(form, step(form, state))` while `state.running`. All three are pure and
    traceable. A `step` that does not call `State.advance` is a retry, and is not counted.

    Attributes:
        default_max_steps: The step limit when the caller gives none.
        required: The weakest stationarity class that counts as success.
        allows_sparse: Whether the method does without dense arrays from `form.linearize`.
    """

    default_max_steps: ClassVar[int] = 500
    required: ClassVar[Stationarity] = Stationarity.W
    allows_sparse: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, form: StandardForm, start: Iterate, warm: bool = False) -> State:
        """The first state. `warm` tells whether the caller gave the multipliers of `start`."""

    @abc.abstractmethod
    def step(self, form: StandardForm, state: State) -> State:
        """One step."""

    def phases(self, form: StandardForm) -> tuple[Step, ...]:
        """The parts of `step`, chosen by `State.phase`. Each runs in a loop of its own.

        Under `vmap` every arm of a branch runs, so a method with unlike steps lists them here.
        """
        return (self.step,)

    def _step_limit(self, form: StandardForm) -> int:
        """The default for this problem."""
        return self.default_max_steps

    def _as_data(self, form: StandardForm) -> tuple["Method", list[Any]]:
        """The method whose program serves, and the `Job.settings` of each run of this one."""
        return self, [None]

    def review(self, form: StandardForm, state: State) -> State:
        """Tests the iterate, keeps the best point, and ends the run if there is cause."""
        found = assess(form, state.iterate)
        solved = found.stationarity >= self.required.value
        candidate = Best(state.iterate, found.objective, found.violation)
        finite = jnp.isfinite(found.residual)
        keep = solved | (finite & candidate.beats(state.best, form.tol))
        status = jnp.where(solved, Status.SOLVED.value, state.status)
        state = state.replace(best=select(keep, candidate, state.best), status=status)
        bottomless = found.objective < -form.units.objective / jnp.finfo(form.dtype).eps
        state = state.stop_if(~finite, Status.NOT_FINITE)
        return state.stop_if(bottomless & (found.violation <= form.tol), Status.UNBOUNDED)


class Job(Record):
    """What a run is given beside its problem. All of it is data to the compiled program.

    Attributes:
        warm: Whether the caller gave the multipliers of `start`.
        max_steps: The step limit. A negative one marks a member that only fills up a batch.
        member: The number of this start among those of one problem, or None.
        settings: The method's options as numbers, or None.
        branch: Marks the sides of the pairs, as `[G; H]`, that the first run pins, or is None.
    """

    start: Iterate
    warm: Any
    max_steps: Any
    member: Any
    settings: Any
    branch: Any = None


class Outcome(Record):
    """How a run ended: its best point, with the derivatives and the final test there."""

    iterate: Iterate
    local: Linearization
    units: Units
    found: Assessment
    status: Array
    steps: Array


class Sighting(Record):
    """A point of a run, with the step that led to it and the method's `columns` for the log."""

    steps: Array
    kind: Array
    point: Any
    found: Assessment
    columns: list[Array]
    names: tuple[str, ...] = static()


class WindowMethod(Method):
    """A method whose steps take a whole window of members, so that batches need not wait."""

    @abc.abstractmethod
    def _loop(self) -> Loop:
        """Its argument is a `Job`, and its results are an `Outcome`. Its state counts `steps`."""

    @abc.abstractmethod
    def _sighting(self, job: Job, before: Any, after: Any) -> Sighting:
        """The point that a pass of that loop has tested."""
