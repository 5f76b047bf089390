"""Measures degenjax and a peer on one instance of a collection."""

import time

import jax
import numpy as np
from _peers import FEASIBLE, PeerModel

import degenjax as dj

jax.config.update("jax_enable_x64", True)

_PEER_STARTS = 8  # of a sweep's, which are enough to time the peer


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
    start = time.process_time()
    result = jax.block_until_ready(function(*args))
    return result, time.process_time() - start


def _compile(path, options):
    """Reads the file, and compiles its solve or sweep."""
    model = dj.read_nl(path)
    problem, order = model.problem, np.arange(model.x0.size)
    if options.scramble:
        problem, order = scramble(problem, model.x0)
    start = model.x0[order]
    if options.starts:
        start = dj.uniform_starts(0, options.starts, start - 10, start + 10)

    def run(max_steps=None):
        if options.starts:
            return dj.sweep(problem, start, max_steps=max_steps, chunk_size=options.starts).best
        return dj.solve(problem, start, max_steps=max_steps)

    jax.block_until_ready(run(max_steps=0))
    return model, run, start[..., np.argsort(order)], np.argsort(order)


def measure(row, options):
    """One record of results. `setup` is the time to read and compile, `seconds` is per start."""
    path = options.folder / row["file"]
    (model, run, starts, undo), setup = _timed(_compile, path, options)
    solution, seconds = _timed(run)
    peer, x = PeerModel(path), np.asarray(solution.x)[undo]
    target = float(row["target"] or "nan") * (-1 if model.maximize else 1)

    def hits(objective, violation):
        return violation <= FEASIBLE and objective <= target + 1e-3 * max(1, abs(target))

    objective, violation = peer.judge(x)
    record = {
        "name": row["name"],
        "hit": hits(objective, violation) and setup + seconds <= options.seconds,
        "status": dj.Status(int(solution.status)).name,
        "class": dj.Stationarity(int(solution.stationarity)).name,
        "objective": -objective if model.maximize else objective,
        "violation": violation,
        "false_success": bool(solution.success) and violation > FEASIBLE,
        "steps": int(solution.steps),
        "setup": setup,
        "seconds": seconds / max(1, options.starts),
    }
    if solution.success and x.size <= options.certify_up_to:
        record["b_stationary"] = dj.certify(model.problem, x).b_stationary
    if options.peer != "none" and row["target"]:
        homotopy = peer.homotopy(options.peer, options.peer_seconds)
        runs = [_timed(homotopy, np.asarray(x0)) for x0 in np.atleast_2d(starts)[:_PEER_STARTS]]
        record["peer_seconds"] = float(np.mean([seconds for _, seconds in runs]))
        record["peer_hit"] = any(hits(*peer.judge(x)) for x, _ in runs)
    return record
