"""Maps a function over the lanes of a window, which stay on the last axis throughout.

`vmap` moves them to the front at every reshape, concatenation and gather, and the CPU then works
on one number at a time. A primitive that has no rule here is left to `vmap`.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from degenjax._algebra import reduced
from degenjax._support._internals import Equation, Program, apply_equation, is_literal, opened

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "pow", "atan2", "max", "min", "select_n"),
    *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "neg", "integer_pow", "exp"),
}
# With this many multiplications for each lane, a matrix product is worth a call to a library.
_LEAST_FOR_LIBRARY = 2000


def lanewise(function: Callable[..., Any], has_lanes: Sequence[bool], *arguments: Any) -> Any:
    """`function(*arguments)` for each lane of the leaves that `has_lanes` marks."""
    leaves, structure = jax.tree.flatten(arguments)
    own = [jnp.asarray(leaf) for leaf, mark in zip(leaves, has_lanes, strict=True) if mark]
    width = own[0].shape[-1]

    def of_one(*own: Any) -> Any:
        given = iter(own)
        pairs = zip(leaves, has_lanes, strict=True)
        return function(*jax.tree.unflatten(structure, [next(given) if m else a for a, m in pairs]))

    types = (jax.ShapeDtypeStruct(a.shape[:-1], a.dtype, weak_type=a.weak_type) for a in own)
    program, like = jax.make_jaxpr(of_one, return_shape=True)(*types)
    results = zip(_run(program, own, width), program.out_avals, strict=True)
    widened = [_widened(result, kind.shape, kind.shape, width) for result, kind in results]
    return jax.tree.unflatten(jax.tree.structure(like), widened)


def _run(program: Program, inputs: Sequence[Any], width: int) -> list[Any]:
    """A value has lanes if it has one axis more than its variable."""
    jaxpr, constants = opened(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def look_up(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        results = _apply(equation, look_up(equation.invars), width)
        values.update(zip(equation.outvars, results, strict=True))
    return look_up(jaxpr.outvars)


def _widened(value: Any, own: tuple[int, ...], shape: tuple[int, ...], width: int) -> Array:
    """A value whose variable has the shape `own`, broadcast to `shape` and to all lanes."""
    axes = [*range(len(own)), len(shape)][: np.ndim(value)]
    return lax.broadcast_in_dim(value, (*shape, width), axes)


def _apply(equation: Equation, operands: list[Any], width: int) -> Sequence[Any]:
    shapes = [atom.aval.shape for atom in equation.invars]
    has_lanes = [np.ndim(a) > len(shape) for a, shape in zip(operands, shapes, strict=True)]
    name, params = equation.primitive.name, equation.params
    if not any(has_lanes):
        return apply_equation(equation, operands)
    if name == "jit":
        return _run(params["jaxpr"], operands, width)

    def widened(shape: Any = None) -> list[Array]:
        pairs = zip(operands, shapes, strict=True)
        return [_widened(a, own, own if shape is None else shape, width) for a, own in pairs]

    shape = equation.outvars[0].aval.shape if equation.outvars else ()
    if name in ("sin", "cos", "tan"):
        # XLA takes these for cheap, and repeats them for every use. It repeats no division.
        return [lax.div(apply_equation(equation, operands)[0], 0 * operands[0] + 1)]
    if name in _ELEMENTWISE:
        return apply_equation(equation, widened(shape))
    if name in ("concatenate", "stack", "unstack", "split"):  # these name an axis from the left
        return apply_equation(equation, widened())
    if name == "broadcast_in_dim":
        axes = *params["broadcast_dimensions"], len(shape)
        return [lax.broadcast_in_dim(operands[0], (*shape, width), axes)]
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [lax.reshape(operands[0], (*shape, width))]
    if name == "transpose":
        return [lax.transpose(operands[0], (*params["permutation"], len(shape)))]
    if name == "reduce_sum" and len(params["axes"]) == 1 and _is_real(operands[0]):
        return [reduced(lax.add, operands[0], params["axes"][0])]
    if name == "gather" and not has_lanes[1]:
        return [_gather(params, len(shape), *operands)]
    if name == "dot_general" and all(has_lanes) and (product := _product(equation, *operands)):
        return product
    mapped = [-1 if mark else None for mark in has_lanes]
    return jax.vmap(lambda *own: apply_equation(equation, own), mapped, -1)(*operands)


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _gather(params: Any, rank: int, array: Array, indices: Any) -> Array:
    layout = params["dimension_numbers"]
    return lax.gather(
        array,
        indices,
        layout._replace(offset_dims=(*layout.offset_dims, rank)),
        (*params["slice_sizes"], array.shape[-1]),
        mode=params["mode"],
        fill_value=params["fill_value"],
    )


def _product(equation: Equation, left: Array, right: Array) -> list[Array] | None:
    """A `dot_general` as a sum of products, unless it is a large product of matrices."""
    summed, shared = equation.params["dimension_numbers"]
    result, terms = equation.outvars[0].aval, math.prod(left.shape[axis] for axis in summed[0])
    entries = max(math.prod(array.shape[:-1]) for array in (left, right))
    is_small = 0 < result.size * terms <= max(entries, _LEAST_FOR_LIBRARY)
    if not (is_small and left.dtype == right.dtype == result.dtype and _is_real(left)):
        return None

    def arranged(side: int, array: Array) -> Array:
        """With the axes (summed, shared, free, lanes), each kind merged into one."""
        free = [a for a in range(array.ndim - 1) if a not in (*summed[side], *shared[side])]
        groups = summed[side], shared[side], free, [array.ndim - 1]
        array = lax.transpose(array, [axis for group in groups for axis in group])
        ends = np.cumsum([0, *map(len, groups)])
        return array.reshape([math.prod(array.shape[a:b]) for a, b in itertools.pairwise(ends)])

    products = arranged(0, left)[:, :, :, None] * arranged(1, right)[:, :, None]
    return [reduced(lax.add, products, 0).reshape(*result.shape, left.shape[-1])]
