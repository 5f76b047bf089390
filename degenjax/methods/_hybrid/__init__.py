"""The default method.

_decide                      which phase comes next, and when to stop
_launch, _styles             how the global phase starts
_global, _interior           one pass of it (`_relaxation`, `_barrier`, `_search`)
_attempt, _local             one step of the local phase
_memory, _answer             what is carried between steps, and the best point
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import DenseAlgebra
from degenjax._pytree import cast_like
from degenjax._solution import Stationarity
from degenjax.methods._base import Method, State, Step
from degenjax.methods._hybrid._attempt import local_step
from degenjax.methods._hybrid._decide import decide
from degenjax.methods._hybrid._global import global_passes, global_step
from degenjax.methods._hybrid._launch import first_memory, launch, launch_point
from degenjax.methods._hybrid._memory import Phase


@dataclasses.dataclass(frozen=True)
class Hybrid(Method):
    """An interior-point phase, then Newton steps on the projected system.

    The global phase follows the path, as μ falls, of

        minimize f − μ Σ log(slacks)   subject to the rows,   G, H >= 0,   G·H <= 3μ,

    with negative curvature at saddles (Andreani, Secchin and Silva, 2018). From μ = 1e-4 on, the
    local phase identifies the active rows c, their Jacobian J and its rank, and solves

        ∇²L dx + Jᵀ dy = −∇L,    (I − Π)(c + J dx) = 0,    Π dy = 0,

    where Π projects onto the left null space of J (Izmailov and Solodov, 2004, Algorithms 2.1
    and 3.1, on the tightened problem of their 2008 paper). That converges quadratically with no
    constraint qualification. If its result fails the final test, the global phase goes on.

    At a point that is not S-stationary, it solves the branches that may descend. When stuck, it
    restores feasibility by least squares, and then restarts. It has no options.
    """

    default_max_steps: ClassVar[int] = 2000
    required: ClassVar[Stationarity] = Stationarity.M
    allows_sparse: ClassVar[bool] = True

    def init(self, form: StandardForm, start: Iterate, warm: bool = False) -> State:
        start = start.replace(x=form.clip(start.x))
        return State.start(start, first_memory(form, start, warm))

    def phases(self, form: StandardForm) -> tuple[Step, ...]:
        if not isinstance(form.algebra, DenseAlgebra):
            # Sparse derivatives are slow to compile, so the phases share one copy of them.
            return (self.step,)

        def at_launch(form: StandardForm, state: State) -> State:
            y = jnp.zeros_like(state.iterate.y)
            return launch(form, state, form.linearize(launch_point(form, state), y))

        def at_iterate(phase: Callable[..., State]) -> Step:
            return lambda form, s: phase(form, s, form.linearize(s.iterate.x, s.iterate.y))

        return at_launch, at_iterate(global_step), at_iterate(local_step), decide

    def step(self, form: StandardForm, state: State) -> State:
        launching = state.phase == Phase.LAUNCH.value
        x = jnp.where(launching, launch_point(form, state), state.iterate.x)
        local = form.linearize(x, jnp.where(launching, 0, state.iterate.y))
        phases = launch, global_passes, local_step, lambda form, state, _: decide(form, state)
        arms = [lambda p=phase: cast_like(p(form, state, local), state) for phase in phases]
        return jax.lax.switch(state.phase, arms)

    def review(self, form: StandardForm, state: State) -> State:
        """The phases test their own iterates, with derivatives that they need anyway."""
        return state
