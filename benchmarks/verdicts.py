"""Random LPs and convex QPs that are unbounded, infeasible or solvable by construction.

    python benchmarks/verdicts.py [--count 1000] [--precisions float64 float32] [--sizes 4 10]

Each is min |Lx|²/2 + q·x with Ax <= b and Ex = e, where L is zero for an LP. It is built around a
ray, a Farkas vector or a KKT point. The data are small integers times powers of two, so the truth
is exact in float32 too. An infeasible problem has a feasible dual, so no other verdict fits it.

A *narrow* conflict misses by 2^-6 to 2^-14 among terms of about 100, and in float32, whose
tolerance is wider, by 2^-1 to 2^-3. A success on a solvable problem is false if its violation or
its objective is off by 1e-5 of the terms, or by 1e-2 in float32. A *false verdict* is a false
success, or INFEASIBLE or UNBOUNDED where that is not so.
"""

import argparse
import collections
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from _report import print_table

import degenjax as dj

TRUTHS = {
    "solvable": dj.Status.SOLVED,
    "unbounded": dj.Status.UNBOUNDED,
    "infeasible": dj.Status.INFEASIBLE,
    "narrow conflict": dj.Status.INFEASIBLE,
}
_SHARES = {"solvable": 0.25, "unbounded": 0.5, "infeasible": 0.25, "narrow conflict": 0.25}
_NARROW = {"float64": (6, 14), "float32": (1, 3)}
_MARGIN = {"float64": 1e-5, "float32": 1e-2}


class Data(NamedTuple):
    L: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray


# All data are parameters, so that each size and precision compiles once.
PROBLEM = dj.Problem(
    lambda x, d: jnp.sum((d.L @ x) ** 2) / 2 + d.q @ x,
    eq=lambda x, d: d.E @ x - d.e,
    ineq=lambda x, d: d.A @ x - d.b,
)


def draw(random, kind, is_quadratic, n, precision="float64"):
    """The data of one problem, and its least objective if it is solvable."""

    def integers(*shape, low=-3, high=3):
        return random.integers(low, high + 1, shape).astype(float)

    m, point = n + n // 2, integers(n, low=-2, high=2)
    L, A, E = integers(n, n) * is_quadratic, integers(m, n), integers(max(1, n // 4), n)
    L[random.integers(1, n + 1) :] = 0
    active = random.random(m) < 0.5
    slack = integers(m, low=1) * ~active
    if kind == "unbounded":
        ray, q = np.r_[1, integers(n - 1, low=-1, high=1)], integers(n)
        recedes = integers(m, low=0, high=1) * (random.random() < 0.7)
        for rows, slope in (L, 0), (E, 0), (A, -recedes), (q, -integers(low=1)):
            rows[..., 0] += slope - rows @ ray
        slack += 1
    else:
        if kind != "solvable":
            # The last row is minus a sum of a few active ones, and demands more than they allow.
            used = random.choice(m - 1, random.integers(1, 4), replace=False)
            A[-1] = -A[used].sum(0) - integers(len(E), low=-1, high=1) @ E
            least, most = _NARROW[precision] if kind == "narrow conflict" else (-3, 0)
            slack[used], slack[-1] = 0, -(2.0 ** -random.integers(least, most + 1))
        q = -L.T @ L @ point - (integers(m, low=0) * active) @ A - integers(len(E)) @ E
    best = np.sum((L @ point) ** 2) / 2 + q @ point if kind == "solvable" else np.nan
    u, s, t = (2 ** integers(size) for size in (n, m, len(E)))
    b, e = s * (A @ point + slack), t * (E @ point)
    data = L * u, q * u, s[:, None] * A * u, b, t[:, None] * E * u, e
    return Data(*(part.astype(precision) for part in data)), best


def is_solution(x, data, best, margin):
    x, (L, q, A, b, E, e) = x.astype(float), data
    curved, sizes = np.sum((L @ x) ** 2) / 2, np.abs(x) + 1
    errors = np.r_[A @ x - b, np.abs(E @ x - e), abs(curved + q @ x - best)]
    terms = np.r_[np.abs(A) @ sizes + np.abs(b), np.abs(E) @ sizes, 1 + abs(best)]
    return bool(np.all(errors <= margin * terms))


def measure(precision, n, count, seed):
    """Yields for each problem its kind, whether it is a QP, its steps, and what its verdict is."""
    random = np.random.default_rng([seed, n])
    labels = [
        (kind, is_quadratic)
        for kind, is_quadratic in itertools.product(TRUTHS, (False, True))
        for _ in range(max(1, int(count * _SHARES[kind] + is_quadratic) // 2))
    ]
    problems = [draw(random, *label, n, precision) for label in labels]
    batch = Data(*map(np.stack, zip(*(data for data, _ in problems), strict=True)))
    starts = np.zeros((len(labels), n), precision)
    found = dj.sweep(PROBLEM, starts, batch, params_axis=0, progress=False).solutions
    results = zip(*map(np.asarray, (found.x, found.status, found.steps)), strict=True)
    for label, problem, (x, status, steps) in zip(labels, problems, results, strict=True):
        if status == dj.Status.SOLVED and not is_solution(x, *problem, _MARGIN[precision]):
            verdict = "false success"
        elif status in TRUTHS.values():
            verdict = "right" if status == TRUTHS[label[0]] else "false"
        else:
            verdict = "none"
        yield *label, steps, verdict


def rows(results):
    """One for each kind of problem, and one for all that have no solution."""
    groups = collections.defaultdict(list)
    for kind, is_quadratic, *result in results:
        groups[f"{kind} {'QP' if is_quadratic else 'LP'}"].append(result)
    groups["all with no solution"] = [r[2:] for r in results if r[0] != "solvable"]
    usual = np.median([r[2] for r in results if r[0] == "solvable"])
    for name, group in groups.items():
        counts = collections.Counter(verdict for _, verdict in group)
        steps, successes = np.median([steps for steps, _ in group]), counts["false success"]
        cells = len(group), f"{counts['right'] / len(group):.1%}", successes
        yield [name, *cells, successes + counts["false"], f"{steps:g}", f"{steps / usual:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--count", type=int, default=1000, help="of problems with no solution")
    parser.add_argument("--precisions", nargs="+", choices=_MARGIN, default=list(_MARGIN))
    parser.add_argument("--sizes", type=int, nargs="+", default=[4, 10], help="at least 3 each")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    header = ["Problems", "Count", "Right", "False successes", "False verdicts", "Median steps"]
    for precision in options.precisions:
        jax.config.update("jax_enable_x64", precision == "float64")
        count = options.count / len(options.sizes)
        results = [r for n in options.sizes for r in measure(precision, n, count, options.seed)]
        print_table(f"In {precision}", [*header, "Over those of solvable ones"], rows(results))


if __name__ == "__main__":
    main()
