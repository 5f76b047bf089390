"""Every library example from random starts in its box, as stated and in other coordinates.

    python benchmarks/examples.py [--names ...] [--starts 1000]

A start counts if it succeeds and, where the minimizers are isolated, ends within 1e-8 of one.
In the second run each start has its own random rotation and shift of the variables.
"""

import argparse
import collections

import jax
import numpy as np
from _recheck import add_arguments, print_rechecks, recheck

import degenjax as dj

# These have infinitely many local minimizers, from a term in sin(1/x).
_OSCILLATING = "is2009-4.4", "is2009-4.10"
# No multiplier satisfies the second-order condition here, so no method is quadratic.
_LOOSE = {"is2009-2.1": 1e-3, "is2009-4.16": 1e-3}
NAMES = [name for name in dj.problems.names() if name not in _OSCILLATING]


def is_near(example, x):
    """For each row of `x`, whether it is as near to a minimizer as a solution must be."""
    error = np.abs(x[:, None] - example.solutions).max(axis=2).min(axis=1)
    return error <= (_LOOSE.get(example.name, 1e-8) if example.isolated else np.inf)


def in_frame(problem):
    """The problem in z, where x = Q z + b and the parameters are (Q, b)."""

    def moved(function):
        return function and (lambda z, frame: function(frame[0] @ z + frame[1]))

    if problem.bounds is not None:
        raise ValueError("Bounds do not rotate.")
    pairs = problem.complementarity and tuple(map(moved, problem.complementarity))
    return dj.Problem(moved(problem.objective), moved(problem.eq), moved(problem.ineq), pairs)


def measure(example, problem, options, rechecked):
    """For the plain and the rotated run: the share of starts that count, and the mean steps."""
    random, n, count = np.random.default_rng(0), example.x0.size, options.starts
    starts = random.uniform(*example.box, (count, n))
    plain = np.tile(np.eye(n), (count, 1, 1)), np.zeros((count, n))
    rotated = np.linalg.qr(random.normal(size=(count, n, n)))[0], random.uniform(-5, 5, (count, n))
    problem = in_frame(problem)
    for q, b in (plain, rotated):
        z = np.einsum("kij,ki->kj", q, starts - b)
        found = dj.sweep(problem, z, (q, b), params_axis=0, chunk_size=count).solutions
        if options.recheck:
            most = options.most_certified and -(-options.most_certified // 2)
            rechecked.update(recheck(problem, found, (q, b), most))
        x = np.einsum("kij,kj->ki", q, found.x) + b
        yield np.mean(found.success & is_near(example, x)), np.mean(found.steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--names", nargs="+", default=NAMES)
    parser.add_argument("--starts", type=int, default=1000)
    parser.add_argument("--as-printed", action="store_true", help="pairs as the papers' products")
    add_arguments(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"{'example':14} {'as stated':>18} {'rotated':>18}")
    shares, rechecks = [], collections.defaultdict(collections.Counter)
    for example in map(dj.problems.get, options.names):
        problem = example.problem if options.as_printed else example.mpcc or example.problem
        runs = list(measure(example, problem, options, rechecks[example.name]))
        cells = (f"{share:7.1%} {steps:4.0f} steps" for share, steps in runs)
        print(f"{example.name:14}", *cells, flush=True)
        shares.append([share for share, _ in runs])
        jax.clear_caches()
    print(f"{'least':14}", *(f"{share:7.1%}{'':11}" for share in np.min(shares, axis=0)))
    if options.recheck:
        print_rechecks(rechecks)


if __name__ == "__main__":
    main()
