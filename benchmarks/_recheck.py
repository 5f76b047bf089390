"""Checks that a success belongs to its point, and not to the run that found it.

A solve from the point and its multipliers must succeed with no step, and `certify` must find the
point feasible and stationary.
"""

import collections

import jax
import numpy as np

import degenjax as dj

_FAULTS = {
    "not_solved": "fail with max_steps=0",
    "not_feasible": "are not feasible for certify",
    "not_stationary": "are not stationary for certify",
    "undecided": "are left undecided by certify",
    "killed": "were not rechecked in time",
}


def add_arguments(parser):
    parser.add_argument("--recheck", action="store_true", help="test every success once more")
    parser.add_argument(
        "--most-certified",
        type=int,
        metavar="CALLS",
        help="with --recheck, the most calls of certify for each problem; by default all",
    )


def recheck(problem, solutions, params=None, most_certified=None):
    """Counts the successes of a `Solution`, those that were certified, and each kind of fault.

    If `solutions` is a batch, each leaf of `params` has a row for each member.
    """
    members = jax.tree.map(np.asarray, (solutions.x, solutions.multipliers, params))
    if not np.ndim(solutions.success):
        members = jax.tree.map(lambda leaf: leaf[None], members)
    successes = np.flatnonzero(solutions.success)
    certified = set(np.random.default_rng(0).permutation(successes)[:most_certified])
    counts = collections.Counter(successes=successes.size, certified=len(certified))
    for index in successes:
        x, multipliers, own = jax.tree.map(lambda leaf, index=index: leaf[index], members)
        again = dj.solve(problem, x, own, multipliers=multipliers, max_steps=0)
        counts["not_solved"] += not again.success
        if index in certified:
            found = dj.certify(problem, x, own)
            if not found.feasible:
                counts["not_feasible"] += 1
            elif found.stationarity is None:
                counts["undecided"] += 1
            elif found.stationarity == dj.Stationarity.NONE:
                counts["not_stationary"] += 1
    return counts


def print_rechecks(counts):
    """Prints the totals of `counts`, which maps the name of each problem to its recheck."""
    total = sum(map(collections.Counter, counts.values()), collections.Counter())
    print(f"\nOf {total['successes']} successes, {total['certified']} of them given to certify:")
    for fault, text in _FAULTS.items():
        names = [f"{name} ({own[fault]})" for name, own in counts.items() if own.get(fault)]
        print(f"{total[fault]} {text}" + (f": {', '.join(names)}" if names else ""))
