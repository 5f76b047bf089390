"""Runs an eager sweep against the clock, although a compiled call cannot be interrupted.

Members go in portions that should fit the time left, with a step limit that grows from round to
round. A step limit changes no step, so a member that finishes has its usual result.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from degenjax._solution import Solution, Status

_FIRST_STEPS, _MORE_STEPS = 16, 4  # the limit of the first round, and its factor between rounds


def run_against_clock(
    solve: Callable[[np.ndarray, int], Solution],
    starts: Any,
    size: int,
    max_steps: int,
    time_limit: float,
) -> Solution:
    """`solve(members, max_steps)` takes up to `size` members, and gives NumPy arrays."""
    count = len(jax.tree.leaves(starts)[0])
    results = _not_begun(solve(np.arange(0), 0), starts, count)  # This compiles.
    deadline, pace, portion = time.monotonic() + time_limit, 0.0, 1
    waiting, limit = np.arange(count), min(max_steps, 1)
    while waiting.size:
        done = 0
        while done < waiting.size:
            left = deadline - (began := time.monotonic())
            if left <= 0:
                return results
            # No member may outlast the limit, so the last ones get as many steps as fit.
            steps = int(min(limit, left / pace)) if pace else limit
            members = waiting[done : done + portion]
            found = solve(members, steps)
            _store(results, members, found, is_cut=steps < max_steps)
            if steps < limit:
                return results
            spent, done = time.monotonic() - began, done + members.size
            pace = spent / (1 + np.max(found.steps))
            fits = members.size * (left - spent) / 4 / spent
            portion = int(np.clip(fits, 1, min(size, 8 * portion)))
        # A run that met the limit goes again even if its point passes, since it may yet improve.
        waiting = waiting[(results.steps[waiting] >= limit) & (limit < max_steps)]
        limit = min(max(_MORE_STEPS * limit, _FIRST_STEPS), max_steps)
        portion = max(1, portion // _MORE_STEPS)
    return results


def _not_begun(like: Solution, starts: Any, count: int) -> Solution:
    blank = jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), like)
    unknown = np.full_like(blank.objective, np.inf)
    return blank.replace(
        x=jax.tree.map(np.array, starts),
        objective=np.nan * unknown,
        residual=unknown,
        infeasibility=unknown.copy(),
        status=np.full_like(blank.status, Status.TIME_LIMIT),
    )


def _store(results: Solution, members: np.ndarray, found: Solution, is_cut: bool) -> None:
    for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
        whole[members] = part
    unfinished = is_cut & (results.status[members] == Status.MAX_STEPS)
    results.status[members[unfinished]] = Status.TIME_LIMIT
