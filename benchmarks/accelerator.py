"""What a GPU would be given, measured on a CPU with a GPU's settings forced.

    python benchmarks/accelerator.py WORKLOADS [--names ...] [--width 4096] [--windows 16]

A lane-step is useful if the lane holds a member that is still running. The launches, operations
and bytes are those of one pass over a full window, by XLA's CPU compiler and its cost analysis,
with each branch taken and one turn of each inner loop.
Unlike the other benchmarks, this one reaches into the engine, since it has to count its passes.
"""

import argparse
import re
from pathlib import Path
from unittest import mock

import _workloads
import jax
import numpy as np
from _report import figure, print_row, print_table

import degenjax as dj
from degenjax._algebra._tape import Chunks
from degenjax._engine import _batches
from degenjax._support._loops import Packed

_KERNEL = re.compile(r" (fusion|custom-call|dot|reduce|reduce-window)\(")


def solved(work):
    problem = _workloads.problem_of(work)
    solve = jax.vmap(lambda x, p: (lambda s: (s.x, s.success))(dj.solve(problem, x, p)))
    return jax.block_until_ready(jax.jit(solve)(work.starts, work.params))


def as_accelerator(work, width):
    """The solutions, the share of useful lane-steps, and the widest window's loop and arguments."""
    steps, tally, windows = _batches._steps, np.zeros(2), []

    def count(running):
        tally[:] += running.sum(), running.size

    def counted(loop, form, arguments, state, until):
        def stepper(*given):
            step = loop.stepper(*given)
            return lambda state: (jax.debug.callback(count, state.running), step(state))[1]

        windows.append((loop, jax.eval_shape(lambda: (form, arguments, state))))
        return steps(loop._replace(stepper=stepper), form, arguments, state, until)

    with mock.patch.multiple(
        _batches, _AS_ACCELERATOR=True, _ACCELERATOR_WIDTH=width, _steps=counted
    ):
        jax.clear_caches()
        found = solved(work)
        jax.effects_barrier()
    jax.clear_caches()
    return found, tally[0] / tally[1], windows[0]


def cost_of_a_pass(loop, types):
    """XLA counts the body of a loop once, so the turns of the factorization's are added."""
    run, turns = Chunks.run, []

    def noted(chunks, inputs, *others):
        turns.append((len(chunks.table), chunks.table.shape[2] * types[0].tol.size))
        return run(chunks, inputs, *others)

    def one_pass(form, arguments, state):
        return Packed.of(loop.stepper(form, *arguments)(state.opened()), form.tol.shape)

    with mock.patch.object(Chunks, "run", noted):
        program = jax.jit(one_pass).lower(*types).compile()
    # The loops of a pass are computations of their own, and so is the inside of each kernel.
    blocks, cost = program.as_text().split("\n\n"), program.cost_analysis()
    outer = "".join(block for block in blocks if not re.match(r"%(fused|wrapped)_", block))
    instructions = sum(count * size for count, size in turns)
    launches = len(_KERNEL.findall(outer)) + 4 * sum(count for count, _ in turns)
    # An instruction reads ten numbers, does nine operations, and its result is stored twice.
    moved = cost["bytes accessed"] + 13 * types[0].tol.dtype.itemsize * instructions
    return launches, cost["flops"] + 9 * instructions, moved


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="holds the module workloads.py")
    parser.add_argument("--names", nargs="+", default=["arm", "friction", "walls"])
    parser.add_argument("--width", type=int, default=_batches._ACCELERATOR_WIDTH)
    parser.add_argument("--windows", type=int, default=16)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["Workload", "Members", "Same solutions", "Useful lane-steps", "Launches a pass"]
    print_table(f"Windows of {options.width}", [*header, "kflop a lane-step", "kB a lane-step"])
    for name in options.names:
        work = _workloads.load(options.folder, name, options.width * options.windows)
        (x, success), useful, window = as_accelerator(work, options.width)
        launches, *costs = cost_of_a_pass(*window)
        own_x, own_success = solved(work)
        same = (success == own_success) & (~success | np.isclose(x, own_x, atol=1e-6).all(axis=1))
        shares = f"{same.mean():.2%}", f"{useful:.0%}"
        costs = (figure(cost / window[1][0].tol.size / 1e3) for cost in costs)
        print_row([name, len(x), *shares, launches, *costs])


if __name__ == "__main__":
    main()
