"""Runs work on a batch a window at a time, so that no member waits for the slowest.

`vmap` would put the members on the first axis, run both arms of every branch, and keep all
members in a loop until the last one ends. So the work stays one primitive until it is lowered,
when the platform and the number of members are known. It then runs on a window of lanes, which
lie on the last axis. When a quarter of them have finished, waiting members take their places.
On an accelerator, whose windows are wide, the last members of a batch move to narrower ones.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._algebra import pick
from degenjax._model._form import StandardForm
from degenjax._support._internals import checked_axes, late_primitive
from degenjax._support._loops import Packed, while_loop, while_running

_REFILL_BELOW = 0.75
_NARROWINGS = 8, 64  # each compiles the step once more, which only a batch of many windows repays
# A window is wide enough to hide the cost of starting kernels, and no wider: its arrays should
# stay in the cache, and the last members to finish pay for all of its lanes.
_CPU_ENTRIES, _CPU_WIDTHS = 2**13, (4, 128)
_AMPLE_WIDTH, _MANY_WINDOWS = 32, 32  # more lanes gain little, and need as many windows to repay
_ACCELERATOR_WIDTH = 4096
_AS_ACCELERATOR = False  # gives a CPU the settings of a GPU, to test and measure them there
_LEAST_WINDOWS = 4
_WINDOW_BYTES = 2**30


class Loop(NamedTuple):
    """Work whose length differs between members. Each function takes a window.

    Attributes:
        blank: Maps a form to a state in which no lane is `running`.
        admit: Starts the marked lanes of a state afresh.
        stepper: Maps (form, arguments) to the function that advances a state. It must leave
            the results of finished lanes as they are.
        finish: Maps a state to the results.
    """

    blank: Callable[[StandardForm], Any]
    admit: Callable[[Any, Array], Any]
    stepper: Callable[..., Callable[[Any], Any]]
    finish: Callable[[Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class _Job:
    """The static part of a call. Its operands are the leaves of (wanted, form, arguments)."""

    work: Any
    structure: Any
    results: Any


def in_windows(work: Any, like: Any, wanted: Any, form: StandardForm, *arguments: Any) -> Any:
    """`work(form, *arguments)` for one member, in a way that `vmap` turns into windows.

    Args:
        work: A `Loop`, or a function that takes a window. It has no derivative.
        like: A pytree of the shapes and types of its results.
        wanted: Whether they matter. If not, they may be zeros.
        form: The member's problem.
        arguments: Its further arrays.
    """
    if checked_axes() or form.traced.has_effects:
        # `jit` keeps constants inside, where a checked `shard_map` cannot come to see them vary.
        return jax.jit(functools.partial(_alone, work))(form, arguments)
    operands, structure = jax.tree.flatten((wanted, form, arguments))
    results = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    job, batched = _Job(work, structure, results), (False,) * len(operands)
    return jax.tree.unflatten(jax.tree.structure(like), _bind(*operands, job=job, batched=batched))


def window_width(form: StandardForm, count: int) -> int:
    structure = form._structure
    if form.on_cpu:
        entries = form.n + form.m + (structure.jacobian.size + structure.hessian.size) // 8
        most = min(count // _LEAST_WINDOWS, max(_AMPLE_WIDTH, count // _MANY_WINDOWS))
        width = np.clip(min(_CPU_ENTRIES // entries, most), *_CPU_WIDTHS)
    else:
        width = _ACCELERATOR_WIDTH
    fitting = _WINDOW_BYTES // (structure.system.entries * np.dtype(form.dtype).itemsize)
    return min(count, 1 << int(max(1, min(width, fitting))).bit_length() - 1)


def _alone(work: Any, form: StandardForm, arguments: Any) -> Any:
    if not isinstance(work, Loop):
        return work(form, *arguments)
    state = work.admit(work.blank(form), jnp.ones_like(form.tol, bool))
    return work.finish(_steps(work, form, arguments, Packed.of(state, form.tol.shape), 0).opened())


def _steps(loop: Loop, form: StandardForm, arguments: Any, state: Packed, until: Any) -> Packed:
    return while_running(loop.stepper(form, *arguments), state, form.tol, until)


def _count(operands: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((a.shape[:1] for a, own in zip(operands, batched, strict=True) if own), ())


def _shapes(*operands: Any, job: _Job, batched: Sequence[bool]) -> list[Any]:
    members = _count(operands, batched)
    return [jax.ShapeDtypeStruct(members + a.shape, a.dtype) for a in jax.tree.leaves(job.results)]


def _batch(operands: Any, axes: Any, *, job: _Job, batched: Sequence[bool]) -> Any:
    """An outer `vmap` adds its members to those of an inner one."""
    outer = [axis is not None for axis in axes]
    moved = [
        a if at is None else jnp.moveaxis(a, at, 0) for a, at in zip(operands, axes, strict=True)
    ]
    if not any(batched):
        results = _bind(*moved, job=job, batched=tuple(outer))
        return results, [0] * len(results)
    inner = next(a.shape[o] for a, o, own in zip(moved, outer, batched, strict=True) if own)
    members = (*_count(moved, outer), inner)

    def merged(array: Array, has_outer: bool, has_inner: bool) -> Array:
        if not (has_outer or has_inner):
            return array
        array = jnp.expand_dims(array, [0] * (not has_outer) + [1] * (not has_inner))
        shape = array.shape[2:]
        return jnp.broadcast_to(array, members + shape).reshape(members[0] * inner, *shape)

    either = tuple(a or b for a, b in zip(outer, batched, strict=True))
    results = _bind(*map(merged, moved, outer, batched), job=job, batched=either)
    return [a.reshape(members + a.shape[1:]) for a in results], [0] * len(results)


def _implement(on_cpu: bool, *operands: Any, job: _Job, batched: Sequence[bool]) -> list[Array]:
    on_cpu &= not _AS_ACCELERATOR
    if not any(batched):
        _, form, arguments = job.structure.unflatten(operands)
        return jax.tree.leaves(_alone(job.work, form.replace(on_cpu=on_cpu), arguments))
    (count,), shapes = _count(operands, batched), _shapes(*operands, job=job, batched=batched)
    if count == 0:
        return [jnp.zeros(a.shape, a.dtype) for a in shapes]
    _, places, _ = job.structure.unflatten(range(len(operands)))
    shared = set(jax.tree.leaves((places.data, places.constants)))

    def window(members: Array) -> tuple[StandardForm, Any]:
        def lanes(place: int, array: Array) -> Array:
            if batched[place]:
                return jnp.moveaxis(
                    array.at[members].get(mode="clip", wrap_negative_indices=False), 0, -1
                )
            if place in shared:
                return array
            return jnp.broadcast_to(array[..., None], array.shape + members.shape)

        _, form, arguments = job.structure.unflatten(map(lanes, range(len(operands)), operands))
        return form.replace(on_cpu=on_cpu), arguments

    form, _ = jax.eval_shape(window, np.zeros(1, np.int32))
    width = window_width(form, count)
    needed = jnp.max(jnp.where(operands[0], jnp.arange(1, count + 1, dtype=np.int32), 0))
    ends = np.cumsum([a.size // count for a in shapes])
    narrows = not on_cpu and count >= _LEAST_WINDOWS * width
    widths = [width, *(width // by for by in _NARROWINGS if narrows and width >= by)]
    table = _drain(job.work, window, jnp.zeros((count, ends[-1]), form.dtype), needed, widths)
    parts = zip(jnp.split(table, ends[:-1], axis=1), shapes, strict=True)
    return [part.reshape(a.shape).astype(a.dtype) for part, a in parts]


def _drain(
    work: Any, window: Callable[[Array], Any], table: Array, needed: Array, widths: list[int]
) -> Any:
    """Fills the first `needed` rows of `table`, each with all the results of one member."""
    width, *narrower = *widths, 0
    lanes: Any = np.arange(width, dtype=np.int32)
    none: Any = np.int32(0)
    count, table = len(table), jnp.pad(table, [(0, width), (0, 0)])

    def as_rows(results: Any) -> Array:
        leaves = jax.tree.leaves(results)
        return jnp.concatenate([a.reshape(-1, a.shape[-1]).astype(table.dtype) for a in leaves]).T

    def next_window(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = as_rows(_alone(work, *window(carry[0] + lanes)))
        return carry[0] + width, _written(carry[1], rows, carry[0])

    if not isinstance(work, Loop) or width == count:
        return while_loop(lambda carry: carry[0] < needed, next_window, (none, table))[1][:count]

    def advanced(log: _Log, members: Array, state: Any, until: Any) -> tuple[_Log, Any]:
        form, arguments = window(members)
        new = _steps(work, form, arguments, state, until)
        have_ended = state.opened().running & ~new.opened().running
        return log.with_rows(as_rows(work.finish(new.opened())), members, have_ended), new

    def turn(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        issued, members, log, state = carry
        free = ~state.opened().running
        queue = issued + jnp.cumsum(free, dtype=np.int32)
        members, issued = jnp.where(free, queue - 1, members), queue[-1]
        until = jnp.where(issued < needed, np.int32(_REFILL_BELOW * width), narrower[0])
        state = Packed.of(work.admit(state.opened(), free & (members < needed)), (width,))
        return issued, members, *advanced(log, members, state, until)

    log = _Log(table, jnp.zeros(len(table), np.int32), none)
    first = none, lanes, log, Packed.of(work.blank(window(lanes)[0]), (width,))
    _, members, log, state = while_loop(lambda c: c[0] < needed, turn, first)
    for narrow, until in itertools.pairwise(narrower):
        members, state = _running_first(members, state, narrow)
        log, state = advanced(log, members, state, until)
    return log.in_order(count)


class _Log(NamedTuple):
    """Results in the order in which members finish. A scatter would loop over the lanes."""

    rows: Array
    members: Array
    length: Array

    def with_rows(self, rows: Array, members: Array, are_new: Array) -> "_Log":
        order = jnp.argsort(~are_new, dtype=np.int32)
        return _Log(
            _written(self.rows, pick(rows, order), self.length),
            _written(self.members, pick(members, order), self.length),
            self.length + jnp.sum(are_new, dtype=np.int32),
        )

    def in_order(self, count: int) -> Array:
        is_written = np.arange(count) < self.length
        order = jnp.argsort(jnp.where(is_written, self.members[:count], count), dtype=np.int32)
        return jnp.where(is_written[:, None], pick(self.rows, order), 0)


def _written(table: Array, rows: Array, start: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(table, rows, start, 0, allow_negative_indices=False)


def _running_first(members: Array, state: Any, width: int) -> tuple[Array, Any]:
    kept = jnp.argsort(~state.opened().running)[:width]
    return jax.tree.map(lambda array: array[..., kept], (members, state))


_bind = late_primitive("in_windows", _shapes, _batch, _implement)
