"""`sweep`: checks the arguments, and splits them into what starts share and what they do not."""

import numbers
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from degenjax._engine._method import Method
from degenjax._model._form import StandardForm
from degenjax._model._inputs import as_floats, flat_bounds, flat_scale
from degenjax._model._tracing import is_numeric
from degenjax._problem import Problem
from degenjax._solution import Multipliers
from degenjax._solve import check_steering, make_task
from degenjax._support._internals import any_traced, is_staging, is_traced
from degenjax._sweep._chunks import Lanes, default_chunk_size
from degenjax._sweep._result import Sweep, summarize
from degenjax._sweep._run import run_eagerly, run_traced


def sweep(
    problem: Problem,
    starts: Any,
    params: Any = None,
    *,
    params_axis: Any = None,
    method: Method | None = None,
    multipliers: Multipliers | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    progress: bool = True,
    sparse: bool | None = None,
    time_limit: float | None = None,
) -> Sweep:
    """Solves `problem` from every one of `starts`.

    The starts run in chunks of one size, so the working memory is bounded, and an eager call
    with another number of starts compiles nothing. Works under `jit`, `vmap` and `grad`.

    Cold starts of one problem with pairs are not all solved alike, so that they explore: `Hybrid`
    begins every fourth with a tight relaxation, which keeps it near its start.

    To solve all alike, use `jax.vmap` of `solve`. By default a chunk has up to 4096 starts on a
    CPU, and 65536 elsewhere.

    Under a `time_limit` the starts run in their order, with no progress bar, and one that takes far
    more steps than the others waits until the end. Those that did not finish have their best point
    so far, or their start and a NaN objective if they never began.

    Args:
        problem: What to solve.
        starts: Any pytree, with the starts stacked on the leading axis of every leaf.
        params: Any pytree, passed to every function as its second argument.
        params_axis: None if the starts share `params`, or 0 if each has its own, stacked as they
            are. As with `in_axes` of `jax.vmap`, a pytree of None and 0 mixes the two.
        method: One of `degenjax.methods`; by default `Hybrid()`.
        multipliers: Warm starts, stacked as in `Sweep.solutions.multipliers`.
        tol: The largest residual that counts as success, as for `solve`.
        max_steps: The step limit of each start; by default the method's own.
        mesh: Devices to spread the starts over. If they belong to several processes, each
            must make the same call, and each gets the whole result.
        chunk_size: How many starts a device holds at a time. By default it follows the size of
            the problem, the platform and the free memory.
        progress: Whether an eager sweep that takes long shows a bar, if stderr is a terminal.
        sparse: Whether to factor sparsely, as for `solve`.
        time_limit: Seconds for the whole sweep, compiling apart. Starts that have not finished
            by then have `Status.TIME_LIMIT`. It needs an eager call, in one process.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    starts = as_floats(starts, "starts")
    is_own = _own_leaves(params, params_axis)
    _check_counts(starts, params, is_own, multipliers)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, but it is {type(mesh).__name__}.")
    if not (chunk_size is None or (isinstance(chunk_size, numbers.Integral) and chunk_size > 0)):
        raise ValueError(f"`chunk_size` must be a positive integer, but it is {chunk_size!r}.")
    if mesh is not None:
        mesh = Mesh(mesh.devices.ravel(), "starts")

    first = jax.tree.map(_first, starts)
    first_params = jax.tree.map(lambda a, own: _first(a) if own else a, params, is_own)
    task = make_task(problem, first, first_params, method, tol, max_steps, sparse=sparse)
    explores = task.form.n_pairs and params_axis is None and multipliers is None
    number = np.arange(len(jax.tree.leaves(starts)[0]), dtype=np.int32) if explores else None
    stacked = _stacked(problem, task.form, first, params, is_own)
    lanes = Lanes(starts, multipliers, *stacked, number)
    is_eager = not (any_traced((task, lanes)) or is_staging())
    check_steering(is_eager, time_limit)
    if time_limit is not None and mesh is not None and mesh.is_multi_process:
        raise ValueError(
            "`time_limit` cannot span processes, whose clocks differ. Use `max_steps`."
        )
    size = int(chunk_size or default_chunk_size(task, lanes, mesh, is_eager))
    if not is_eager:
        return summarize(task.form._jit(run_traced, "size", "mesh")(task, lanes, size, mesh))
    return run_eagerly(task, lanes, size, mesh, progress, time_limit)


def _first(leaf: Any) -> Any:
    return leaf[0] if is_traced(leaf) else np.asarray(leaf)[0, ...]


def _stacked(
    problem: Problem, form: StandardForm, x: Any, params: Any, is_own: Any
) -> tuple[dict[int, Any], Any]:
    """The `data` and the `limits` of `Lanes`. `form` and `x` are those of the first start."""
    (leaves, structure), owned = jax.tree.flatten(params), jax.tree.leaves(is_own)
    own = {place: leaf for place, leaf in enumerate(leaves) if owned[place]}
    numeric = [place for place, leaf in enumerate(leaves) if is_numeric(leaf)]
    data = {i: own[numeric[k]] for i, k in enumerate(form.traced.read) if numeric[k] in own}

    def limits(own: dict[int, Any]) -> Any:
        given = jax.tree.unflatten(structure, [own.get(i, leaf) for i, leaf in enumerate(leaves)])
        return flat_bounds(problem.bounds, x, given), flat_scale(problem.scale, x, given)

    move = own and (form.bounds.vary or callable(problem.scale))
    return data, jax.vmap(limits)(own) if move else None


def _own_leaves(params: Any, params_axis: Any) -> Any:
    """For each leaf of `params`, whether it differs between starts."""

    def is_none(value: Any) -> bool:
        return value is None

    if params_axis is None:
        return jax.tree.map(lambda _: False, params)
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
    pairs = zip(leaves, axes, strict=True)
    marks = [None if leaf is None else axis == 0 and is_numeric(leaf) for leaf, axis in pairs]
    return jax.tree.unflatten(structure, marks)


def _check_counts(starts: Any, params: Any, is_own: Any, multipliers: Any) -> None:
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(starts)}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            "`starts` must stack one or more starts on the leading axis of every leaf, but its "
            f"shapes are {jax.tree.map(np.shape, starts)}."
        )
    ((count,),) = counts
    pairs = zip(*map(jax.tree.leaves, (params, is_own)), strict=True)
    stacks = {
        "`params`, where `params_axis` is 0,": [leaf for leaf, own in pairs if own],
        "`multipliers`": jax.tree.leaves(multipliers),
    }
    for name, leaves in stacks.items():
        if any(np.shape(leaf)[:1] != (count,) for leaf in leaves):
            raise ValueError(
                f"{name} must have a leading axis of length {count}, one entry for each start. "
                f"The shapes there are {[np.shape(leaf) for leaf in leaves]}."
            )
