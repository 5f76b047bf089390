"""Cold and warm solves in a control loop with contact, beside a warm-started IPOPT.

    python benchmarks/closed_loop.py [--ticks 40] [--seed 0]

A finger pushes a square along a slalom: 160 variables and 40 stick-or-slide pairs. The plant
follows the warm solves, with noise, and every solver gets the same states. A warm start is the last
plan with its multipliers, shifted by one tick. IPOPT runs in a Scholtes homotopy from τ = 1e-4,
whose later rounds get the multipliers of the one before.
"""

import argparse
import collections

import _pusher as pusher
import jax
import numpy as np
from _peers import FEASIBLE
from _report import figure, on_one_core, print_table
from _workloads import WARM, Ipopt, Model, timed

import degenjax as dj

_SLIDING = 1e-6  # a speed


def warm_homotopy(peer, model, x, params, duals):
    """The point, its duals, and the steps of all rounds."""
    steps = 0
    for relaxation in 100.0 ** -np.arange(2, 8):
        found = peer.once(x, params, relaxation, **duals)
        x, duals = found["x"].full().ravel(), {"lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
        steps += peer.stats["iter_count"]
        if model.judge(x, params)[1] <= FEASIBLE:
            break
    return x, duals, steps


def shifted_duals(duals):
    """The rows are the dynamics, and then G, H and their products."""
    pairs, dynamics = 2 * pusher.HORIZON, pusher.STATES * pusher.HORIZON
    blocks = np.split(duals["lam_g0"].full().ravel(), dynamics + pairs * np.arange(3))
    rows = np.concatenate([pusher.shifted(block) for block in blocks])
    return {"lam_x0": pusher.shifted(duals["lam_x0"].full()), "lam_g0": rows}


def modes(plan):
    return np.asarray(pusher.PROBLEM.complementarity[0](plan, None)) > _SLIDING


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--ticks", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    on_one_core()
    jax.config.update("jax_enable_x64", True)

    random, state = np.random.default_rng(options.seed), np.zeros(pusher.STATES)
    start, params = pusher.at_rest(state), pusher.parameters(state, 0)
    model = Model(pusher.PROBLEM, start, params)
    peer = Ipopt(model, **WARM | {"mu_init": 1e-4})
    last = dj.solve(pusher.PROBLEM, start, params)
    plan, duals, _ = warm_homotopy(peer, model, np.asarray(last.x), params, {})
    runs, changes = collections.defaultdict(list), []

    def note(name, x, claimed, steps, seconds):
        objective, violation = model.judge(x, params)
        runs[name].append((claimed and violation <= FEASIBLE, steps, 1e3 * seconds, objective))

    for tick in range(1, options.ticks + 1):
        state = pusher.plant(state, np.asarray(last.x), random)
        params = pusher.parameters(state, tick)
        guess, multipliers = jax.tree.map(pusher.shifted, (last.x, last.multipliers))
        starts = {
            "cold": (pusher.at_rest(state), None),
            "from the last plan": (guess, None),
            "with its multipliers too": (guess, multipliers),
        }
        for name, (x0, given) in starts.items():
            last, seconds = timed(dj.solve, pusher.PROBLEM, x0, params, multipliers=given)
            note(name, last.x, bool(last.success), int(last.steps), seconds)
        changes.append(np.sum(modes(last.x) != modes(guess)))
        warm = pusher.shifted(plan), params, shifted_duals(duals)
        (plan, duals, steps), seconds = timed(warm_homotopy, peer, model, *warm)
        note("IPOPT, warm", plan, peer.stats["success"], steps, seconds)

    def cells(ticks):
        solved, steps, times, objectives = np.transpose(ticks)
        spread = f"{np.median(steps):g}, {steps.max():g}"
        return int(solved.sum()), spread, figure(np.median(times)), f"{objectives.mean():.4f}"

    print_table(
        f"{options.ticks} ticks. Pairs change sides in {np.count_nonzero(changes)} of them, and"
        f" up to {max(changes)} at once.",
        ["Start", "Solved", "Steps: median, most", "Median ms", "Mean objective"],
        ([name, *cells(ticks)] for name, ticks in runs.items()),
    )


if __name__ == "__main__":
    main()
