"""Runs an eager sweep against the clock, although a compiled call cannot be interrupted.

Members go in portions that should take a part of the time left, with a step limit at which they
would take all of it. One that meets the limit goes to the back of the queue. A step limit changes
no step, so a member that finishes has its usual result.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from degenjax._solution import Solution, Status

_SHARE = 0.25  # of the time left, for one portion
# From one portion to the next, since the pace is known only for as much as has been timed.
_MORE_MEMBERS, _MORE_STEPS = 8, 16


def run_against_clock(
    solve: Callable[[np.ndarray, int], Solution],
    starts: Any,
    size: int,
    max_steps: int,
    time_limit: float,
) -> Solution:
    """`solve(members, max_steps)` takes up to `size` members, and gives NumPy arrays."""
    waiting = np.arange(len(jax.tree.leaves(starts)[0]))
    first = solve(waiting[:1], 0)  # This compiles, and gives the sweep a point however short it is.
    results, given = _not_begun(first, starts), np.full(waiting.size, -1)
    _store(results, waiting[:1], first, 0, max_steps)

    deadline = time.monotonic() + time_limit
    portion, limit, left = 1, min(max_steps, 1), time_limit
    while waiting.size and left > 0 and given[waiting[0]] < limit:
        members, waiting = np.split(waiting, [int(np.sum(given[waiting[:portion]] < limit))])
        began = time.monotonic()
        found = solve(members, limit)
        spent, left = max(time.monotonic() - began, 1e-6), deadline - time.monotonic()
        unfinished = _store(results, members, found, limit, max_steps)
        given[members] = limit
        if unfinished.size:
            waiting = np.append(waiting, unfinished)
            waiting = waiting[np.argsort(given[waiting], kind="stable")]

        # Runs that were cut short do not show how long a member takes.
        growth = _MORE_MEMBERS if 2 * unfinished.size < members.size else 1
        most = min(size, growth * max(members.size, portion))
        portion = int(np.clip(members.size * _SHARE * left / spent, 1, most))
        pace = spent / (1 + np.mean(found.steps)) * max(1, portion / members.size)
        limit = int(min(max_steps, _MORE_STEPS * limit, left / pace))
    return results


def _not_begun(first: Solution, starts: Any) -> Solution:
    """Each member at its start, of which nothing is known."""
    count = len(jax.tree.leaves(starts)[0])
    blank = jax.tree.map(lambda a: np.zeros((count, *a.shape[1:]), a.dtype), first)
    unknown = np.full_like(blank.objective, np.inf)
    units = ("x_sizes", "row_sizes", "objective_size", "tol")
    borrowed = {name: np.repeat(getattr(first._evidence, name), count, axis=0) for name in units}
    return blank.replace(
        x=jax.tree.map(np.array, starts),
        objective=np.nan * unknown,
        residual=unknown,
        infeasibility=unknown.copy(),
        status=np.full_like(blank.status, Status.TIME_LIMIT),
        _evidence=blank._evidence.replace(**borrowed),
    )


def _store(
    results: Solution, members: np.ndarray, found: Solution, limit: int, max_steps: int
) -> np.ndarray:
    """Gives the members that a `limit` below `max_steps` has cut short."""
    for whole, part in zip(*map(jax.tree.leaves, (results, found)), strict=True):
        whole[members] = part
    is_cut = (found.status == Status.MAX_STEPS) & (limit < max_steps)
    results.status[members[is_cut]] = Status.TIME_LIMIT
    # A run that met the limit goes again even if its point passes, since it may yet improve.
    return members[is_cut | ((found.steps >= limit) & (limit < max_steps))]
