"""Turns starts, bounds and function values, as people write them, into arrays."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join
from degenjax._groups import without_huge
from degenjax._support._internals import any_traced, is_traced
from degenjax._support._pytree import Record, children_with, node_count, static

NUMERIC: Any = (jax.Array, np.ndarray, np.generic, numbers.Number)


def _is_number_list(value: Any) -> bool:
    return isinstance(value, list) and all(
        isinstance(item, numbers.Real) or _is_number_list(item) for item in value
    )


def _array(value: Any, name: str) -> Any:
    """Keeps concrete values in NumPy, where they can still be inspected under jit."""
    if not isinstance(value, jax.Array):
        try:
            value = np.asarray(value)
        except ValueError as error:
            raise ValueError(f"`{name}` has rows of different lengths.") from error
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise TypeError(f"`{name}` must hold real numbers, but it holds {value.dtype}.")
    return value


def as_floats(tree: Any, name: str) -> Any:
    """The pytree with arrays of one floating type as leaves. A list of numbers is one array."""
    tree = jax.tree.map(lambda leaf: _array(leaf, name), tree, is_leaf=_is_number_list)
    leaves = jax.tree.leaves(tree)
    if not leaves:
        raise ValueError(f"`{name}` holds no numbers.")
    types = [jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves]
    floating = [dtype for dtype in types if jnp.issubdtype(dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floating) if floating else jnp.result_type(float)
    return jax.tree.map(
        lambda leaf: leaf if _is_strongly(leaf, dtype) else leaf.astype(dtype), tree
    )


def _is_strongly(array: Any, dtype: Any) -> bool:
    return array.dtype == dtype and not getattr(array, "weak_type", False)


def flatten(tree: Any, dtype: Any) -> Array:
    """All leaves in one vector."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(tree)]
    return join(leaves) if leaves else jnp.zeros(0, dtype)


class Shapes(Record):
    """The structure of a pytree, which turns a flat vector back into it."""

    tree: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Shapes":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @classmethod
    def of_value(cls, value: Any) -> "Shapes":
        """As `of`, but nothing at all, or a sequence of scalars, becomes a vector."""
        shapes = cls.of(value)
        if value is None or (isinstance(value, list | tuple) and not any(shapes.shapes)):
            return cls.of(np.empty(shapes.size))
        return shapes

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def unflatten(self, vector: Any) -> Any:
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + int(np.prod(shape))
            # See `_algebra.split` for why no slice may be empty.
            is_void = start == stop and isinstance(vector, jax.Array)
            part = jnp.zeros(0, vector.dtype) if is_void else vector[start:stop]
            leaves.append(part.reshape(shape))
            start = stop
        return self.tree.unflatten(leaves)


def call(function: Callable[..., Any], name: str, *args: Any) -> Any:
    """Calls a user's function, and names it if it cannot be called or traced."""
    try:
        return function(*args)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"`{name}` cannot be traced by JAX. Write it with `jax.numpy` in place of NumPy or "
            "`math`, and with `jnp.where` in place of `if`."
        ) from error
    except TypeError as error:
        if _accepts(function, args):
            raise TypeError(f"`{name}` failed: {error}") from error
        raise TypeError(
            f"`{name}` cannot be called with {len(args)} argument(s). Functions are called as "
            "fn(x) when `params` is None, else as fn(x, params). Bounds, scale and the "
            "limits of a Box are called as fn(params)."
        ) from error


def _accepts(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    try:
        inspect.signature(function).bind(*args)
    except TypeError:
        return False
    except ValueError:  # no signature to go by
        pass
    return True


class Bounds(Record):
    """Flat bounds on the user's variables. A side known to be infinite throughout is None.

    Attributes:
        vary: Whether they may depend on parameters, so that derivatives must allow for them.
        finite: For the lower and then the upper side, a byte for each entry that says whether it
            is finite. None if that is not known before the run.
    """

    lower: Any
    upper: Any
    vary: bool = static()
    finite: bytes | None = static()


def flat_bounds(bounds: Any, x: Any, params: Any, may_cross: bool = False) -> Bounds:
    """Broadcasts `Problem.bounds` against `x`, and checks what is known before the run."""
    vary = callable(bounds)
    if vary:
        bounds = call(bounds, "bounds", params)
    if bounds is None:
        return Bounds(None, None, False, None)
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError("`bounds` must give (lower, upper).")
    vary = vary or any(map(callable, bounds))
    lower, upper = (
        _flat_side(call(side, "bounds", params) if callable(side) else side, x, default)
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    lower, upper = without_huge(lower, upper)
    if isinstance(lower, np.ndarray) and isinstance(upper, np.ndarray):
        is_crossed = (lower > upper) & (not may_cross)
        wrong = np.flatnonzero(is_crossed | ~(lower < np.inf) | ~(upper > -np.inf))
        if wrong.size:
            i = wrong[0]
            raise ValueError(
                f"`bounds` leave no value for entry {i} of x: lower is {lower[i]}, "
                f"upper is {upper[i]}."
            )
    else:
        vary = True

    finite = None if vary else np.isfinite([lower, upper]).tobytes()

    def unless_absent(side: Any) -> Any:
        return None if isinstance(side, np.ndarray) and np.isinf(side).all() else side

    return Bounds(unless_absent(lower), unless_absent(upper), vary, finite)


def flat_scale(scale: Any, x: Any, params: Any) -> Any:
    """Broadcasts `Problem.scale` against `x`, with NaN where no size is given."""
    scale = call(scale, "scale", params) if callable(scale) else scale
    if scale is None:
        return None
    sizes = _flat_side(scale, x, np.nan, "`scale` does")
    if (
        isinstance(sizes, np.ndarray)
        and (wrong := np.flatnonzero((sizes <= 0) | np.isinf(sizes))).size
    ):
        raise ValueError(
            f"`scale` must be positive and finite, but for entry {wrong[0]} of x it is "
            f"{sizes[wrong[0]]}."
        )
    return jax.lax.stop_gradient(sizes) if is_traced(sizes) else sizes


def _flat_side(side: Any, x: Any, default: float, subject: str = "`bounds` do") -> Any:
    """One side of the bounds as a vector. `side` may be any prefix of the pytree `x`."""
    xp: Any = jnp if any_traced(side) else np

    def filled(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [filled(item) for item in value]
        return default if value is None else value

    def spread(value: Any, target: Any) -> list[Any]:
        if isinstance(value, dict | list | tuple) or node_count(value) > 1:
            if isinstance(target, list | tuple) and isinstance(value, list | tuple):
                pairs = list(zip(value, target, strict=True))
            elif node_count(target) > 1:
                pairs = children_with(value, target)
            else:
                return spread(xp.asarray(filled(value)), target)
            return [piece for pair in pairs for piece in spread(*pair)]
        return [
            xp.broadcast_to(xp.asarray(filled(value), leaf.dtype), leaf.shape).ravel()
            for leaf in jax.tree.leaves(target)
        ]

    try:
        with np.errstate(over="ignore"):  # a huge limit may be infinite in float32
            return xp.concatenate(spread(side, x))
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(np.shape, x)
        raise ValueError(f"{subject} not broadcast against x of shape {shapes}.") from error
