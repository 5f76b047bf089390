"""Counts the kernels of `jit(vmap(solve))` for each workload, which compile time follows.

    python benchmarks/kernels.py WORKLOADS [--names ...]

A kernel is a fusion in the text of the compiled program, which returns the whole `Solution`.
"""

import argparse
import statistics
from pathlib import Path

import _workloads
import jax
from _report import figure, on_one_core, print_row, print_table

import degenjax as dj


def measure(work):
    """The number of kernels, and the CPU seconds to trace and to compile."""
    problem = _workloads.problem_of(work)
    solve = jax.jit(jax.vmap(lambda x, p: dj.solve(problem, x, p)))
    lowered, tracing = _workloads.timed(solve.lower, work.starts, work.params)
    program, compiling = _workloads.timed(lowered.compile)
    return program.as_text().count(" fusion("), tracing, compiling


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the module workloads.py")
    parser.add_argument("--names", nargs="+", help="only these workloads")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    on_one_core()
    jax.config.update("jax_enable_x64", not options.float32)
    print_table(f"JAX {jax.__version__}", ["Workload", "Kernels", "Tracing, s", "Compiling, s"])
    rows = []
    for name in options.names or _workloads.counts(options.folder):
        rows.append(measure(_workloads.load(options.folder, name)))
        print_row([name, *map(figure, rows[-1])])
    means = (statistics.geometric_mean(column) for column in zip(*rows, strict=True))
    print_row(["geometric mean", *map(figure, means)])


if __name__ == "__main__":
    main()
