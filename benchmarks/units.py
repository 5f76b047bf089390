"""A dozen small problems, restated in random units, beside IPOPT.

    python benchmarks/units.py WORKLOADS MACMPEC [--decades 4 8] [--runs 64] [--names ...]

Each variable, row, side of a pair and the objective is multiplied by its own factor, log-uniform
within 10^±decades. The start and the bounds are converted too. A run is *right* if it claims
success and its x, converted back, is within 1e-4 of the solution. It is *false* if it claims
success 1e-2 away from any solution. The solution is IPOPT's in the original units, at a tight
tolerance. A far point counts as *another* solution if IPOPT, started there, stays within 1e-2.
With pairs, IPOPT claims success once its homotopy holds them to 1e-6 in the units that it sees.
"""

import argparse
import collections
import dataclasses
from pathlib import Path

import jax
import numpy as np
from _recheck import add_arguments, print_rechecks, recheck
from _report import print_row, print_table
from _workloads import WARM, Ipopt, Model, load, problem_of

import degenjax as dj

WORKLOADS = {
    "arm": {},
    "market": {"firms": 4},
    "layer": {"n": 8},
    "transport": {"k": 3},
    "control": {"horizon": 3},
    "walls": {"horizon": 2},
}
FILES = ["desilva", "gauvin", "jr2", "outrata31", "scholtes1", "stackelberg1"]
RIGHT, FALSE = 1e-4, 1e-2
_TIGHT = {"tol": 1e-11, "bound_relax_factor": 0}
_VERDICTS = ("right", "another", "inexact", "false", "failed")


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem with no parameters, its twin with independent equations, and its start."""

    problem: dj.Problem
    for_peer: dj.Problem
    start: np.ndarray

    @classmethod
    def of_workload(cls, work):
        def fixed(problem):
            return _mapped(problem, lambda f, _: lambda x: f(x, work.params[0]), problem.bounds)

        return cls(fixed(problem_of(work)), fixed(problem_of(work, True)), work.starts[0])

    @classmethod
    def of_file(cls, path):
        model = dj.read_nl(path)
        return cls(model.problem, model.problem, model.x0)

    def sizes(self):
        """How many factors the variables need, and then each function."""
        shapes = (f and jax.eval_shape(f, self.start) for f in _functions(self.problem))
        return [self.start.size, *(0 if shape is None else shape.size for shape in shapes)]

    def restated(self, problem):
        """The problem in the units that its parameters give, so that all share one program."""
        offsets, n = np.cumsum(self.sizes()), self.start.size
        lower, upper = problem.bounds or (None, None)
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper

        def convert(function, index):
            def converted(y, factors):
                value = function(y / factors[:n])
                return factors[offsets[index] :][: value.size].reshape(value.shape) * value

            return converted

        return _mapped(problem, convert, lambda factors: (lower * factors[:n], upper * factors[:n]))


def _functions(problem):
    return problem.objective, problem.eq, problem.ineq, *(problem.complementarity or (None, None))


def _mapped(problem, change, bounds):
    *plain, g, h = (f and change(f, i) for i, f in enumerate(_functions(problem)))
    return dj.Problem(*plain, g and (g, h), bounds)


class Referee:
    """Judges points in the original units."""

    def __init__(self, model, whole, start, ones):
        self._ones, self._nearby = ones, Ipopt(model, **_TIGHT | WARM)
        self._whole = whole  # The independent equations alone may allow more points.
        self.solution, _ = Ipopt(model, **_TIGHT).solve(start, ones, feasible=1e-9)
        if not whole.judge(self.solution, ones)[1] <= 1e-6:
            raise RuntimeError("IPOPT finds no solution in the original units.")

    def verdict(self, x, success):
        distance = np.abs(x - self.solution).max()
        if not success:
            return "failed"
        if distance <= FALSE:
            return "right" if distance <= RIGHT else "inexact"
        nearest, solved = self._nearby.solve(x, self._ones, first=4)
        solved = solved and self._whole.judge(nearest, self._ones)[1] <= 1e-6
        return "another" if solved and np.abs(x - nearest).max() <= FALSE else "false"


def measure(case, options, rechecked):
    """Yields the decades, the solver and the count of each verdict. Adds to `rechecked`."""
    n, ones = case.start.size, np.ones(sum(case.sizes()))
    problem = case.restated(case.problem)
    whole, model = (Model(p, case.start, ones) for p in (problem, case.restated(case.for_peer)))
    referee, peer = Referee(model, whole, case.start, ones), Ipopt(model)
    for decades in options.decades:
        random = np.random.default_rng(options.seed)
        factors = 10 ** random.uniform(-decades, decades, (options.runs, ones.size))
        starts = case.start * factors[:, :n]
        found = dj.sweep(problem, starts, factors, params_axis=0, progress=False).solutions
        if options.recheck:
            most = options.most_certified and -(-options.most_certified // len(options.decades))
            rechecked.update(recheck(problem, found, factors, most))
        runs = {
            "degenjax": zip(np.asarray(found.x), np.asarray(found.success), strict=True),
            "IPOPT": map(peer.solve, starts, factors),
        }
        for solver, results in runs.items():
            verdicts = [
                referee.verdict(y / units[:n], success)
                for (y, success), units in zip(results, factors, strict=True)
            ]
            yield decades, solver, collections.Counter(verdicts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", type=Path, help="holds the module workloads.py")
    parser.add_argument("macmpec", type=Path, help="holds MacMPEC as .nl files")
    parser.add_argument("--names", nargs="+", default=[*WORKLOADS, *FILES])
    parser.add_argument("--decades", type=float, nargs="+", default=[4, 8])
    parser.add_argument("--runs", type=int, default=64, help="for each problem and range")
    parser.add_argument("--seed", type=int, default=0)
    add_arguments(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    totals, rechecks = (collections.defaultdict(collections.Counter) for _ in range(2))
    columns = [f"{s}, 1e±{d:g}" for d in options.decades for s in ("degenjax", "IPOPT")]
    print_table(f"Right (false) of {options.runs} runs", ["Problem", "Variables", *columns])
    for name in options.names:
        if name in WORKLOADS:
            case = Case.of_workload(load(options.workloads, name, 1, **WORKLOADS[name]))
        else:
            case = Case.of_file(options.macmpec / f"{name}.nl")
        cells = []
        for decades, solver, counts in measure(case, options, rechecks[name]):
            totals[f"1e±{decades:g}", solver] += counts
            cells.append(f"{counts['right']} ({counts['false']})")
        print_row([name, case.start.size, *cells])
    print_table(
        "Shares of all runs",
        ["Factors", "Solver", *map(str.capitalize, _VERDICTS)],
        ([*key, *(f"{c[v] / c.total():.1%}" for v in _VERDICTS)] for key, c in totals.items()),
    )
    if options.recheck:
        print_rechecks(rechecks)


if __name__ == "__main__":
    main()
