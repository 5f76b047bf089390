"""Which variables reach each entry of an array, and how linear primitives pass that on."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

from degenjax._support._internals import Equation, apply_equation

# About 150 MB for one array. A derivative with more is treated as dense.
_MOST_ENTRIES = 30_000_000


class TooDense(Exception):
    """Raised before a pattern is built that would be too large to keep."""


def require_room(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise TooDense


@dataclasses.dataclass(frozen=True)
class Reach:
    """An array of this `shape`, whose flat entry i depends on the columns in row i of `matrix`."""

    matrix: scipy.sparse.csr_array
    shape: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        """The flat place of each entry."""
        return np.arange(self.matrix.shape[0]).reshape(self.shape)

    def linked(self, sources: Any, targets: Any, shape: Sequence[int]) -> "Reach":
        """The array in which each target place depends on its sources. Negative places are void."""
        sources, targets = (a.ravel() for a in np.broadcast_arrays(sources, targets))
        real = (sources >= 0) & (targets >= 0)
        sources, targets, starts = sources[real], targets[real], self.matrix.indptr
        require_room(np.sum(starts[sources + 1] - starts[sources]))
        links = np.ones(sources.size, bool), (targets.astype(np.int32), sources.astype(np.int32))
        size = math.prod(shape), self.matrix.shape[0]
        return Reach(scipy.sparse.csr_array(links, shape=size) @ self.matrix, tuple(shape))

    def taken(self, sources: np.ndarray) -> "Reach":
        """The array of the entries at these places."""
        return self.linked(sources, np.arange(sources.size).reshape(sources.shape), sources.shape)

    def spread(self, shape: tuple[int, ...]) -> "Reach":
        """This array, broadcast."""
        return self if shape == self.shape else self.taken(np.broadcast_to(self.places, shape))

    def masked(self, keep: np.ndarray) -> "Reach":
        """This array, with zeros where `keep` is false."""
        return self if keep.all() else self.taken(np.where(keep, self.places, -1))

    def summed(self, axes: Sequence[int]) -> "Reach":
        """The sum over these axes."""
        shape = [size for axis, size in enumerate(self.shape) if axis not in axes]
        targets = np.expand_dims(np.arange(math.prod(shape)).reshape(shape), tuple(axes))
        return self.linked(self.places, targets, shape)


class Support(np.ndarray):
    """An array of which only the zeros are known. It is true in place of its other entries."""


def union(values: Sequence[Any], shape: tuple[int, ...]) -> Reach | None:
    """The sum of those `values` that are a `Reach`, and None if none is."""
    matrices = [value.spread(shape).matrix for value in values if isinstance(value, Reach)]
    return Reach(sum(matrices[1:], matrices[0]), shape) if matrices else None


def joined(values: Sequence[Any], shapes: Sequence[Any]) -> tuple[Reach, list[np.ndarray]]:
    """All `values` as one flat array, and their places in it. What is no `Reach` has place −1."""
    matrices, places, start = [], [], 0
    for value, shape in zip(values, shapes, strict=True):
        places.append(start + value.places if isinstance(value, Reach) else np.full(shape, -1))
        if isinstance(value, Reach):
            matrices.append(value.matrix)
            start += value.matrix.shape[0]
    matrix = scipy.sparse.vstack(matrices, "csr") if matrices[1:] else matrices[0]
    return Reach(matrix, (start,)), places


def _plain_gather(values: Any, indices: Any, *, slice_sizes: Any, **params: Any) -> Any:
    plain = values.ndim == 1 and slice_sizes == (1,) and not params["dimension_numbers"].offset_dims
    inside = plain and indices.shape[-1] == 1 and np.all((indices >= 0) & (indices < values.size))
    return values[indices[..., 0]] if inside else None


def _plain_pad(values: Any, fill: Any, *, padding_config: Any, **_: Any) -> Any:
    is_plain = all(min(low, high) >= 0 == inner for low, high, inner in padding_config)
    widths = [config[:2] for config in padding_config]
    return np.pad(values, widths, constant_values=fill) if is_plain and widths else None


def _plain_convert(values: Any, *, new_dtype: Any, **_: Any) -> Any:
    """Where a float does not fit an integer, XLA saturates and NumPy does not."""
    is_plain = values.dtype.kind in "biu" or values.dtype.kind == np.dtype(new_dtype).kind == "f"
    return values.astype(new_dtype) if is_plain else None


def _broadcast(values: Any, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Any:
    ordered = values.transpose(np.argsort(broadcast_dimensions))
    new_axes = tuple(set(range(len(shape))) - set(broadcast_dimensions))
    return np.broadcast_to(np.expand_dims(ordered, new_axes), shape)


# The commonest primitives in NumPy, because JAX would compile each use of them by itself.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, out_dtype=None, **_: a * b if out_dtype is None else None,
    "neg": lambda a, **_: -a,
    "lt": lambda a, b, **_: a < b,
    "eq": lambda a, b, **_: a == b,
    "pad": _plain_pad,
    "rev": lambda a, *, dimensions, **_: np.flip(a, dimensions),
    "squeeze": lambda a, *, dimensions, **_: np.squeeze(a, dimensions),
    "transpose": lambda a, *, permutation, **_: a.transpose(permutation),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda a, *, axis, **_: list(np.moveaxis(a, axis, 0)),
    "reshape": lambda a, *, new_sizes, dimensions, **_: (
        None if dimensions else a.reshape(new_sizes)
    ),
    "iota": lambda *, shape, dimension, dtype, **_: np.indices(shape, dtype)[dimension],
    "select_n": lambda which, *cases, **_: np.choose(which.astype(int), cases, mode="clip"),
    "convert_element_type": _plain_convert,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "split": lambda a, *, sizes, axis, **_: np.split(a, np.cumsum(sizes[:-1], dtype=int), axis),
    "gather": _plain_gather,
    "slice": lambda a, *, start_indices, limit_indices, strides, **_: a[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * a.ndim))
    ],
    "broadcast_in_dim": _broadcast,
}


def run(eqn: Equation, inputs: Sequence[Any]) -> Sequence[Any]:
    """The results of an equation for constant inputs, even while a function is being traced."""
    result, primitive = None, eqn.primitive
    # A literal is a Python number, with which NumPy would round and overflow in 64 bits.
    inputs = [
        value if is_key(var.aval) else np.asarray(value, var.aval.dtype)
        for value, var in zip(inputs, eqn.invars, strict=True)
    ]
    if primitive.name in _IN_NUMPY and not any(is_key(var.aval) for var in eqn.invars):
        # A release may rename a parameter.
        with contextlib.suppress(TypeError), np.errstate(all="ignore"):
            result = _IN_NUMPY[primitive.name](*inputs, **eqn.params)
    if result is None:
        with jax.ensure_compile_time_eval():
            return apply_equation(eqn, inputs)
    return result if primitive.multiple_results else [result]


def _numbered(places: np.ndarray, aval: Any) -> np.ndarray:
    """Places as values of a primitive's own type, counted from one so that zero is void."""
    if places.max(initial=0) >= 2 ** jax.dtypes.finfo(aval.dtype).nmant:
        raise TooDense
    return (places + 1).astype(aval.dtype)


def _places(numbers: Any) -> np.ndarray:
    return np.nan_to_num(np.real(np.asarray(numbers))).astype(int) - 1


def is_float(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, np.inexact)


def is_key(aval: Any) -> bool:
    return jax.dtypes.issubdtype(aval.dtype, jax.dtypes.extended)


def moved(eqn: Equation, inputs: Sequence[Any]) -> list[Reach]:
    """A primitive that copies entries, run on their places to see where each one comes from."""
    avals = [var.aval for var in eqn.invars]
    whole, places = joined(inputs, [aval.shape for aval in avals])
    operands = [
        _numbered(place, aval) if is_float(aval) else value
        for value, place, aval in zip(inputs, places, avals, strict=True)
    ]
    return [whole.taken(_places(numbers)) for numbers in run(eqn, operands)]


def scattered(eqn: Equation, indices: Any, updates: Reach) -> Reach:
    """The updates of a scatter-add. Its transpose tells where each one goes."""
    aval, layout = eqn.outvars[0].aval, eqn.params["dimension_numbers"]
    targets = np.arange(aval.size).reshape(aval.shape)
    indices = np.asarray(indices)
    if aval.ndim == 1 == len(layout.inserted_window_dims) and np.isin(indices, targets).all():
        return updates.linked(updates.places, indices[..., 0], aval.shape)
    zeros, like = np.zeros(aval.shape, aval.dtype), np.zeros(updates.shape, aval.dtype)
    with jax.ensure_compile_time_eval():
        _, pull_back = jax.vjp(lambda u: apply_equation(eqn, [zeros, indices, u])[0], like)
        (numbers,) = pull_back(_numbered(targets, aval))
    return updates.linked(updates.places, _places(numbers), aval.shape)


def accumulated(eqn: Equation, value: Reach) -> Reach:
    """A cumulative sum."""
    places = np.moveaxis(value.places, eqn.params["axis"], 0)
    require_room(places.size * len(places) // 2)
    later, earlier = np.tril_indices(len(places))[:: -1 if eqn.params["reverse"] else 1]
    return value.linked(places[earlier], places[later], value.shape)


def convolved(eqn: Equation, inputs: Sequence[Any], side: int) -> Reach:
    """The share of a convolution that comes from its operand on this `side`.

    This counts with integers, since a device may convolve at a precision that loses places.
    """
    params, avals = eqn.params, [var.aval for var in (*eqn.invars, *eqn.outvars)]
    # The axes are (batch, feature, *space), and for the kernel (output, input, *space).
    image, kernel, result = (
        np.arange(aval.size).reshape(aval.shape).transpose(order)
        for aval, order in zip(avals, params["dimension_numbers"], strict=True)
    )
    require_room(result.size * math.prod(kernel.shape[1:]))
    batch, output, *axes = np.indices((*result.shape, *kernel.shape[1:]), sparse=True)
    rank = result.ndim - 2
    spots, feature, taps = axes[:rank], axes[rank], axes[rank + 1 :]
    inside, sources = np.True_, []
    for axis, size in enumerate(image.shape[2:]):
        offset = taps[axis] * params["rhs_dilation"][axis] - params["padding"][axis][0]
        spread = spots[axis] * params["window_strides"][axis] + offset
        source, gap = np.divmod(spread, params["lhs_dilation"][axis])
        inside = inside & (gap == 0) & (source >= 0) & (source < size)
        sources.append(np.clip(source, 0, size - 1))

    def group(kind: str) -> np.ndarray:
        return output * params[f"{kind}_group_count"] // max(1, len(kernel))

    member = group("batch") * len(result) + batch
    channel = group("feature") * kernel.shape[1] + feature
    factors = image[member, channel, *sources], kernel[output, feature, *taps]
    inside = inside & nonzeros(inputs[1 - side], avals[1 - side]).ravel()[factors[1 - side]]
    targets = np.where(inside, result[batch, output, *spots], -1)
    return inputs[side].linked(factors[side], targets, avals[2].shape)


def nonzeros(value: Any, aval: Any) -> np.ndarray:
    """Marks the entries of an operand that can be nonzero."""
    varies = value is None or isinstance(value, Reach)
    return np.broadcast_to(varies or np.asarray(value) != 0, aval.shape)


def _grouped(eqn: Equation, array: np.ndarray, side: int) -> np.ndarray:
    """An operand of a matrix product, with three axes: batch, contracted and free."""
    contracted, batch = (axes[side] for axes in eqn.params["dimension_numbers"])
    free = [axis for axis in range(array.ndim) if axis not in (*batch, *contracted)]
    sizes = [math.prod(array.shape[axis] for axis in group) for group in (batch, contracted, free)]
    return array.transpose([*batch, *contracted, *free]).reshape(sizes)


def product_of_masks(eqn: Equation, masks: Sequence[np.ndarray]) -> np.ndarray:
    """The entries of a matrix product that can be nonzero. Sums of ones cannot cancel."""
    left, right = (_grouped(eqn, mask, side).astype(np.float32) for side, mask in enumerate(masks))
    return (left.swapaxes(1, 2) @ right).reshape(eqn.outvars[0].aval.shape) != 0


def multiplied(eqn: Equation, inputs: Sequence[Any], side: int) -> Reach:
    """The share of a matrix product that comes from its operand on this `side`."""
    value, shape = inputs[side], eqn.outvars[0].aval.shape
    sources = _grouped(eqn, value.places, side)
    nonzero = _grouped(eqn, nonzeros(inputs[1 - side], eqn.invars[1 - side].aval), 1 - side)
    sizes = len(sources), *[sources.shape[2], nonzero.shape[2]][:: -1 if side else 1]
    targets = np.arange(math.prod(shape)).reshape(sizes)
    targets = targets if side else targets.swapaxes(1, 2)
    if nonzero.all():
        sums = value.taken(sources).summed([1])
        return sums.linked(sums.places[:, None], targets, shape)
    require_room(np.count_nonzero(nonzero) * sources.shape[2])
    block, inner, outer = np.nonzero(nonzero)
    return value.linked(sources[block, inner], targets[block, outer], shape)
