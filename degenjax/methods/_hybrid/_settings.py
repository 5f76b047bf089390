"""Every constant of `Hybrid`. They are data to the compiled program, so none needs another."""

from typing import Any, NamedTuple

import numpy as np


class Settings(NamedTuple):
    """Sizes are in the units of a run, in which gradients are of order one.

    A switch is 1 or 0. `benchmarks/ablation.py` turns each mechanism off in turn.
    """

    # The options of `Hybrid`.
    nearby: Any = 0
    relaxation: Any = 0  # the first τ; zero stands for the default
    restarts: Any = 9
    mu_init: Any = 1.0
    bound_push: Any = 0.03  # how far a start is moved inside its bounds, at `mu_init`
    looseness: Any = 1.0  # times the first τ, in one of the runs that `effort` asks for

    # Units and the first point.
    fits_units: Any = 1  # switch
    refits: Any = 1  # switch: after one step, if zeros of the start have hidden a unit
    keeps_units: Any = 1  # switch: with pairs, through a restoration, a branch or an escape
    plain_start: Any = 1  # the restart that keeps the user's units, since a fit may mislead
    gradient_size: Any = 30.0  # that of the scaled objective
    least_row: Any = 0.01  # a row's gradient may vanish by chance, so it is magnified only so far
    outgrown: Any = 1e4  # the factor by which x may grow before the units are found again
    shrunk: Any = 1e3  # and by which a steep function may flatten
    slack_push: Any = 0.1  # as `bound_push`, for the slacks of rows
    largest_estimate: Any = 1e3  # least-squares multipliers above this are not used
    tau_per_pair: Any = 0.2  # the first τ: more pairs have more ways to commit too early
    least_tau: Any = 1.0
    most_tau: Any = 30.0
    warm_mu: Any = 1e-4  # μ and τ of a run that keeps its start

    # Newton systems.
    soft: Any = 1e-6  # times μ, by which an equation gives way to a unit of force
    ordinary_dual: Any = 100.0
    largest_give: Any = 1e-3  # δ times the largest dual, which only float32 comes near
    balance: Any = 2e-7  # δ may rise to this, and fall by as much. So it is fixed in float32.
    radius: Any = 5.0  # of the proximal term, in multiples of the first size of x
    first_shift: Any = 1e-4
    least_shift: Any = 1e-8
    shift_up: Any = 8.0
    shift_down: Any = 5.0
    largest_shift: Any = 1e20
    most_solves: Any = 4  # with one factorization
    refined: Any = 1e-3  # the share of the residual that the regularization may leave

    # The barrier parameter μ, and the limit τ on the products.
    adaptive: Any = 1  # switch: Mehrotra's μ, and not a monotone one
    corrects: Any = 1  # switch: Mehrotra's second-order term
    largest_correction: Any = 0.9  # as a share of a slack times its dual
    mu_by_error: Any = 0.01  # μ does not fall below this share of the error
    mu_by_stage: Any = 0.1  # nor below this share of the error at which τ falls
    mu_up: Any = 2.0  # the most by which it rises in a step, to get there
    mu_down: Any = 5.0  # the least factor by which μ falls once its problem is solved
    solved: Any = 3.0  # that is, once the error is below this times μ
    tau_down: Any = 30.0  # after an easy stage
    least_tau_down: Any = 4.0  # after a hard one
    stage: Any = 0.3  # τ falls once the error is below this share of it
    many_pairs: Any = 40  # beyond so many, `stage` and `tau_down` shrink in proportion
    tiring: Any = 6.0  # passes at one τ, after which that error has doubled
    largest_stage: Any = 0.5
    stake: Any = 10.0  # times the mean dual of the products: the size of the objective in a stage
    least_stake: Any = 0.1
    most_stake: Any = 30.0
    handover: Any = 1e-4  # the error at which the local phase is first tried
    tightening: Any = 100.0  # of the handover, each time that it fails
    noise: Any = 0.7  # an error below the machine precision to this power counts as none

    # The line search.
    to_boundary: Any = 0.99
    duals_wait: Any = 1  # switch: with `many_pairs`, duals take no longer a step than x
    longest_step: Any = 100.0  # in multiples of the size of x
    longest_shifted: Any = 0.2  # the same, where a shift and not the model has set its length
    early_steps: Any = 20  # in which that holds, so that a run stays in the valley of its start
    least_fit: Any = 0.1  # a slack shrinks to fit its row, if that leaves this share of it
    backtrack: Any = 0.4
    most_trials: Any = 20
    damps_after: Any = 2  # a search of more trials shortens the next steps by a shift
    most_damping: Any = 1.0  # the largest such shift
    failed_searches: Any = 5  # exhaust the patience
    armijo: Any = 1e-6
    margin: Any = 1e-5  # by which a step must lower the infeasibility or the barrier function
    nearly_feasible: Any = 0.01
    funnel: Any = 100.0  # the widest, in multiples of the first infeasibility
    follows: Any = 10.0  # up to an infeasibility of this times μ, the Lagrangian may decide

    # Restoration and verdicts.
    patience: Any = 100.0  # steps without progress, of which short ones count more
    patience_per_pair: Any = 1.0  # each pair that changes sides cuts a step short
    jammed: Any = 1e4  # multipliers times violation, beyond which they grow in vain
    restorations: Any = 2  # for each start
    restoring_force: Any = 30.0  # with which the most violated row first pulls
    restored: Any = 0.03  # the share of the violation that a restoration leaves
    restoring_stage: Any = 1e-3  # times the error at which τ falls: only once it has converged
    creeping: Any = 20  # steps, after which the way since the last progress is tried as a ray
    bottomless: Any = 1e10  # times the first size of the objective

    # The local phase.
    local_steps: Any = 100
    setbacks: Any = 2  # steps that do not shrink
    contraction: Any = 0.9
    local_damping: Any = 0.01  # both shifts, over the residual
    stabilizes: Any = 1  # switch
    least_halving: Any = 0.3  # between these ratios, successive steps suggest a loss of rank
    most_halving: Any = 0.8
    largest_cutoff: Any = 0.1  # singular values of the Jacobian above it always count
    cutoff: Any = 30.0  # over the last step: those below it may vanish
    squared_cutoff: Any = 3.0  # over the error; it balances what small and large ones lose
    misjudged: Any = 10.0  # the factor by which the curvature may be less than δ assumed
    out_of_reach: Any = 0.1  # the share of c outside the range of J that confirms the loss
    convex: Any = 1e-5  # a larger shift of the Hessian shows a saddle

    # With cones. An iterate that has come close to a curved side only creeps along it.
    conic_mu: Any = 10.0  # times `mu_init`, so that the first duals outweigh the gradient
    conic_boundary: Any = 0.9  # as `to_boundary`, at any μ
    conic_radius: Any = 0.3  # in place of `radius`

    # Other starts.
    branches: Any = 8
    escapes: Any = 3  # from saddles
    revisits: Any = 1  # of a feasible point that was lower than the solution
    jitter: Any = 0.1
    tie: Any = 100.0  # objectives this many tolerances apart, relatively, are equal
    cautious_every: Any = 4  # in a sweep, this member of so many keeps near its start

    def packed(self, dtype: Any) -> np.ndarray:
        return np.array(self, dtype)
