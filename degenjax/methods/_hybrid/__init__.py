"""The default method."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from degenjax._form import Iterate, StandardForm
from degenjax._linalg import DenseAlgebra
from degenjax._pytree import cast_like
from degenjax._solution import Stationarity
from degenjax._tune import T
from degenjax.methods._base import Method, State, Step
from degenjax.methods._hybrid._decide import decide
from degenjax.methods._hybrid._memory import Answer, Launch, Memory, Phase
from degenjax.methods._hybrid._phases import (
    global_step,
    launch,
    launch_point,
    local_step,
    new_interior,
    new_local,
)
from degenjax.methods._hybrid._relaxation import Branch, Scaling


@dataclasses.dataclass(frozen=True)
class Hybrid(Method):
    """An interior-point phase, then projected Newton steps."""

    default_max_steps: ClassVar[int] = 2000
    required: ClassVar[Stationarity] = Stationarity.M
    allows_sparse: ClassVar[bool] = True

    def init(self, form: StandardForm, start: Iterate, warm: bool = False) -> State:
        start = start.replace(x=form.clip(start.x))
        no, count, one = jnp.asarray(False), jnp.int32(0), jnp.ones((), form.dtype)
        sides = jnp.zeros(form.n_pairs, bool)
        memory = Memory(
            origin=start.x,
            bottom=-one,
            launch=Launch(start.x, T.mu0 * one, no, jnp.asarray(warm)),
            scaling=Scaling(one, jnp.ones(form.m, form.dtype), one, one),
            branch=Branch(sides, no),
            interior=None,
            local=new_local(form, sides, one, no),
            answer=Answer(count, one, start.y),
            restorations=count,
            branches=count,
            restarts=count,
            met_infeasible=no,
            gained=no,
        )
        return State.start(
            start, memory.replace(interior=new_interior(form, memory, start.x, start.y))
        )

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
        phases = launch, global_step, local_step, lambda form, state, _: decide(form, state)
        arms = [lambda p=phase: cast_like(p(form, state, local), state) for phase in phases]
        return jax.lax.switch(state.phase, arms)

    def review(self, form: StandardForm, state: State) -> State:
        """The phases test their own iterates, with derivatives that they need anyway."""
        return state
