"""Runs a sweep chunk by chunk: from Python when it is eager, else in a compiled loop."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from degenjax._engine._notice import announcing
from degenjax._solution import Solution
from degenjax._solve import Task
from degenjax._sweep._chunks import Lanes, solve_chunk
from degenjax._sweep._deadline import run_against_clock
from degenjax._sweep._result import Sweep, summarize

# Chunks that are queued while an earlier one is awaited. Ctrl-C waits for no more than these.
_AHEAD = 2
_SECONDS_BEFORE_BAR = 2


def run_eagerly(
    task: Task, lanes: Lanes, size: int, mesh: Mesh | None, progress: bool, time_limit: float | None
) -> Sweep:
    """Slices, joins and picks in NumPy, so that nothing compiled depends on the number of starts.

    `device_put` takes as long for each array as a small solve does, so it gets few of them.
    """
    lanes = jax.tree.map(np.asarray, lanes)
    if time_limit is not None:
        found = summarize(_in_time(task, lanes, size, mesh, time_limit))
        solutions, best = jax.device_put(found.solutions), found.best
    elif lanes.count == size and mesh is None:
        with announcing():
            solutions = task.form._jit(solve_chunk, "mesh")(task, lanes, np.ones(size, bool), mesh)
        best = summarize(jax.tree.map(np.asarray, solutions)).best
    else:
        found = summarize(_in_chunks(task, lanes, size, mesh, progress))
        solutions, best = jax.device_put(found.solutions), found.best
    leaves, structure = jax.tree.flatten(best)
    return Sweep(solutions, jax.tree.unflatten(structure, _to_device(leaves)))


@jax.jit
def _to_device(arrays: list[Any]) -> list[Any]:
    return arrays


def _in_chunks(task: Task, lanes: Lanes, size: int, mesh: Mesh | None, progress: bool) -> Solution:
    count, devices = lanes.count, 1 if mesh is None else mesh.size
    compiled = task.form._jit(solve_chunk, "mesh")
    results: Any = None
    queue: collections.deque[tuple[np.ndarray, Solution]] = collections.deque()

    def collect() -> int:
        nonlocal results
        index, solutions = queue.popleft()
        solutions = jax.device_get(solutions)
        if results is None:
            results = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), solutions)
        wanted = index < count
        for whole, part in zip(*map(jax.tree.leaves, (results, solutions)), strict=True):
            whole[index[wanted]] = part[wanted]
        return int(wanted.sum())

    hidden = None if progress and jax.process_index() == 0 else True
    with tqdm(
        total=count, unit="start", delay=_SECONDS_BEFORE_BAR, leave=False, disable=hidden
    ) as bar:
        for first in range(0, count, size * devices):
            index = first + _dealt(size, devices)
            chunk = _take(lanes, index)
            with announcing():
                queue.append((index, compiled(task, chunk, index < count, mesh)))
            if len(queue) > _AHEAD:
                bar.update(collect())
        while queue:
            bar.update(collect())
    return results


def _in_time(task: Task, lanes: Lanes, size: int, mesh: Mesh | None, seconds: float) -> Solution:
    order = _dealt(size, 1 if mesh is None else mesh.size)

    def solve(members: np.ndarray, max_steps: int) -> Solution:
        index = np.pad(members, (0, order.size - members.size))[order]
        limited, wanted = task.replace(max_steps=np.int32(max_steps)), order < members.size
        with announcing():
            found = task.form._jit(solve_chunk, "mesh")(limited, _take(lanes, index), wanted, mesh)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[np.argsort(order)[: members.size]], found)

    return run_against_clock(solve, lanes.start, order.size, int(task.max_steps), seconds)


def run_traced(task: Task, lanes: Lanes, size: int, mesh: Mesh | None) -> Solution:
    """Shapes are fixed under a transformation, so the chunks shrink to fit the starts."""
    count, devices = lanes.count, 1 if mesh is None else mesh.size
    chunks = -(-count // (size * devices))
    size = -(-count // (chunks * devices))
    index = jnp.arange(chunks * size * devices).reshape(chunks, -1)

    def solve(index: Any) -> Solution:
        return solve_chunk(task, _take(lanes, index), index < count, mesh)

    if chunks == 1:
        return jax.tree.map(lambda leaf: leaf[:count], solve(index[0]))
    solutions = jax.lax.map(solve, index)
    return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], solutions)


def _dealt(size: int, devices: int) -> np.ndarray:
    """The order of a chunk's starts. Devices take turns, so that a short chunk is spread evenly."""
    return np.arange(size * devices).reshape(size, devices).T.ravel()


def _take(lanes: Lanes, index: Any) -> Lanes:
    """The lanes at `index`, with the last one standing in for those past the end."""
    return jax.tree.map(lambda leaf: leaf.take(index, axis=0, mode="clip"), lanes)
