"""Compiles the loops of a method for many lanes at once.

XLA turns a step on a small problem into hundreds of tiny kernels, which are slow to compile and
to launch, and `vmap` makes every lane wait for the slowest. So a loop is kept as one primitive
until it is lowered, when the platform and the number of lanes are known:

    _machine     a loop as data, and its meaning in plain JAX
    _primitive   how it transforms and lowers
    _pool        queues that keep a window of lanes full
    _window      the state of that window, and one step on it
    _unroll      a small step as a graph of scalars (`_graph`, `_shapes`, `_factorizations`)
    _kernel      that graph as one vectorized kernel
"""

from degenjax._lanes._machine import Machine, run_plainly
from degenjax._lanes._primitive import run_machine
from degenjax._lanes._unroll import is_plain

__all__ = ["Machine", "is_plain", "run_machine", "run_plainly"]
