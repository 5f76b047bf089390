"""Measures degenjax or a peer on one instance of a collection.

Each measurement yields its record in parts, in a process that a CPU timer ends at the limit.
Objectives are those of the minimization, so a maximized one is negated.
"""

import signal
import time

import jax
import numpy as np
from _peers import FEASIBLE, PeerModel
from _recheck import recheck

import degenjax as dj

jax.config.update("jax_enable_x64", True)

_PEER_STARTS = 8  # of a sweep's, which are enough to time the peer
_SHORT = 0.1  # seconds
_GRACE = 1.0  # seconds for a peer to notice its own limit, and hand over its point


def scramble(problem, x0):
    """Shuffles variables and rows, and scales each ordinary row by a factor in [0.01, 100].

    Returns the new problem, and the order in which it holds the variables.
    """
    random = np.random.default_rng(0)
    order = random.permutation(x0.size)
    undo = np.argsort(order)

    def shuffle(function):
        return random.permutation(jax.eval_shape(function, x0).size)

    def rescaled(function):
        if function is None:
            return None
        rows = shuffle(function)
        factors = 10 ** random.uniform(-2, 2, rows.size)
        return lambda x: factors * function(x[undo])[rows]

    box = pairs = problem.complementarity
    if pairs is not None:
        box = pairs if isinstance(pairs, dj.Box) else dj.Box(*pairs, 0, np.inf)
        rows = shuffle(box.variable)
        limits = (np.broadcast_to(limit, rows.shape)[rows] for limit in (box.lower, box.upper))
        sides = (lambda x, side=side: side(x[undo])[rows] for side in (box.variable, box.function))
        box = dj.Box(*sides, *limits)
    bounds = [None if side is None else side[order] for side in problem.bounds or (None, None)]
    ordinary = rescaled(problem.eq), rescaled(problem.ineq)
    return dj.Problem(lambda x: problem.objective(x[undo]), *ordinary, box, bounds), order


def _timed(function, *args):
    """The clock has coarse ticks while the timer runs, so a short run is repeated without it."""
    for _ in range(2):
        start = time.process_time()
        result = jax.block_until_ready(function(*args))
        seconds = time.process_time() - start
        kill_after(0)
        if seconds > _SHORT:
            break
        while time.process_time() == time.process_time():
            pass  # The clock stays coarse until its next tick.
    return result, seconds


def kill_after(seconds):
    """The signal's default action ends the process even inside compiled code. 0 disarms it."""
    signal.setitimer(signal.ITIMER_PROF, seconds)


def _starts(x0, count):
    return np.asarray(dj.uniform_starts(0, count, x0 - 10, x0 + 10)) if count else x0


def measure(row, options):
    """`setup`, to read and compile, counts towards the limit. `seconds` is per start."""
    path, solve, sweep = options.folder / row["file"], dj.solve, dj.sweep  # imported untimed
    kill_after(options.seconds)
    began, model = time.process_time(), dj.read_nl(path)
    yield {"maximize": model.maximize}
    problem, order = model.problem, np.arange(model.x0.size)
    if options.scramble:
        problem, order = scramble(problem, model.x0)
    start = _starts(model.x0, options.starts)[..., order]

    def run(max_steps=None):
        if options.starts:
            return sweep(problem, start, max_steps=max_steps, chunk_size=options.starts).best
        return solve(problem, start, max_steps=max_steps)

    jax.block_until_ready(run(max_steps=0))
    yield {"setup": time.process_time() - began}
    solution, seconds = _timed(run)
    x = np.asarray(solution.x)[np.argsort(order)]
    objective, violation = PeerModel(path).judge(x)
    yield {
        "status": dj.Status(int(solution.status)).name,
        "class": dj.Stationarity(int(solution.stationarity)).name,
        "objective": objective,
        "violation": violation,
        "steps": int(solution.steps),
        "seconds": seconds / max(1, options.starts),
    }
    if solution.success and x.size <= options.certify_up_to:
        yield {"b_stationary": None}
        kill_after(options.seconds)
        yield {"b_stationary": dj.certify(model.problem, x).b_stationary}
    if solution.success and options.recheck:
        yield {"recheck": {"successes": 1, "killed": 1}}
        kill_after(2 * options.seconds)
        most = options.most_certified if x.size <= options.certify_up_to else 0
        yield {"recheck": dict(recheck(problem, solution, None, most))}


def measure_peer(row, options):
    """The limit is for each start. Reading the file and differentiating have as long again."""
    kill_after(options.seconds)
    peer, results, times = PeerModel(options.folder / row["file"]), [], []
    solve = peer.piqp() if options.peer == "piqp" else peer.homotopy(options.peer, options.seconds)
    for x0 in np.atleast_2d(_starts(peer.x0, options.starts))[:_PEER_STARTS]:
        kill_after(options.seconds + _GRACE)
        run, seconds = _timed(solve, x0)
        objective, violation = peer.judge(run.x)
        found = {"objective": objective, "violation": violation}
        results.append(found | {"status": run.status, "steps": run.steps})
        times.append(seconds)
        best = min(results, key=lambda r: (max(r["violation"], FEASIBLE), r["objective"]))
        yield best | {"seconds": float(np.mean(times))}
