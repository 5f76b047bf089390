"""`sweep`: rounds of single-level solves, checks and cuts, until the best point survives."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from degenjax._model._inputs import Shapes, as_floats, flat_bounds
from degenjax._support._internals import any_traced, is_staging
from degenjax._support._pytree import Record
from degenjax._sweep import sweep as sweep_starts
from degenjax.bilevel._candidates import Candidates
from degenjax.bilevel._cuts import Cuts, choose_cuts, least_ceiling, no_cuts, with_cuts
from degenjax.bilevel._lower import LowerLevel
from degenjax.bilevel._problem import Bilevel, lower_params, require_bilevel
from degenjax.bilevel._rows import from_rows, take, to_rows
from degenjax.bilevel._single_level import Answer, SingleLevel
from degenjax.methods import Hybrid

_MOST_ROUNDS = 20
# Many starts do the work of restarts. The first is kept, as it suits a set with no interior.
_METHOD = Hybrid(restarts=1)
_MAX_STEPS = 500


class Sweep(Record):
    """The result of `bilevel.sweep`, as a pytree.

    Attributes:
        answers: The best `Answer` of each start, stacked on a leading axis. Where no single-level
            solve succeeded there is nothing to check, and `gap` is NaN.
        best: The successful one of least objective. If there is none, the one of least `gap`, or
            else the least infeasible.
    """

    answers: Answer
    best: Answer


def sweep(problem: Bilevel, u_starts: Any, x_starts: Any, params: Any = None) -> Sweep:
    """Searches for the global optimum of `problem`, with the lower problem solved globally too.

    Each start first moves to a lower solution at its u. Each round solves the `SingleLevel`
    problem from all of these, and then solves the lower problem afresh at each u that it reached.
    Where that finds an x' with a smaller lower objective f, the point is refuted, and later rounds
    must satisfy

        f(x, u) <= f(x', u),

    with further terms where the feasible set moves with u. The rounds end when no refuted point
    beats the best that survives. These are the cuts of Mitsos, Lemonidis and Barton (2008), "Global
    solution of bilevel programs with a nonconvex inner program", with local solves from many
    starts in place of their global ones. So the result is evidence, and not a proof.

    Each distinct point is checked from 16 points around x and 16 of `x_starts`, and the best from
    all of them. A cut is valid only where x' is feasible. So x' moves along with bounds that depend
    on u. Constraints that depend on u add their multiplier terms and a quadratic penalty to the
    right side, whose weight keeps the cut valid at every u that the search has sampled. The cuts
    are parameters of one program, which is compiled when the first is needed. A convex lower
    problem needs none.

    - The check can miss a narrow valley.
    - It misses an optimum at which the lower minimizer has no multipliers, or the single-level
      problem has none.
    - It keeps at most 12 cuts, and stops after 20 rounds of at most 500 steps a start. `best` has
      then passed the check if it is a `success`, but a better point may exist.
    - x may be worse than the lower optimum by about 1e-6 in f (1e-3 in float32), and by more where
      the gradient of f exceeds 1. If f varies by less than 1 over the starts, that margin shrinks
      in proportion.

    Args:
        problem: What to solve. Its lower problem may have no pairs.
        u_starts: Starts of the upper variables: any pytree, stacked on the leading axis of every
            leaf.
        x_starts: As many starts of the lower variables. The check uses them too, so they should
            cover the lower feasible set.
        params: Further parameters; see `Bilevel`.

    Raises:
        TypeError, ValueError: If an argument is malformed, or under `jit`, `vmap` or `grad`.
    """
    require_bilevel(problem)
    if any_traced((u_starts, x_starts, params)) or is_staging():
        raise TypeError(
            "`bilevel.sweep` chooses its rounds from the data, so it cannot run under jit, vmap "
            "or grad. There, solve `bilevel.SingleLevel(problem, u0, x0).problem`."
        )
    u, x, first = _prepare(problem, u_starts, x_starts, params)
    # Failed solves leave NaN and infinities, which every comparison here is written to reject.
    with np.errstate(all="ignore"):
        unit, lower = 1.0, LowerLevel(SingleLevel(_in_unit(problem, 1.0), *first, params), params)
        # A tiny lower objective would pass every check, and have multipliers too small to find.
        if 0 < (change := lower.largest_change(u, x)) < 1:
            unit = change
            lower = LowerLevel(SingleLevel(_in_unit(problem, unit), *first, params), params)
        candidates = Candidates(lower, u, x)
        owners, places = _run_rounds(candidates, u, x)
        order = candidates.order()
        ranks = np.full(len(u), order.size)
        np.minimum.at(ranks, owners, np.argsort(order)[places])
        answers = candidates.answers(order[ranks])
    gap, multipliers = jax.tree.map(lambda a: unit * a, (answers.gap, answers.multipliers))
    answers = answers.replace(gap=gap, multipliers=multipliers)
    return jax.device_put(Sweep(answers, take(answers, ranks.argmin())))


def _in_unit(problem: Bilevel, unit: float) -> Bilevel:
    """The problem with its lower objective divided by `unit`."""
    if (objective := problem.lower.objective) is None:
        return problem

    @functools.wraps(objective)
    def divided(*arguments: Any) -> Any:
        return jax.tree.map(lambda value: value / unit, objective(*arguments))

    def with_true_prices(function: Any) -> Any:
        return function and (
            lambda u, x, prices, *rest: function(
                u, x, jax.tree.map(lambda price: unit * price, prices), *rest
            )
        )

    upper = ("objective", "eq", "ineq") if problem.prices else ()
    return dataclasses.replace(
        problem,
        lower=dataclasses.replace(problem.lower, objective=divided),
        **{name: with_true_prices(getattr(problem, name)) for name in upper},
    )


def _run_rounds(
    candidates: Candidates, u: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For every solve, the start that it stems from, and its place among the `candidates`."""
    lower, single = candidates.lower, candidates.lower.single
    # A start that satisfies the lower KKT conditions fails far less often.
    settled = lower.search(u, x[:, None])
    x = np.where(settled.solved[:, None], settled.x, x)
    given = np.hstack([u, x, settled.duals[:, single._kept]])
    cut_problem, cuts = with_cuts(single), no_cuts(lower)
    starts, origins = given, np.arange(len(u))
    owners = places = np.zeros(0, int)
    for _ in range(_MOST_ROUNDS):
        stack = from_rows(Shapes.of(single.x0), starts)
        # Empty slots cost as much as cuts, which a convex lower problem never needs.
        program, data = single.problem, lower.params
        if cuts.used.any():
            program, data = cut_problem, (cuts, lower.params)
        found = sweep_starts(program, stack, data, method=_METHOD, max_steps=_MAX_STEPS).solutions
        reached = candidates.add(jax.device_get(found))
        owners, places = np.append(owners, origins), np.append(places, reached)
        old, (cuts, sources) = cuts, choose_cuts(candidates)
        goes_on = np.isin(reached, candidates.tempting()).any() or _releases(candidates, old, cuts)
        if not goes_on or all(map(np.array_equal, old, cuts)):
            break
        # The answer often lies next to a refuted point, where it ties with its rival, or at that.
        at = take(candidates.points, sources)
        rivals = np.hstack([at.u, at.rival.x, at.rival.duals[:, single._kept]])
        starts = np.vstack([given, np.hstack([at.u, at.x, at.duals]), rivals])
        parents = owners[np.argmax(places == sources[:, None], axis=1)]
        origins = np.concatenate([np.arange(len(u)), parents, parents])
    return owners, places


def _releases(candidates: Candidates, old: Cuts, new: Cuts) -> bool:
    """Whether the best point was held by a cut that has since proved too strict."""
    if (best := candidates.best()) is None:
        return False
    at = take(candidates.points, best)
    before, after = (least_ceiling(candidates.lower, cuts, at.u) for cuts in (old, new))
    return bool(before <= at.value + at.allowed and after > before + at.allowed)


def _prepare(
    problem: Bilevel, u_starts: Any, x_starts: Any, params: Any
) -> tuple[np.ndarray, np.ndarray, tuple[Any, Any]]:
    """The starts as rows, with u inside its bounds, and one of them as (u0, x0)."""
    stacks = as_floats(u_starts, "u_starts"), as_floats(x_starts, "x_starts")
    u_starts, x_starts = jax.device_get(as_floats(stacks, "starts"))
    counts = _count(u_starts, "u_starts"), _count(x_starts, "x_starts")
    if counts[0] != counts[1]:
        raise ValueError(f"`u_starts` holds {counts[0]} starts, but `x_starts` holds {counts[1]}.")
    u0, x0 = take((u_starts, x_starts), (0, ...))
    u, limits = to_rows(u_starts), flat_bounds(problem.bounds, u0, params)
    u = u if limits.lower is None else np.maximum(u, limits.lower)
    u = u if limits.upper is None else np.minimum(u, limits.upper)
    for row in u:  # lower bounds that move may cross at some starts
        u0 = Shapes.of(u0).unflatten(row)
        try:
            flat_bounds(problem.lower.bounds, x0, lower_params(u0, params))
            break
        except ValueError:
            continue
    return u, to_rows(x_starts), (u0, x0)


def _count(starts: Any, name: str) -> int:
    leaves = jax.tree.leaves(starts)
    counts = {leaf.shape[:1] for leaf in leaves}
    if len(counts) > 1 or counts & {(), (0,)}:
        raise ValueError(
            f"`{name}` must stack one or more starts on the leading axis of every leaf, but its "
            f"shapes are {jax.tree.map(np.shape, starts)}."
        )
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError(f"`{name}` must be finite.")
    return len(leaves[0])
