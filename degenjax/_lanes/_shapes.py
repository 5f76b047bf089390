"""Primitives that only move entries, applied to NumPy arrays of anything."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import lax


def _broadcast_in_dim(
    x: np.ndarray, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: Any
) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    index: Any = (*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)
    return x[index]


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, interior) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        places = low + (interior + 1) * np.arange(len(x))
        length = low + high + len(x) + interior * max(len(x) - 1, 0)
        padded = np.full((length, *x.shape[1:]), fill, x.dtype)
        inside = (places >= 0) & (places < length)
        padded[places[inside]] = x[inside]
        x = np.moveaxis(padded, 0, axis)
    return x


def _unstack(x: np.ndarray, *, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]


MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "copy": lambda x: x,
    "pad": _pad,
    "pvary": lambda x, **_: x,
    "reshape": lambda x, *, new_sizes, dimensions, **_: x.transpose(
        range(x.ndim) if dimensions is None else dimensions
    ).reshape(new_sizes),
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "slice": _slice,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: np.squeeze(x, dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "stop_gradient": lambda x: x,
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": _unstack,
}


def block(shape: Sequence[int], corner: Sequence[int], sizes: Sequence[int]) -> tuple[Any, ...]:
    """The index of a dynamic slice, which is moved inside the array if it sticks out."""
    starts = np.clip(np.asarray(corner, int), 0, np.subtract(shape, sizes))
    return (*map(slice, starts, starts + sizes), ...)


def positions(
    operand: Sequence[int], indices: np.ndarray, shape: Sequence[int], numbers: Any
) -> np.ndarray | None:
    """For each entry of a gather's result or of a scatter's update, its flat place in the operand.

    None if an index is out of range, since what happens then depends on the mode.
    """
    assert isinstance(numbers, lax.GatherDimensionNumbers | lax.ScatterDimensionNumbers)
    # Both kinds list the same five things in the same order.
    window_axes, collapsed, indexed, batching, indices_batching = numbers
    grid = np.indices(shape)
    batch = [grid[axis] for axis in range(len(shape)) if axis not in window_axes]
    place = np.zeros((len(operand), *shape), int)
    windowed = [axis for axis in range(len(operand)) if axis not in (*collapsed, *batching)]
    for axis, window_axis in zip(windowed, window_axes, strict=True):
        place[axis] += grid[window_axis]
    for axis, batch_axis in zip(batching, indices_batching, strict=True):
        place[axis] += batch[batch_axis]
    for component, axis in enumerate(indexed):
        place[axis] += indices[(*batch, component)].astype(int)
    try:
        return np.asarray(np.ravel_multi_index(tuple(place), operand))
    except ValueError:
        return None
