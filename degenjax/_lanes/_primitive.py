"""The primitive that runs a `Machine`, and its rules."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from degenjax._lanes._machine import Machine
from degenjax._lanes._pool import run_on_cpu

# An outer vmap adds its lanes to an inner one's only if those are too few to keep a window full.
_FEW_LANES = 256

# `batched` marks the operands that have a leading axis of lanes. If any has, so has every result.
_machine_p = Primitive("machine")
_machine_p.multiple_results = True


def run_machine(machine: Machine, operands: Sequence[Any]) -> list[Array]:
    """The same as `machine(*operands)`, but faster to compile and to run."""
    return _machine_p.bind(*operands, machine=machine, batched=(False,) * len(operands))


def _lanes(operands: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    return next((x.shape[:1] for x, b in zip(operands, batched, strict=True) if b), ())


def _plain(*operands: Any, machine: Machine, batched: Sequence[bool]) -> list[Array]:
    if not any(batched):
        return machine(*operands)
    return jax.vmap(machine, [0 if is_batched else None for is_batched in batched])(*operands)


def _on_cpu(*operands: Any, machine: Machine, batched: Sequence[bool]) -> list[Array]:
    # Each call of a program pays for every scalar in its unrolled kernels, which one lane
    # cannot earn back.
    has_lanes = any(isinstance(size, int) and size > 1 for size in _lanes(operands, batched))
    results = run_on_cpu(machine, operands, batched) if has_lanes else None
    return results or _plain(*operands, machine=machine, batched=batched)


def _result_types(*operands: Any, machine: Machine, batched: Sequence[bool]) -> list[Any]:
    lanes = _lanes(operands, batched)
    return [jax.core.ShapedArray(lanes + aval.shape, aval.dtype) for aval in machine.state]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> Any:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(functools.partial(_plain, **params), list(primals), tangents)


def _batch(
    operands: Sequence[Any],
    axes: Sequence[int | None],
    *,
    machine: Machine,
    batched: Sequence[bool],
) -> tuple[list[Array], list[int]]:
    outer = [axis is not None for axis in axes]
    operands = [
        x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)
    ]
    (size,) = _lanes(operands, outer)
    inner: Any = next(
        (x.shape[o] for x, o, b in zip(operands, outer, batched, strict=True) if b), None
    )
    bind: Callable[..., list[Array]] = functools.partial(_machine_p.bind, machine=machine)

    def one_row(mapped: list[Array | None]) -> list[Array]:
        row = [x if y is None else y for x, y in zip(operands, mapped, strict=True)]
        return bind(*row, batched=batched)

    def merged(x: Array, has_outer: bool, has_inner: bool) -> Array:
        if not (has_outer or has_inner):
            return x
        x = x if has_outer else x[None]
        x = x if has_inner else x[:, None]
        return jnp.broadcast_to(x, (size, inner, *x.shape[2:])).reshape(size * inner, *x.shape[2:])

    if inner is None:
        results = bind(*operands, batched=tuple(outer))
    elif inner > _FEW_LANES:
        results = jax.lax.map(
            one_row, [x if o else None for x, o in zip(operands, outer, strict=True)]
        )
    else:
        either = tuple(a or b for a, b in zip(outer, batched, strict=True))
        results = bind(*map(merged, operands, outer, batched), batched=either)
        results = [x.reshape(size, inner, *x.shape[1:]) for x in results]
    return results, [0] * len(results)


_machine_p.def_impl(_plain)
_machine_p.def_abstract_eval(_result_types)
ad.primitive_jvps[_machine_p] = _jvp
batching.primitive_batchers[_machine_p] = _batch
mlir.register_lowering(_machine_p, mlir.lower_fun(_plain))
mlir.register_lowering(_machine_p, mlir.lower_fun(_on_cpu), platform="cpu")
