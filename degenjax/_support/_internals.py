"""What is imported from beyond JAX's stable interface.

`_model` and `_diagnose` also read the equations of traced programs, which a release may change.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.extend import core
from jax.interpreters import batching, mlir

from degenjax._support._garbage import collection_paused

T = TypeVar("T")

# A traced program with its constants, and one of its equations. Releases disagree on their types.
Program = Any
Equation = Any

# Whether a batched LAPACK call on a CPU waits for other threads. JAX 0.11.2 no longer does.
LAPACK_BLOCKS_THREADS = jax.__version_info__ < (0, 11, 2)


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def any_traced(tree: Any) -> bool:
    return any(map(is_traced, jax.tree.leaves(tree)))


def is_staging() -> bool:
    """Whether a transformation is under way, even if no argument is traced."""
    with jax.core.eval_context():
        eager = core.get_opaque_trace_state()
    return core.get_opaque_trace_state() != eager


def is_literal(atom: Any) -> bool:
    return isinstance(atom, core.Literal)


def is_reference(atom: Any) -> bool:
    """Whether it is a mutable array, through which values pass without being results."""
    return isinstance(atom.aval, jax.ref.AbstractRef)


def is_program(value: Any) -> bool:
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def opened(program: Program) -> tuple[Any, Sequence[Any]]:
    """The equations and variables of a program, and the values of its `constvars`."""
    return getattr(program, "jaxpr", program), getattr(program, "consts", ())


def inner_programs(equation: Equation) -> list[Program]:
    return list(core.jaxprs_in_params(equation.params))


def called_program(equation: Equation) -> Program | None:
    """The body of an equation that only calls it on its operands, or else None."""
    if equation.primitive.name in (*_CALLS, *_CUSTOM_RULES):
        return next(iter(equation.params[key] for key in _BODIES if key in equation.params), None)
    return None


_CALLS = "jit", "remat2", "closed_call", "eval_jaxpr"  # the last is JAX 0.12's `closed_call`
_CUSTOM_RULES = "custom_jvp_call", "custom_vjp_call"
_BODIES = "jaxpr", "call_jaxpr"


def scan_counts(equation: Equation) -> tuple[int, int] | None:
    """How many operands of a scan are fixed and carried, told by their shapes. None if unclear."""
    body, _ = opened(equation.params["jaxpr"])
    sides = (equation.invars, body.invars), (equation.outvars, body.outvars)
    if any(len(outer) != len(inner) for outer, inner in sides):
        return None
    whole, carried = (
        sum(a.aval.shape == b.aval.shape for a, b in zip(*side, strict=True)) for side in sides
    )
    return whole - carried, carried


def apply_equation(equation: Equation, operands: Sequence[Any]) -> Sequence[Any]:
    """Its results on new operands, as a sequence even if there is only one."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def run_program(program: Program, *arguments: Any) -> list[Any]:
    return core.jaxpr_as_fun(program)(*arguments)


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Asks XLA's CPU compiler for one kernel, so that a loop starts none in each turn.

    It is only a hint, for functions that do no more than gather, update and compute entrywise.
    """
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:
        return function
    if checked_axes():
        return function
    return xla_metadata_call(function, xla_cpu_small_call="true", inlineable="false")


def checked_axes() -> tuple[Any, ...]:
    """The mesh axes along which `shard_map` tracks what varies; none outside it."""
    axes = jax.sharding.get_abstract_mesh().manual_axes
    # Where nothing is tracked, a cast leaves the type as it is.
    return axes if axes and jax.make_jaxpr(_cast)(0.0).out_avals[0].mat.varying else ()


def _cast(value: Any) -> Any:
    return jax.lax.pcast(value, jax.sharding.get_abstract_mesh().manual_axes, to="varying")


def varying(tree: T) -> T:
    """Marks everything as varying along the `checked_axes`.

    A loop must keep those marks, and a derivative by an unmarked value is summed over devices.
    """

    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return jax.lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(mark, tree) if (axes := checked_axes()) else tree


def late_primitive(
    name: str,
    shapes: Callable[..., Sequence[Any]],
    batch: Callable[..., Any],
    implement: Callable[..., Sequence[Any]],
) -> Callable[..., Sequence[Any]]:
    """A primitive that is traced only when it is lowered, by `implement(on_cpu, *operands)`.

    Unlike `custom_vmap` it traces nothing that `vmap` would discard, and it knows the platform.
    """
    primitive = core.Primitive(name)
    primitive.multiple_results = True

    def types(*operands: Any, **params: Any) -> list[Any]:
        return [jax.core.ShapedArray(a.shape, a.dtype) for a in shapes(*operands, **params)]

    def on(cpu: bool) -> Callable[..., Sequence[Any]]:
        return lambda *operands, **params: implement(cpu, *operands, **params)

    primitive.def_abstract_eval(types)
    primitive.def_impl(on(cpu=True))
    batching.primitive_batchers[primitive] = batch
    for platform in (None, "cpu"):
        rule = collection_paused()(mlir.lower_fun(on(cpu=platform == "cpu")))
        mlir.register_lowering(primitive, rule, platform=platform)
    return primitive.bind
