"""The default method."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp

from degenjax._form import Iterate, StandardForm
from degenjax._solution import Stationarity
from degenjax._tune import T
from degenjax.methods._base import Method, State, Step
from degenjax.methods._hybrid._decide import decide
from degenjax.methods._hybrid._memory import Answer, Launch, Memory
from degenjax.methods._hybrid._phases import global_step, launch, local_step, new_interior, new_local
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
            launch=Launch(start.x, T.mu0 * one, no, jnp.asarray(warm)),
            scaling=Scaling(one, jnp.ones(form.m, form.dtype)),
            branch=Branch(sides, no),
            interior=None,
            local=new_local(form, sides, one, no),
            answer=Answer(count, one),
            rescues=count,
            branches=count,
            restarts=count,
            met_feasible=no,
            gained=no,
        )
        return State.start(start, memory.replace(interior=new_interior(form, memory, start.x, start.y)))

    def phases(self) -> tuple[Step, ...]:
        return launch, global_step, local_step, decide

    def step(self, form: StandardForm, state: State) -> State:
        return jax.lax.switch(state.phase, self.phases(), form, state)

    def review(self, form: StandardForm, state: State) -> State:
        """The phases test their own iterates, with derivatives that they need anyway."""
        return state
