"""`jax.jit` with the compiler options that suit a solver."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# A solve is hundreds of tiny kernels. XLA's older CPU emitter compiles them three times faster
# than its default one, and they run no slower.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_llvm_disable_expensive_passes": True}

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def tuned_jit(function: Callable[..., Any], **arguments: Any) -> Callable[..., Any]:
    """Inside another transformation this is plain `jit`, as only the outermost may set options."""
    nested = jax.jit(function, **arguments)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_known_options(), **arguments)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        return (outermost() if get_opaque_trace_state() == _EAGER else nested)(*args)

    return call


@functools.cache
def _known_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0, compiler_options=_OPTIONS).lower().compile()
    except jax.errors.JaxRuntimeError:  # another release of XLA may have dropped one
        return None
    return _OPTIONS
