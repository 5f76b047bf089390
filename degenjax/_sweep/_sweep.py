"""`sweep`: checks the arguments, and splits them into what starts share and what they do not."""

import numbers
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from degenjax._form import StandardForm
from degenjax._inputs import as_floats
from degenjax._problem import Problem
from degenjax._solve import Task, make_task
from degenjax._sweep._chunks import Batch, Lanes, default_chunk_size
from degenjax._sweep._result import Sweep, summarize
from degenjax._sweep._run import run_eagerly, run_traced
from degenjax.methods._base import Method


def sweep(
    problem: Problem,
    starts: Any,
    params: Any = None,
    *,
    params_axis: Any = None,
    method: Method | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    sparse: bool | None = None,
) -> Sweep:
    """Solves `problem` from every one of `starts`.

    The starts run in chunks of one size, so the working memory is bounded, and an eager call
    with another number of starts compiles nothing. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: What to solve.
        starts: Any pytree, with the starts stacked on the leading axis of every leaf.
        params: Any pytree, passed to every function as its second argument.
        params_axis: None if the starts share `params`, or 0 if each has its own, stacked as they
            are. As with `in_axes` of `jax.vmap`, a pytree of None and 0 mixes the two.
        method: One of `degenjax.methods`; by default `Hybrid()`.
        tol: The largest residual that counts as success, as for `solve`.
        max_steps: The step limit of each start; by default the method's own.
        mesh: Devices to spread the starts over. If they belong to several processes, each
            must make the same call, and each gets the whole result.
        chunk_size: How many starts a device holds at a time. By default it follows the size of
            the problem and the platform.
        progress: Whether an eager sweep that takes long shows a bar, if stderr is a terminal.
        sparse: Whether to use sparse linear algebra, as for `solve`.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    starts = as_floats(starts, "starts")
    shared, own = _split(params, params_axis)
    lanes = Lanes(starts, own)
    _check_counts(lanes)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but it is {type(mesh).__name__}.")
    if not (chunk_size is None or (isinstance(chunk_size, numbers.Integral) and chunk_size > 0)):
        raise ValueError(f"`chunk_size` must be a positive integer, but it is {chunk_size!r}.")
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), "starts")

    first = jax.tree.map(_first, lanes)
    task = make_task(
        problem, first.start, first.params(shared), method, tol, max_steps, sparse=sparse
    )
    bounds_vary = task.bounds.vary and bool(jax.tree.leaves(own))
    batch = Batch(task.replace(params=shared), problem if bounds_vary else None)
    form = _standard_form(task, first.start)
    size = int(chunk_size or default_chunk_size(form, mesh))
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((batch, lanes, form))):
        return summarize(run_traced(batch, lanes, size, mesh))
    return jax.device_put(summarize(run_eagerly(batch, lanes, size, mesh, progress)))


@jax.jit
def _standard_form(task: Task, start: Any) -> StandardForm:
    """Its leaves are tracers under `jit`, and when a function closes over a tracer."""
    return StandardForm._build(task.functions.problem, task.bounds, start, task.params, task.tol)


def _first(leaf: Any) -> Any:
    return leaf[0] if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)[0, ...]


def _split(params: Any, params_axis: Any) -> tuple[Any, list[Any]]:
    """`params` with None for the leaves that differ between starts, and a list of those leaves.

    The list has an entry for every leaf and every None of `params`: None if it is shared.
    """

    def is_none(value: Any) -> bool:
        return value is None

    if params_axis is None:
        return params, []
    if params is None:
        raise ValueError("`params_axis` is given, but `params` is None.")
    try:
        axes = jax.tree.broadcast(params_axis, params, is_leaf=is_none)
    except ValueError as error:
        raise ValueError("`params_axis` does not match the structure of `params`.") from error
    axes = jax.tree.leaves(axes, is_leaf=is_none)
    if not all(axis is None or (type(axis) is int and axis == 0) for axis in axes):
        raise ValueError(f"`params_axis` must hold only None or 0, but it is {params_axis!r}.")
    leaves, structure = jax.tree.flatten(params, is_leaf=is_none)
    pairs = list(zip(leaves, axes, strict=True))
    shared = jax.tree.unflatten(structure, [leaf if axis is None else None for leaf, axis in pairs])
    return shared, [None if axis is None else leaf for leaf, axis in pairs]


def _check_counts(lanes: Lanes) -> None:
    def leading(tree: Any) -> set[tuple[int, ...]]:
        return {np.shape(leaf)[:1] for leaf in jax.tree.leaves(tree)}

    counts = leading(lanes.start)
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "`starts` must stack one or more starts on the leading axis of every leaf, but its "
            f"shapes are {jax.tree.map(np.shape, lanes.start)}."
        )
    if leading(lanes.own) - counts:
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(lanes.own)]
        raise ValueError(
            f"`params` must have a leading axis of length {lanes.count}, one entry for each "
            f"start, where `params_axis` is 0. The shapes there are {shapes}."
        )
