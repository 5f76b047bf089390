"""The compiled part of a sweep: one chunk of starts, on one device or on a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from degenjax._solution import Solution
from degenjax._solve import Task, solve_task
from degenjax._support._pytree import Record
from degenjax._sweep._swaps import run_with_swaps

# The most starts in a chunk, and the most entries in all their Jacobians and Hessians.
_CPU_LIMITS = 4096, 2**22
_ACCELERATOR_LIMITS = 65536, 2**27


class Lanes(Record):
    """What differs between starts, stacked on a leading axis.

    Attributes:
        start: The starts themselves, with their `multipliers` if any are given.
        data: Those of the standard form that are not shared, by their places.
        limits: Its bounds and scale, or None if they are shared.
        number: Counts the starts where they are to explore, or else is None.
    """

    start: Any
    multipliers: Any
    data: dict[int, Any]
    limits: Any
    number: Any

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.start)[0])


def _solve_lane(task: Task, lane: Lanes, wanted: Array) -> Solution:
    """One that only fills up a chunk takes no step."""
    form = task.form.replace(data=[lane.data.get(*item) for item in enumerate(task.form.data)])
    if lane.limits is not None:
        form = form.replace(bounds=lane.limits[0], scale=lane.limits[1])
    task = task.replace(form=form, max_steps=jnp.where(wanted, task.max_steps, -1))
    if form._choices and form._choices.quotas:
        return solve_task(task, lane.start, lane.multipliers, lane.number, run_with_swaps)
    return solve_task(task, lane.start, lane.multipliers, lane.number)


def solve_chunk(task: Task, lanes: Lanes, wanted: Array, mesh: Mesh | None) -> Solution:
    """Solves the lanes that are `wanted`. Each device of `mesh` takes an equal run of lanes."""
    solve = jax.vmap(_solve_lane, in_axes=(None, 0, 0))
    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), split, split
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    solutions = solve(task, lanes, wanted)
    if mesh is not None and mesh.is_multi_process:  # every process gets the whole result
        return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))
    return solutions


def default_chunk_size(task: Task, lanes: Lanes, mesh: Mesh | None, is_eager: bool) -> int:
    """The largest power of two within the limits of the platform.

    Where a device reports its free memory, an eager sweep also fits what its program needs.
    """
    device = (jax.local_devices() if mesh is None else mesh.local_devices)[0]
    most, entries = _CPU_LIMITS if device.platform == "cpu" else _ACCELERATOR_LIMITS
    form, structure = task.form, task.form._structure
    each = 10 * (form.n + form.m) + structure.jacobian.size + structure.hessian.size
    size = _power_of_two(min(most, entries // each))
    # Processes must agree on the size, and their devices need not.
    free = _free_bytes(device) if is_eager and not (mesh and mesh.is_multi_process) else None
    while free is not None and (needed := _bytes_needed(task, lanes, size, mesh)) > free:
        if size == 1:
            raise MemoryError(
                f"One start needs {needed / 1e9:.2g} GB, and {device} has {free / 1e9:.2g} GB "
                "free. Try float32, a sparser statement of the problem, or the CPU."
            )
        size = _power_of_two(size * free // needed)
    return size


def _power_of_two(limit: int) -> int:
    return 1 << (max(1, limit).bit_length() - 1)


def _free_bytes(device: Any) -> int | None:
    """The share of one chunk: results wait on the device while the next ones run."""
    stats = device.memory_stats() or {}
    return (stats["bytes_limit"] - stats["bytes_in_use"]) // 2 if "bytes_limit" in stats else None


def _bytes_needed(task: Task, lanes: Lanes, size: int, mesh: Mesh | None) -> int:
    count = size * (1 if mesh is None else mesh.size)
    chunk = jax.tree.map(
        lambda a: np.broadcast_to(np.asarray(a)[0], (count, *np.shape(a)[1:])), lanes
    )
    program = task.form._jit(solve_chunk, "mesh").lower(task, chunk, np.ones(count, bool), mesh)
    used = program.compile().memory_analysis()
    return used.argument_size_in_bytes + used.output_size_in_bytes + used.temp_size_in_bytes
