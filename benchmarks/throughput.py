"""CPU time per start on ten small problems, beside other solvers on the same starts.

    python benchmarks/throughput.py [--names ...] [--peers IPOPT ...] [--starts 8192]

It runs on whatever device JAX finds. On an accelerator the times of degenjax are wall times.
Each peer takes starts, 16 at a time, until its time limit. "Accurate" is the share of starts
that end within 1e-8 of a known minimizer.
"""

import argparse
import time

import jax
import numpy as np
from _rivals import RIVALS, Program

import degenjax as dj

NAMES = [f"is2009-{number}" for number in ("2.3", "2.4", "3.4", "4.3", "4.20", "4.22")]
NAMES += ["is2008-4.1", "hmw2021-6.1", "hmw2021-7.4", "scholtes3"]
_PEER_BATCH = 16
_SINGLE_SOLVES = 200


def timed(function, *args, clock=None):
    clock = clock or (time.process_time if jax.default_backend() == "cpu" else time.perf_counter)
    start = clock()
    result = jax.block_until_ready(function(*args))
    return result, clock() - start


def accuracy(example, points):
    errors = np.abs(np.asarray(points)[:, None] - example.solutions).max(axis=2).min(axis=1)
    return np.mean(errors <= 1e-8)


def measure_sweep(example, starts):
    """Seconds per start, the accuracy, and the wall time of the first call."""
    problem = example.mpcc or example.problem
    _, first = timed(dj.sweep, problem, starts[:1], clock=time.perf_counter)
    runs = [timed(dj.sweep, problem, starts) for _ in range(3)]
    seconds = min(seconds for _, seconds in runs)
    return seconds / len(starts), accuracy(example, runs[0][0].solutions.x), first


def measure_single(example, starts):
    """Seconds per solve under the caller's `jit`, and the wall time of the first eager call."""
    problem, starts = example.mpcc or example.problem, jax.device_put([*starts[:_SINGLE_SOLVES]])
    _, first = timed(dj.solve, problem, starts[0], clock=time.perf_counter)
    solve = jax.jit(lambda x0: dj.solve(problem, x0).x)
    timed(solve, starts[0])
    return np.mean([timed(solve, x0)[1] for x0 in starts]), first


def measure_peer(run, example, starts, limit):
    timed(run, starts[:_PEER_BATCH])
    points, spent = [], 0.0
    while spent < limit and len(points) < len(starts):
        found, seconds = timed(run, starts[len(points) : len(points) + _PEER_BATCH])
        points, spent = [*points, *np.asarray(found)], spent + seconds
    return spent / len(points), accuracy(example, points)


def summarize(results, peers):
    def mean_ratio(theirs, ours):
        return np.exp(np.mean([np.log(theirs(r) / r[ours][0]) for r in results]))

    def fastest_accurate(result):
        return min((result[p][0] for p in peers if result[p][1] >= 0.5), default=np.inf)

    print("\nGeometric means of the peer's time over ours")
    for peer in peers:
        sweep, single = (mean_ratio(lambda r, p=peer: r[p][0], k) for k in ("sweep", "single"))
        accurate = sum(result[peer][1] >= 0.5 for result in results)
        print(f"{peer:10} sweep {sweep:7.0f}  single {single:6.1f}  half accurate on {accurate}")
    fastest = mean_ratio(lambda result: min(result[peer][0] for peer in peers), "sweep")
    print(f"The fastest peer of each problem, however inaccurate: sweep {fastest:.0f}")
    results = [result for result in results if fastest_accurate(result) < np.inf]
    if results:
        ratio = mean_ratio(fastest_accurate, "sweep")
        print(f"The fastest half accurate one, on the {len(results)} that have one: {ratio:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--names", nargs="+", default=NAMES)
    parser.add_argument("--peers", nargs="+", choices=RIVALS, default=list(RIVALS))
    parser.add_argument("--starts", type=int, default=8192)
    parser.add_argument("--peer-seconds", type=float, default=1.0, help="limit for each problem")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    columns = ["Problem", "Sweep", "Single", *options.peers, "First sweep, s", "First solve, s"]
    print(f"µs per start (accurate) on {jax.devices()[0].device_kind}\n")
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    results = []
    for example in map(dj.problems.get, options.names):
        starts = np.asarray(dj.uniform_starts(0, options.starts, *example.box))
        result = {"sweep": measure_sweep(example, starts)}
        result["single"], program = measure_single(example, starts), Program(example)
        for peer in options.peers:
            run = RIVALS[peer](program)
            result[peer] = measure_peer(run, example, starts, options.peer_seconds)
        cells = [
            f"{1e6 * result[k][0]:.0f} ({result[k][1]:.0%})" for k in ["sweep", *options.peers]
        ]
        cells.insert(1, f"{1e6 * result['single'][0]:.0f}")
        cells += [f"{result[kind][-1]:.1f}" for kind in ("sweep", "single")]
        print(f"| {example.name} |", " | ".join(cells), "|", flush=True)
        results.append(result)
    summarize(results, options.peers)


if __name__ == "__main__":
    main()
