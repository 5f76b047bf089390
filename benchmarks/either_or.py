"""Cardinality against enumeration, and the academic example of vanishing constraints.

    python benchmarks/either_or.py [--instances N] [--starts N]

A regression picks 4 of 20 correlated features. A portfolio picks 4 of 20 assets, with no short
sales, at most half in each, and a least return. Every support is solved for the true optimum.
"""

import argparse
import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
from _report import figure, print_row, print_table

import degenjax as dj

SIZE, MOST, CAP = 20, 4, 0.5
SUPPORTS = np.array([*itertools.combinations(range(SIZE), MOST)])
FEW = dj.Cardinality(lambda x, _: x, MOST)
REGRESSION = dj.Problem(lambda x, p: jnp.sum((p[0] @ x - p[1]) ** 2), complementarity=FEW)
PORTFOLIO = dj.Problem(
    lambda x, p: x @ p[0] @ x,
    eq=lambda x, _: x.sum() - 1,
    ineq=lambda x, p: p[2] - p[1] @ x,
    complementarity=FEW,
    bounds=(0, CAP),
)


def regression(random):
    """Its parameters, its least objective, and a box of starts."""
    features = random.normal(size=(30, SIZE)) + random.normal(size=(30, 3)) @ random.normal(
        size=(3, SIZE)
    )
    values = features @ (random.normal(size=SIZE) * (random.random(SIZE) < 0.4)) + random.normal(
        size=30
    )
    chosen = features.T[SUPPORTS]
    loads = chosen @ values
    weights = np.linalg.solve(chosen @ chosen.swapaxes(1, 2), loads[..., None])[..., 0]
    return (features, values), values @ values - np.max(np.sum(weights * loads, axis=1)), (-1, 1)


def portfolio(random):
    """The optimum is found among the KKT points of all supports and all their active sets."""
    factors, returns = random.normal(0, 0.15, (SIZE, 3)), random.uniform(0.02, 0.15, SIZE)
    risk = factors @ factors.T + np.diag(random.uniform(0.05, 0.25, SIZE) ** 2)
    wanted, least = np.quantile(returns, random.uniform(0.5, 0.85)), np.inf
    for count in range(2, MOST + 1):
        supports = np.array([*itertools.combinations(range(SIZE), count)])
        own, gains = risk[supports[:, :, None], supports[:, None]], returns[supports]
        rows = np.stack([1 + 0 * gains, gains, *(0 * gains + e for e in np.eye(count))], axis=1)
        sides = np.r_[1, wanted, [CAP] * count]
        for held in itertools.product([False, True], repeat=count + 1):
            if (held := np.r_[True, held]).sum() <= count and held[2:].sum() < 2:
                a, zeros = rows[:, held], np.zeros((len(rows), held.sum(), held.sum()))
                kkt = np.block([[own, a.swapaxes(1, 2)], [a, zeros]])
                x = np.linalg.solve(kkt, np.r_[np.zeros(count), sides[held]])[:, :count]
                holds = (np.abs(x - CAP / 2) <= CAP / 2 + 1e-12).all(1)
                holds &= np.sum(gains * x, axis=1) >= wanted - 1e-12
                least = np.einsum("si,sij,sj->s", x, own, x).min(where=holds, initial=least)
    return (risk, returns, wanted), least, (0, CAP)


def cardinality(name, problem, make, instances, count):
    rows = []
    for seed in range(instances):
        random = np.random.default_rng(seed)
        params, least, box = make(random)
        began, starts = time.process_time(), random.uniform(*box, (count, SIZE))
        found = dj.sweep(problem, starts, params, chunk_size=count, progress=False)
        best, seconds = jax.device_get(found.best), time.process_time() - began
        single = dj.solve(problem, starts[0], params)
        feasible = best.success and np.sum(np.abs(best.x) > 1e-8) <= MOST
        gaps = [(value - least) / least for value in (best.objective, single.objective)]
        assert not (best.success and gaps[0] < -1e-6), "a success below the enumerated optimum"
        share = np.mean(found.solutions.success)
        rows.append(
            [feasible, feasible and gaps[0] < 1e-6, single.success, gaps[1] < 1e-6, share, seconds]
        )
    *counts, share, _ = np.sum(np.array(rows, float), axis=0)
    seconds = figure(np.median([row[-1] for row in rows]))
    print_row([name, instances, *map(int, counts), f"{share / instances:.1%}", seconds])


def academic():
    """Achtziger and Kanzow (2008). Its point (0, 5√2) is weakly stationary and no minimizer."""
    limits = np.array([5 * 2**0.5, 5])
    vanishing = dj.Vanishing(lambda x: x, lambda x: limits - x.sum())
    problem = dj.Problem(lambda x: 4 * x[0] + 2 * x[1], complementarity=vanishing)
    found = dj.sweep(problem, dj.uniform_starts(0, 256, np.full(2, -5), np.full(2, 20))).solutions
    there = [np.abs(found.x - np.array(x)).max(axis=1) < 1e-8 for x in ([0, 0], [0, 5])]
    counts = [found.success & at for at in (*there, ~(there[0] | there[1]))] + [~found.success]
    header = ["At (0, 0)", "At (0, 5)", "Success elsewhere", "Failed"]
    print_table("The academic example, from 256 starts", header, [map(np.sum, counts)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--instances", type=int, default=25, help="of each kind")
    parser.add_argument("--starts", type=int, default=64)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    academic()
    header = ["Kind", "Instances", "Sweep: feasible", "global", "One solve: feasible", "global"]
    print_table(f"{MOST} of {SIZE}", [*header, "Members solved", "CPU seconds a sweep"])
    cardinality("regression", REGRESSION, regression, options.instances, options.starts)
    cardinality("portfolio", PORTFOLIO, portfolio, options.instances, options.starts)


if __name__ == "__main__":
    main()
