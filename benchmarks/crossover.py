"""Whether a crossover would pay: an LPCC picks a branch, and a solve nearby follows it.

    python benchmarks/crossover.py FOLDER [--names NAME ...] [--max-steps N]

This is the second phase of MPECopt (Nurkanović and Leyffer, 2025), applied to the result of the
default method. The LPCC is the problem to first order within a box around that point, with its
pairs kept exact, and SciPy's `milp` solves it. A new point is kept if it is a success that is lower
than the last, or the first success. The folder is as for `collection.py`.
"""

import argparse
import csv
from pathlib import Path

import jax
import numpy as np
from _peers import FEASIBLE, PeerModel
from _report import print_row, print_table
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import degenjax as dj

_RADII = 1.0, 0.1, 1e-3  # of the box, relative to max(1, |x|)
_ROUNDS, _MILP_SECONDS, _NEARBY_STEPS = 5, 3, 200
_GAIN = 1e-6  # relative to max(1, |objective|)


def lpcc_step(model, x, radius):
    """The best step within the box, or None.

    A pair's row may be positive only if a binary holds its variable at the lower bound, and
    negative only if another holds it at the upper one.
    """
    gradient, rows, jacobian = model.linearized(x)
    reach, (row, variable) = radius * np.maximum(1, np.abs(x)), model.pairs
    room = x - model.lower, model.upper - x
    picks = sparse.eye_array(x.size, format="csr")[variable]
    most = sparse.diags_array(np.abs(rows[row]) + abs(jacobian[row]) @ reach)
    reachable = [gap[variable] <= reach[variable] for gap in room]
    gaps = [np.where(near, gap[variable], 0) for near, gap in zip(reachable, room, strict=True)]
    spans = [sparse.diags_array(gap + reach[variable]) for gap in gaps]
    matrix = sparse.block_array(
        [
            [jacobian, None, None],
            [jacobian[row], -most, None],
            [-jacobian[row], None, -most],
            [picks, spans[0], None],
            [-picks, None, spans[1]],
        ]
    )
    upper = np.r_[model.row_upper - rows, -rows[row], rows[row], np.tile(reach[variable], 2)]
    lower = np.r_[model.row_lower - rows, np.full(4 * row.size, -np.inf)]
    binaries = np.zeros(2 * row.size)
    found = milp(
        np.r_[gradient, binaries],
        integrality=np.r_[np.zeros(x.size), binaries + 1],
        bounds=Bounds(
            np.r_[-np.minimum(room[0], reach), binaries],
            np.concatenate([np.minimum(room[1], reach), *reachable]),
        ),
        constraints=LinearConstraint(matrix, lower, upper),
        options={"time_limit": _MILP_SECONDS},
    )
    return None if found.x is None else found.x[: x.size]


def crossed_over(problem, model, found):
    """The objective of the best success before and after, or infinity."""

    def level(found):
        objective, violation = model.judge(np.asarray(found.x))
        return objective if found.success and violation <= FEASIBLE else np.inf

    before = best = level(found)
    nearby = dj.methods.Hybrid(nearby=True)
    for _ in range(_ROUNDS):
        x = np.asarray(found.x)
        steps = (lpcc_step(model, x, radius) for radius in _RADII)
        for step in (step for step in steps if step is not None):
            new = dj.solve(problem, x + step, method=nearby, max_steps=_NEARBY_STEPS)
            reached = level(new)
            if reached + _GAIN * max(1, abs(reached)) < best:
                found, best = new, reached
                break
        else:
            break
    return before, best


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", nargs="+", help="only these instances")
    parser.add_argument("--max-steps", type=int, help="of the first solve")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    with open(options.folder / "index.csv", newline="") as index:
        rows = [r for r in csv.DictReader(index) if not options.names or r["name"] in options.names]
    print_table("Objectives of successes", ["Instance", "Target", "Default", "With a crossover"])
    for row in rows:
        path = options.folder / row["file"]
        read = dj.read_nl(path)
        found = dj.solve(read.problem, read.x0, max_steps=options.max_steps)
        levels = np.array(crossed_over(read.problem, PeerModel(path), found))
        levels *= -1 if read.maximize else 1
        print_row([row["name"], row.get("target", ""), *(f"{level:.6g}" for level in levels)])


if __name__ == "__main__":
    main()
