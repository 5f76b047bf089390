"""Runs an eager solve in bursts, between which Python has control.

That gives the log, the time limit, the callback and Ctrl-C, all with one compiled program.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from degenjax._engine._log import print_step
from degenjax._engine._method import Sighting
from degenjax._solution import Solution, Status

_BURST_SECONDS = 0.25  # Ctrl-C waits for the end of a burst
_MOST_GROWTH = 8  # from one burst to the next, since later steps may cost more


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback sees after a step. The fields are as in `Solution`."""

    x: Any
    objective: float
    residual: float
    infeasibility: float
    steps: int


class Burst(NamedTuple):
    """The state after some steps, the point before them, and the result if the run has ended."""

    run: Any
    first: Sighting
    x: Any
    running: Any
    solution: Solution


def steer(
    burst: Callable[[Any, int, int], Burst],
    run: Any,
    max_steps: int,
    stride: int,
    time_limit: float | None,
    callback: Callable[[Progress], Any] | None,
    verbose: bool,
) -> Solution:
    """Calls `burst(run, pause, max_steps)`, which goes on until `pause` steps have been taken.

    A point is tested by the burst that leaves it. So a run is stopped there by repeating that
    burst with a lower step limit, which gives the best point so far.
    """

    def ended(run: Any, steps: int, status: Status) -> Solution:
        found = burst(run, steps + 1, steps).solution
        is_cut = np.asarray(found.status) == Status.MAX_STEPS
        return found.replace(status=jax.device_put(np.int32(status))) if is_cut else found

    deadline, steps, watches = np.inf, 0, verbose or callback is not None
    if time_limit is not None:
        jax.block_until_ready(burst(run, 0, max_steps))  # The limit leaves out compiling.
        deadline, stride = time.monotonic() + time_limit, 1
    while True:
        began = time.monotonic()
        last = burst(run, steps + (1 if watches else stride), max_steps)
        running, reached = bool(last.running), int(last.solution.steps)
        if watches and _is_stopped(last, verbose, callback):
            return ended(run, steps, Status.STOPPED)
        # A method may end with a step, whose point no burst has shown yet.
        if not running and not (watches and reached > steps):
            return last.solution
        now = time.monotonic()
        pace, run, steps = (now - began) / max(1, reached - steps), last.run, reached
        # Stopping takes about a step too.
        if running and now + pace >= deadline and steps < max_steps:
            return ended(run, steps, Status.TIME_LIMIT)
        room = min(_BURST_SECONDS, (deadline - now) / 2) / max(pace, 1e-9)
        stride = int(np.clip(room, 1, _MOST_GROWTH * stride))


def _is_stopped(burst: Burst, verbose: bool, callback: Callable[[Progress], Any] | None) -> bool:
    seen = jax.device_get(burst.first)
    if verbose:
        print_step(seen)
    if callback is None or seen.steps == 0:
        return False
    found, x = seen.found, jax.device_get(burst.x)
    values = float(found.objective), float(found.residual), float(found.infeasibility)
    return bool(callback(Progress(x, *values, int(seen.steps))))
