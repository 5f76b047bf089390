"""Checks the conflicts that `diagnose` names in infeasible linear programs, with SciPy's `linprog`.

The folder holds `.nl` or `.nl.gz` files. A conflict is confirmed if `linprog` finds its members
infeasible, and a member is spare if the others are infeasible without it. The last column compares
the sum of the relaxation with that of an elastic program for `linprog`.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from _report import figure, print_table
from scipy import optimize, sparse

import degenjax as dj

TIGHT = {"primal_feasibility_tolerance": 1e-9}


def rows_of(model):
    """All constraints as `A x + b`, which is zero in the `equal` ones and else not positive."""
    zero, identity = np.zeros(model.x0.size), sparse.eye_array(model.x0.size)
    blocks, constants, names = [-identity, identity], [model.bounds[0], -model.bounds[1]], []
    names += [f"{side}({name})" for side in ("lower", "upper") for name in model.names["x"]]
    for kind in ("ineq", "eq"):
        if function := getattr(model.problem, kind):
            blocks.append(sparse.csr_array(np.array(jax.jit(jax.jacfwd(function))(zero))))
            constants.append(function(zero))
            names += model.names[kind]
    equal = np.arange(len(names)) >= len(names) - len(model.names["eq"])
    return sparse.vstack(blocks, format="csr"), np.concatenate(constants), equal, names


def solve(cost, matrix, constants, equal, bounds):
    limits = matrix[~equal], -constants[~equal], matrix[equal], -constants[equal]
    found = optimize.linprog(cost, *limits, bounds=bounds, options=TIGHT)
    if found.status == 4:  # The simplex method met numerical trouble.
        found = optimize.linprog(cost, *limits, bounds=bounds, options=TIGHT, method="highs-ipm")
    return found


def is_infeasible(matrix, constants, equal, index):
    part = matrix[index]
    part = part[:, np.unique(np.r_[0, part.indices])]
    cost = np.zeros(part.shape[1])
    return solve(cost, part, constants[index], equal[index], (None, None)).status == 2


def least_shifts(matrix, constants, equal):
    kept = np.isfinite(constants)
    (m, n), identity = matrix[kept].shape, sparse.eye_array(kept.sum())
    elastic = sparse.hstack([matrix[kept], -identity, identity], format="csr")
    bounds = [(None, None)] * n + [(0, None)] * (2 * m)
    cost = np.r_[np.zeros(n), np.ones(2 * m)]
    return solve(cost, elastic, constants[kept], equal[kept], bounds).fun


def measure(path, max_steps):
    model = dj.read_nl(path)
    solution = dj.solve(model.problem, model.x0, max_steps=max_steps)
    start = time.process_time()
    report = dj.diagnose(model.problem, solution, names=model.names)
    seconds = figure(time.process_time() - start)
    cells = [path.name.split(".")[0], model.x0.size, report.status.name, seconds]
    if not report.conflict:
        return [*cells, 0, "no", "", ""]
    *rows, names = rows_of(model)
    index = np.array([names.index(name) for name in report.conflict])
    spare = sum(is_infeasible(*rows, np.delete(index, i)) for i in range(index.size))
    total = sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(report.relaxation))
    confirmed = "yes" if is_infeasible(*rows, index) else "no"
    return [*cells, index.size, confirmed, spare, f"{total / least_shifts(*rows):.6f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--max-steps", type=int, default=100, help="of the solve that fails")
    chosen = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = "Model", "Variables", "Status", "CPU s", "Members", "Confirmed", "Spare", "Shifts"
    paths = sorted([*chosen.folder.glob("*.nl"), *chosen.folder.glob("*.nl.gz")])
    print_table("Conflicts", header, (measure(path, chosen.max_steps) for path in paths))


if __name__ == "__main__":
    main()
