"""How well a large solve keeps a time limit and obeys Ctrl-C, and what that costs a plain one.

    python benchmarks/steering.py [--variables 10000] [--against CHECKOUT]

The problem is a chain of Rosenbrock valleys inside discs, which takes steps in proportion to its
length. Limits are in wall time, so the core should be otherwise idle. It needs a POSIX system.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from _report import figure, on_one_core, print_table

_STEPS = 200  # of the runs that time a step
_SMALL, _REPEATS = 4, 300
_GLANCE, _BUSY = 0.05, 0.05  # a process is idle if it uses less than this share of such a time


def chain(variables):
    """A function that solves the problem with the options given, after it has compiled."""
    import jax
    import jax.numpy as jnp
    import numpy as np

    import degenjax as dj

    jax.config.update("jax_enable_x64", True)
    problem = dj.Problem(
        lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2),
        ineq=lambda x: x[1:] ** 2 + x[:-1] ** 2 - 9,
    )
    start = np.resize([-1.2, 1.0], variables)

    def solve(max_steps=10**6, **options):
        return jax.block_until_ready(dj.solve(problem, start, max_steps=max_steps, **options))

    solve(max_steps=1)
    return solve


def timed(solve, **options):
    """The steps, the wall seconds and the CPU seconds."""
    wall, cpu = time.monotonic(), time.process_time()
    steps = int(solve(**options).steps)
    return steps, time.monotonic() - wall, time.process_time() - cpu


def report(**facts):
    print(json.dumps(facts), flush=True)


def run_plain(options):
    """The steps and the least CPU seconds of a long run, and of a small solve."""
    large, small = chain(options.variables), chain(_SMALL)
    runs = {
        f"{options.variables} variables": [timed(large, max_steps=_STEPS) for _ in range(3)],
        f"{_SMALL} variables": [timed(small) for _ in range(_REPEATS)],
    }
    report(**{name: (own[0][0], min(run[2] for run in own)) for name, own in runs.items()})


def run_steered(options):
    """Keeps each limit, and then solves until it is interrupted, again and again."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    solve = chain(options.variables)
    report(runs=[timed(solve, time_limit=limit) for limit in options.limits])
    for _ in options.limits:
        try:
            report(solving=True)
            solve()
            sys.exit("The solve ended by itself. Use more variables.")
        except KeyboardInterrupt:
            caught = time.monotonic()
        while True:  # Compiled code may still be running in another thread.
            since, before = time.monotonic(), time.process_time()
            time.sleep(_GLANCE)
            if time.process_time() - before < _BUSY * _GLANCE:
                break
        report(caught=caught, idle=since)


def child(role, tree):
    command = [sys.executable, __file__, *sys.argv[1:], "--role", role]
    environment = os.environ | {"PYTHONPATH": str(tree.resolve())}
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


def measure_steering(tree, options):
    with child("steered", tree) as process:
        reports, rows, waits = map(json.loads, process.stdout), [], []
        for limit, (steps, wall, _) in zip(options.limits, next(reports)["runs"], strict=True):
            rows.append([limit, figure(wall), f"{wall / limit - 1:+.1%}", figure(wall / steps)])
        print_table("Time limits", ["Limit, s", "Taken, s", "Difference", "One step, s"], rows)
        for delay in options.limits:
            next(reports)
            time.sleep(delay)
            sent = time.monotonic()
            process.send_signal(signal.SIGINT)
            times = next(reports)
            waits.append([delay, *(f"{times[key] - sent:.2f}" for key in ("caught", "idle"))])
    print_table("Seconds after Ctrl-C", ["Sent after", "KeyboardInterrupt", "Idle"], waits)


def measure_cost(tree, other):
    found = []
    for checkout in (tree, other):
        with child("plain", checkout) as process:
            found.append(json.loads(process.stdout.read()))
    rows = []
    for name, (steps, seconds) in found[0].items():
        old_steps, old_seconds = found[1][name]
        ratio = seconds / old_seconds
        cells = f"{steps}, {old_steps}", f"{figure(1e3 * seconds)}, {figure(1e3 * old_seconds)}"
        rows.append([name, *cells, f"{ratio:.2f}", f"{ratio * old_steps / steps:.2f}"])
    header = ["Problem", "Steps", "CPU ms", "Ratio", "Ratio for a step"]
    print_table(f"A plain eager solve, here and in {other}", header, rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, default=10_000)
    parser.add_argument("--limits", type=float, nargs="+", default=[0.5, 2, 5], metavar="SECONDS")
    parser.add_argument("--against", type=Path, help="a checkout of another version")
    parser.add_argument("--role", choices=["plain", "steered"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    on_one_core()
    if options.role:
        return (run_plain if options.role == "plain" else run_steered)(options)
    tree = Path(__file__).resolve().parents[1]
    measure_steering(tree, options)
    if options.against:
        measure_cost(tree, options.against)


if __name__ == "__main__":
    main()
