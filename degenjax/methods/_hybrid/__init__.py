"""The default method.

_loop           one pass, which every phase shares
_settings       every constant
_state          what is carried between passes
_launch         scaling, and the first point of an interior run
_barrier        the interior-point step, and how μ and τ fall
_direction      the factorization, and the solves that predict, correct and refine
_line_search    the funnel line search
_local          the local phase: active set, Newton steps and their stabilization
_endings        why a phase ends: a jam, a dead end or a ray
_best           the best point so far
_restarts       what comes next when a phase ends
"""

import dataclasses
import functools
from typing import Any, ClassVar

import jax.numpy as jnp

from degenjax._engine._batches import Loop
from degenjax._engine._method import Best, Job, Outcome, Sighting, State, WindowMethod
from degenjax._engine._optimality import survey
from degenjax._model._form import Iterate, StandardForm
from degenjax._solution import Stationarity, Status, StepKind
from degenjax._support._pytree import Record, cast_like, select
from degenjax.methods._hybrid._loop import take_pass
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Phase, Run, admit, blank_run
from degenjax.methods._shared._options import require_choice, require_integer, require_positive

# A run takes some steps for each pair, and a hard problem needs several runs.
_STEPS_PER_PAIR, _MOST_STEPS = 40, 8000
_DEFAULT = Settings()


class _Memory(Record):
    run: Run
    job: Job


@dataclasses.dataclass(frozen=True)
class Hybrid(WindowMethod):
    """An interior-point phase, then Newton steps that need no constraint qualification.

    The global phase follows the path, as Mehrotra's μ and a limit τ fall, of

        minimize f − μ Σ log(slacks)   subject to the rows,   G, H >= 0,   G·H <= τ.

    From an error of 1e-4 on, the local phase identifies the active rows c and their Jacobian J
    (as in Izmailov and Solodov, 2008), and solves

        ∇²L dx + Jᵀ dy = −∇L,    c + J dx = δ dy.

    Where J loses rank, δ is of the size of the error, and discards the singular values that the
    projector of Izmailov and Solodov (2004) would. That converges quadratically. If the result
    fails the final test, the global phase goes on.

    At a point that is not S-stationary, it solves the branches that may descend. When stuck, it
    restores feasibility by least squares, and then restarts.

    Attributes:
        nearby: Whether to end at the solution next to the start, or fail. It never restarts.
        relaxation: The first τ, with G and H scaled to unit gradients. By default it is a fifth
            of the number of pairs, between 1 and 30.
        restarts: How often it may start again.
        mu_init: The first μ, for an objective whose gradient is scaled to 30.
        bound_push: How far a start is moved inside its bounds, relative to their size.
        effort: How many runs a problem with pairs gets, of which the best is returned. Their
            first τ are 1, 1/10, 10, 1/100, 100, … times `relaxation`. Each has `max_steps`.
    """

    nearby: bool = False
    relaxation: float | None = None
    restarts: int = _DEFAULT.restarts
    mu_init: float = _DEFAULT.mu_init
    bound_push: float = _DEFAULT.bound_push
    effort: int = 1

    default_max_steps: ClassVar[int] = 2000
    required: ClassVar[Stationarity] = Stationarity.M
    allows_sparse: ClassVar[bool] = True

    def __post_init__(self) -> None:
        require_choice(self, "nearby", False, True)
        require_positive(self, "mu_init", "bound_push")
        if self.relaxation is not None:
            require_positive(self, "relaxation")
        require_integer(self, "restarts", least=0)
        require_integer(self, "effort", least=1)

    def _step_limit(self, form: StandardForm) -> int:
        return max(self.default_max_steps, min(_STEPS_PER_PAIR * form.n_pairs, _MOST_STEPS))

    def _settings(self) -> Settings:
        return Settings(
            nearby=self.nearby,
            relaxation=self.relaxation or 0,
            restarts=self.restarts,
            mu_init=self.mu_init,
            bound_push=self.bound_push,
        )

    def _as_data(self, form: StandardForm) -> tuple["Hybrid", list[Any]]:
        settings, count = self._settings(), self.effort if form.n_pairs else 1
        decades = ((-1) ** run * ((run + 1) // 2) for run in range(count))
        return Hybrid(), [settings._replace(looseness=10.0**k).packed(form.dtype) for k in decades]

    def _loop(self) -> Loop:
        return Loop(blank_run, admit, self._stepper, _outcome)

    def _stepper(self, form: StandardForm, job: Job) -> Any:
        numbers = self._settings().packed(form.dtype) if job.settings is None else job.settings
        start = job.start.replace(x=form.clip(job.start.x))
        job, known = job.replace(start=start), (form._constant_derivatives(start.x), survey(form))
        settings = Settings(*numbers)
        settings = settings._replace(radius=settings.conic_radius) if form._cones else settings
        return functools.partial(take_pass, form, settings, job, known)

    def _sighting(self, job: Job, before: Run, after: Run) -> Sighting:
        starts, barrier = before.is_in(Phase.START), before.barrier
        return Sighting(
            steps=before.steps,
            kind=jnp.where(starts, StepKind.START.value, before.kind),
            point=select(starts, job.start, before.point),
            found=after.found,
            columns=[barrier.mu, barrier.shift, before.length],
            names=("mu", "reg", "alpha"),
        )

    def init(self, form: StandardForm, start: Iterate, warm: bool = False) -> State:
        start, limit = start.replace(x=form.clip(start.x)), jnp.iinfo(jnp.int32).max
        job = Job(start, jnp.asarray(warm), jnp.int32(limit), None, None)
        return State.start(start, _Memory(admit(blank_run(form), jnp.asarray(True)), job))

    def step(self, form: StandardForm, state: State) -> State:
        memory = state.memory
        run = cast_like(self._stepper(form, memory.job)(memory.run), memory.run)
        return state.replace(
            iterate=run.point,
            memory=memory.replace(run=run),
            best=Best(run.best.point, run.best.objective, run.best.violation),
            steps=state.steps + run.steps - memory.run.steps,
            kind=run.kind,
            status=jnp.where(run.running, state.status, _outcome(run).status),
        )

    def review(self, form: StandardForm, state: State) -> State:
        """A pass tests its own iterate, with derivatives that it needs anyway."""
        return state


def _outcome(run: Run) -> Outcome:
    passes = (run.found.stationarity >= Stationarity.M.value) & (
        run.status != Status.UNBOUNDED.value
    )
    status = jnp.where(passes, Status.SOLVED.value, run.status)
    return Outcome(run.point, run.derivatives, run.units, run.found, status, run.steps)
