"""The compiled part of a sweep: one chunk of starts, on one device or on a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from degenjax._form import StandardForm
from degenjax._inputs import flat_bounds
from degenjax._problem import Problem
from degenjax._pytree import Record
from degenjax._solution import Solution
from degenjax._solve import Task, solve_task

# The most starts in a chunk, and the most entries in all their Jacobians and Hessians.
_CPU_LIMITS = 4096, 2**21
_ACCELERATOR_LIMITS = 65536, 2**25


class Lanes(Record):
    """What differs between starts, stacked on a leading axis.

    Attributes:
        start: The starts themselves.
        own: For each leaf or None of the parameters, its values, or None if it is shared.
    """

    start: Any
    own: list[Any]

    @property
    def count(self) -> int:
        return len(jax.tree.leaves(self.start)[0])

    def params(self, shared: Any) -> Any:
        """The whole parameters of a single lane."""
        if not self.own:
            return shared
        leaves, structure = jax.tree.flatten(shared, is_leaf=lambda leaf: leaf is None)
        pairs = zip(leaves, self.own, strict=True)
        return jax.tree.unflatten(structure, [leaf if own is None else own for leaf, own in pairs])


class Batch(Record):
    """What all starts share.

    Attributes:
        task: The task, with only the shared parameters.
        problem: The problem, if each lane must work out its own bounds from it.
    """

    task: Task
    problem: Problem | None

    def solve(self, lane: Lanes, wanted: Array) -> Solution:
        """Solves one lane. One that only fills up a chunk takes no step."""
        params, bounds = lane.params(self.task.params), self.task.bounds
        if self.problem is not None:
            bounds = flat_bounds(self.problem.bounds, lane.start, params)
        max_steps = jnp.where(wanted, self.task.max_steps, 0)
        task = self.task.replace(params=params, bounds=bounds, max_steps=max_steps)
        return solve_task(task, lane.start, None)


def solve_chunk(batch: Batch, lanes: Lanes, wanted: Array, mesh: Mesh | None) -> Solution:
    """Solves the lanes that are `wanted`. Each device of `mesh` takes an equal run of lanes."""
    solve = jax.vmap(Batch.solve, in_axes=(None, 0, 0))
    if mesh is not None:
        split = PartitionSpec(mesh.axis_names)
        specs = PartitionSpec(), split, split
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    solutions = solve(batch, lanes, wanted)
    if mesh is not None and mesh.is_multi_process:  # every process gets the whole result
        return jax.lax.with_sharding_constraint(solutions, NamedSharding(mesh, PartitionSpec()))
    return solutions


def default_chunk_size(form: StandardForm, mesh: Mesh | None) -> int:
    """The largest power of two within the limits of the platform."""
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    most, entries = _CPU_LIMITS if platform == "cpu" else _ACCELERATOR_LIMITS
    fitting = max(1, entries // (form.n * (form.n + form.m)))
    return min(most, 1 << (fitting.bit_length() - 1))
