"""Small convex problems from starts of every magnitude, beside IPOPT.

    python benchmarks/far_starts.py [--float32] [--names ...] [--no-peer] [--recheck]

Each problem has one solution, known in closed form, or none. A start has a random direction and a
size that is log-uniform from 1 to 1e7, among those at which no value or slope overflows.

A run is *right* if it claims success within 1e-4 of the solution, or claims none where there is no
solution. It is *false* if it claims success 1e-2 away, or where there is no solution. Distances are
relative for entries above 1. In float32 those two limits are 1e-2 and 1e-1. IPOPT always runs in
float64, from the same starts.
"""

import argparse
import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from _recheck import add_arguments, print_rechecks, recheck
from _report import print_row, print_table

import degenjax as dj

FARTHEST = 1e7
_MARGINS = {"float64": (1e-4, 1e-2), "float32": (1e-2, 1e-1)}
_VERDICTS = ("right", "inexact", "false", "failed")
_DRAWS_PER_START = 50


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem, and its only solution or None. Some functions need a `positive` start."""

    name: str
    problem: dj.Problem
    solution: tuple[float, ...] | None
    positive: bool = False

    def starts(self, count, dtype=np.float64, seed=0):
        random, n = np.random.default_rng(seed), len(self.solution) if self.solution else 2
        directions = random.normal(size=(_DRAWS_PER_START * count, n))
        sizes = FARTHEST ** random.random((len(directions), 1))
        starts = (sizes * directions / np.abs(directions).max(1, keepdims=True)).astype(dtype)
        starts = np.abs(starts) if self.positive else starts

        def values(x):
            functions = self.problem.objective, self.problem.eq, self.problem.ineq
            return jnp.hstack([function(x) for function in functions if function])

        def is_finite(x):
            return jnp.isfinite(values(x)).all() & jnp.isfinite(jax.jacfwd(values)(x)).all()

        return starts[np.asarray(jax.jit(jax.vmap(is_finite))(starts))][:count]

    def verdict(self, x, success, dtype=np.float64):
        if self.solution is None:
            return "false" if success else "right"
        if not success:
            return "failed"
        distance = np.max(np.abs(x - self.solution) / np.maximum(1, np.abs(self.solution)))
        right, false = _MARGINS[np.dtype(dtype).name]
        return "right" if distance <= right else "inexact" if distance <= false else "false"


CASES = [
    Case("cosh", dj.Problem(lambda x: jnp.cosh(x[0] + 2) + (x[1] - x[0]) ** 2), (-2, -2)),
    Case(
        "exponentials",
        dj.Problem(lambda x: jnp.exp(x[0] - 1) + jnp.exp(x[1] - 2) + jnp.exp(3 - x.sum())),
        (1, 2),
    ),
    Case(
        "exponential-row",
        dj.Problem(lambda x: -x.sum(), ineq=lambda x: jnp.exp(x).sum() - 2 * np.e),
        (1, 1),
    ),
    Case(
        "powers", dj.Problem(lambda x: x[0] ** 10 / 10 + x[1] ** 6 / 6 - x[0] + 32 * x[1]), (1, -2)
    ),
    Case(
        "quartic-row",
        dj.Problem(lambda x: x[0] + 8 * x[1], ineq=lambda x: jnp.sum(x**4) - 17),
        (-1, -2),
    ),
    Case(
        "entropy",
        dj.Problem(
            lambda x: x @ jnp.log(x / np.array([1.0, 2, 5])),
            eq=lambda x: x.sum() - 1,
            bounds=(0, np.inf),
        ),
        (1 / 8, 2 / 8, 5 / 8),
        positive=True,
    ),
    Case(
        "logarithms",
        dj.Problem(
            lambda x: -np.array([1.0, 2, 3]) @ jnp.log(x),
            ineq=lambda x: np.array([1, 4, 0.5]) @ x - 6,
            bounds=(0, np.inf),
        ),
        (1, 0.5, 6),
        positive=True,
    ),
    Case(
        "hyperbolas",
        dj.Problem(lambda x: jnp.sqrt(1 + (x - np.array([3.0, -1])) ** 2).sum()),
        (3, -1),
    ),
    Case("far-minimum", dj.Problem(lambda x: 1e-6 * x[0] ** 2 - x[0] + (x[1] - 1) ** 2), (5e5, 1)),
    Case(
        "no-limits",
        dj.Problem(
            lambda x: 3 * x[0] + x[1],
            ineq=lambda x: jnp.stack([2 - x.sum(), x.sum() - 1e20, x[1] - x[0] - 1]),
            bounds=(0, 1e30),
        ),
        (0.5, 1.5),
    ),
    Case(
        "idle-limits",
        dj.Problem(
            lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
            ineq=lambda x: jnp.stack([x.sum() - 1, x[0] - x[1] - 1e12]),
            bounds=(-1e15, 1e15),
        ),
        (0, 1),
    ),
    Case("flat-ray", dj.Problem(lambda x: (x[0] - 3 * x[1]) ** 2 - x.sum()), None),
    Case("parabola", dj.Problem(lambda x: -x[0], ineq=lambda x: x[0] ** 2 - x[1]), None),
    Case(
        "logarithmic-ray",
        dj.Problem(lambda x: (x[1] - 1) ** 2 - jnp.log(x[0]), bounds=(0, np.inf)),
        None,
        positive=True,
    ),
    Case(
        "conflict",
        dj.Problem(lambda x: x @ x, ineq=lambda x: jnp.stack([jnp.exp(x[0]) - x[1], x[1] - x[0]])),
        None,
    ),
]


def peer_runs(problem, starts):
    """IPOPT's point from each start, and whether it claims success."""
    from _workloads import Ipopt, Model  # only the peer needs CasADi

    functions = problem.objective, problem.eq, problem.ineq
    functions = (f and (lambda x, _, f=f: f(x)) for f in functions)
    problem = dj.Problem(*functions, bounds=problem.bounds or (-np.inf, np.inf))
    peer = Ipopt(Model(problem, starts[0], np.zeros(1)))
    return [peer.solve(start, np.zeros(1)) for start in starts.astype(float)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    cases = {case.name: case for case in CASES}
    parser.add_argument("--names", nargs="+", choices=cases, default=list(cases), metavar="NAME")
    parser.add_argument("--runs", type=int, default=64, help="for each problem")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--no-peer", action="store_true")
    add_arguments(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    dtype = np.float32 if options.float32 else np.float64

    solvers = ["degenjax"] if options.no_peer else ["degenjax", "IPOPT"]
    totals, rechecks = {solver: collections.Counter() for solver in solvers}, {}
    print_table(f"Right (false) of {options.runs} runs", ["Problem", *solvers, "Median steps"])
    for case in map(cases.get, options.names):
        starts = case.starts(options.runs, dtype, options.seed)
        found = dj.sweep(case.problem, starts, progress=False).solutions
        runs = {"degenjax": zip(np.asarray(found.x), np.asarray(found.success), strict=True)}
        if not options.no_peer:
            runs["IPOPT"] = peer_runs(case.problem, starts)
        cells = []
        for solver, results in runs.items():
            counts = collections.Counter(case.verdict(*result, dtype) for result in results)
            totals[solver] += counts
            cells.append(f"{counts['right']} ({counts['false']})")
        print_row([case.name, *cells, f"{np.median(found.steps):.0f}"])
        if options.recheck:
            rechecks[case.name] = recheck(case.problem, found, None, options.most_certified)
    print_table(
        "Shares of all runs",
        ["Solver", *map(str.capitalize, _VERDICTS)],
        ([key, *(f"{c[v] / c.total():.1%}" for v in _VERDICTS)] for key, c in totals.items()),
    )
    if options.recheck:
        print_rechecks(rechecks)


if __name__ == "__main__":
    main()
