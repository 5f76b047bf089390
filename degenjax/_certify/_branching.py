"""Linear programs in which pairs of variables must each follow one of a few sign patterns."""

import numpy as np
from scipy import sparse

from degenjax._certify._budget import Budget, Undecided
from degenjax._certify._linear_program import LinearProgram, box

_ZERO, _ANY = (0, 0), (-np.inf, np.inf)
_POSITIVE, _NEGATIVE = (0, np.inf), (-np.inf, 0)

# Each pattern gives the bounds on the two variables of a pair.
COMPLEMENTARY = np.array([(_ZERO, _POSITIVE), (_POSITIVE, _ZERO)])
STRONG = np.array([(_POSITIVE, _POSITIVE)])
MORDUKHOVICH = np.array([(_POSITIVE, _POSITIVE), (_ZERO, _ANY), (_ANY, _ZERO)])
CLARKE = np.array([(_POSITIVE, _POSITIVE), (_NEGATIVE, _NEGATIVE)])

# Branching on bounds is exact but has no cuts or warm starts, so it gets only a few nodes.
_NODES, _NODES_PER_PAIR = 32, 2
# The mixed-integer program needs bounds. Multipliers are of unit rows and a unit gradient.
_LARGEST = 1e4


def misfit(values: np.ndarray, patterns: np.ndarray) -> np.ndarray:
    """The distance from each pair of values (rows) to each pattern (columns)."""
    values = values[:, None]
    return np.abs(values - np.clip(values, patterns[..., 0], patterns[..., 1])).max(axis=-1)


def search(
    program: LinearProgram, pairs: np.ndarray, patterns: np.ndarray, target: float, budget: Budget
) -> np.ndarray | None:
    """A solution of cost at most `target` whose `pairs` follow `patterns`, or None if none exists.

    Whatever is returned solves a linear program with one pattern imposed on each pair, so it
    follows the patterns exactly.
    """

    def on_branch(choice: np.ndarray) -> np.ndarray | None:
        chosen = choice >= 0
        solution = program.within(pairs[chosen], patterns[choice[chosen]]).solve(budget)
        return solution if program.cost @ solution <= target else None

    if len(patterns) == 1:
        return on_branch(np.zeros(len(pairs), int))
    stack = [np.full(len(pairs), -1)]
    for _ in range(_NODES + _NODES_PER_PAIR * len(pairs)):
        choice = stack.pop()
        if (solution := on_branch(choice)) is not None:
            distances = misfit(solution[pairs], patterns)
            if not distances.min(axis=1).any():
                return solution
            if (rounded := on_branch(distances.argmin(axis=1))) is not None:
                return rounded
            worst = distances.min(axis=1).argmax()
            for pattern in np.argsort(-distances[worst]):
                stack.append(np.where(np.arange(len(pairs)) == worst, pattern, choice))
        if not stack:
            return None

    proposal = _propose(program, pairs, patterns, target, budget)
    if proposal is None:
        return None
    if (solution := on_branch(proposal)) is None:
        raise Undecided("a mixed-integer program is too ill-conditioned")
    return solution


def _propose(
    program: LinearProgram, pairs: np.ndarray, patterns: np.ndarray, target: float, budget: Budget
) -> np.ndarray | None:
    """A pattern for each pair, from the mixed-integer program with a binary for each choice."""
    size, k, choices = len(program.cost), len(pairs), len(patterns)
    identity = sparse.eye_array(size, format="csr")
    one_per_pair = sparse.kron(sparse.eye_array(k), np.ones((1, choices)), format="csr")
    blocks = [[None, one_per_pair]]
    for side, columns in enumerate(pairs.T):
        lower, upper = np.clip(program.bounds[columns], -_LARGEST, _LARGEST).T
        for end, sign in enumerate((-1, 1)):
            limits = np.clip(patterns[:, side, end], lower[:, None], upper[:, None])
            blocks.append([sign * identity[columns], -sign * one_per_pair * limits.ravel()])
    is_choice = np.arange(5 * k) < k
    mixed = program.extended(box(k * choices, 0, 1), sparse.bmat(blocks), is_choice, is_choice)
    # A variable fixed at one subtracts the target from the cost.
    no_rows = sparse.csr_array((0, len(mixed.cost) + 1))
    mixed = mixed.extended(box(1, 1, 1), no_rows, 0, False, cost=-target)
    solution = mixed.negative_solution(np.repeat([0, 1, 0], [size, k * choices, 1]), budget)
    return None if solution is None else solution[size:-1].reshape(k, choices).argmax(axis=1)
