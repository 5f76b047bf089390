"""A loop over phases as data, and its meaning in plain JAX."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

State = list[Array]


def run_plainly(state: State, phases: Sequence[Callable[[State], State]]) -> State:
    """Applies the phase that `state[0]` numbers, until it numbers none."""

    def is_in(number: int, state: State) -> Array:
        return state[0] == number

    # Each phase has a loop of its own, since under vmap every arm of a branch would run.
    def cycle(state: State) -> State:
        for number, phase in enumerate(phases):
            state = jax.lax.while_loop(functools.partial(is_in, number), phase, state)
        return state

    if len(phases) <= 1:
        return cycle(state)
    return jax.lax.while_loop(lambda state: state[0] < len(phases), cycle, state)


@dataclasses.dataclass(frozen=True, eq=False)
class Step:
    """A traced function of some of a machine's operands and of its state, which gives a state.

    Attributes:
        operands: The positions of the operands that it takes, before the state.
    """

    jaxpr: ClosedJaxpr
    operands: tuple[int, ...]

    def __call__(self, operands: Sequence[Any], state: State) -> State:
        results = jaxpr_as_fun(self.jaxpr)(*(operands[i] for i in self.operands), *state)
        return [jnp.asarray(x, a.dtype) for x, a in zip(results, self.jaxpr.out_avals, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Machine:
    """A function that makes a state, and phases that advance it as `run_plainly` does."""

    start: Step
    phases: tuple[Step, ...]

    @classmethod
    def of(cls, start: ClosedJaxpr, phases: Sequence[ClosedJaxpr]) -> tuple["Machine", list[Any]]:
        """The machine, and its operands: the traced values that its functions close over."""
        operands: dict[int, Any] = {}

        def explicit(closed: ClosedJaxpr) -> Step:
            jaxpr = closed.jaxpr
            traced: dict[Any, Any] = {}
            concrete: dict[Any, Any] = {}
            for var, value in zip(jaxpr.constvars, closed.consts, strict=True):
                (traced if isinstance(value, jax.core.Tracer) else concrete)[var] = value
            operands.update((id(value), value) for value in traced.values())
            positions = tuple(list(operands).index(id(value)) for value in traced.values())
            info = jaxpr.debug_info.with_unknown_names()
            inputs = [*traced, *jaxpr.invars]
            jaxpr = Jaxpr(list(concrete), inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, info)
            return Step(ClosedJaxpr(jaxpr, list(concrete.values())), positions)

        machine = cls(explicit(start), tuple(map(explicit, phases)))
        return machine, list(operands.values())

    @property
    def state(self) -> list[Any]:
        """The types of the state's leaves."""
        return self.start.jaxpr.out_avals

    def __call__(self, *operands: Any) -> State:
        state = self.start(operands, [])
        return run_plainly(state, [functools.partial(phase, operands) for phase in self.phases])

    def __repr__(self) -> str:
        return f"Machine({len(self.phases)} phases)"
