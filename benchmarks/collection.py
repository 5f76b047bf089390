"""Solves a folder of .nl files with an index.csv, beside a peer solver, and prints a summary.

    python benchmarks/collection.py FOLDER [--max-variables N] [--starts N] [--scramble]

The index needs the columns name, file and variables. Every point is judged by CasADi's reading of
the file. A run hits if its violation is at most 1e-6 and its objective is at most
1e-3·max(1, |target|) worse than the index's target; `--margin` sets that share. If the index has no
targets, it may be 0.05·max(1, |best|) worse than the best feasible value of either solver. Where
the target is "infeasible", a run hits by saying so.

Times are CPU seconds. Both solvers have the same limit, at which their process is killed. That of
degenjax includes reading and compiling. It needs a POSIX system.
"""

import argparse
import contextlib
import csv
import json
import multiprocessing
import os
import signal
import statistics
import sys
from pathlib import Path

import numpy as np
from _instance import measure, measure_peer
from _peers import FEASIBLE
from _recheck import add_arguments, print_rechecks
from _report import print_row, print_table

_SIZES = (("up to 30", 0, 30), ("31 to 300", 31, 300), ("above 300", 301, np.inf))
_NO_POINT = {"objective": 1e99, "violation": 1e99}
_MARGIN_TO_TARGET, _MARGIN_TO_BEST = 1e-3, 0.05
_INFEASIBLE = "infeasible"


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", nargs="+", help="only these instances")
    parser.add_argument("--min-variables", type=int, default=0)
    parser.add_argument("--max-variables", type=float, default=np.inf)
    parser.add_argument("--seconds", type=float, default=120, help="limit for each solver")
    parser.add_argument("--peer", choices=["ipopt", "piqp", "sqpmethod", "none"], default="ipopt")
    parser.add_argument("--margin", type=float, help="the share by which a hit may be worse")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="each K-th instance")
    parser.add_argument("--starts", type=int, default=0, help="sweep within ±10 of the start")
    parser.add_argument("--scramble", action="store_true", help="shuffle, and rescale the rows")
    parser.add_argument("--certify-up-to", type=int, default=300, metavar="VARIABLES")
    parser.add_argument("--results", type=Path, help="a JSON-lines file to add to and resume from")
    parser.add_argument(
        "--peer-results", type=Path, help="the same for the peer, with these starts"
    )
    parser.add_argument("--plot", type=Path, help="where to save the performance profile")
    add_arguments(parser)
    return parser.parse_args()


def _send_all(pipe, measurement, *args):
    for part in measurement(*args):
        pipe.send(part)


def run_alone(measurement, row, options):
    """The record of a measurement in a new process, as far as that process got."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["__main__", "degenjax._solve", "degenjax._frontends._ampl"])
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send_all, args=(sender, measurement, row, options))
    process.start()
    sender.close()
    record = {"name": row["name"]}
    with receiver, contextlib.suppress(EOFError):
        while True:
            record |= receiver.recv()
    process.join()
    if "objective" not in record:
        status = "TIME_LIMIT" if process.exitcode == -signal.SIGPROF else "CRASHED"
        record |= {"status": status, **_NO_POINT, "seconds": options.seconds}
    return record


def collect(measurement, rows, options, path, label):
    """A record for each row by its name: from the file, or else measured and added to it."""
    lines = path.read_text().splitlines() if path and path.exists() else []
    records = {record["name"]: record for record in map(json.loads, filter(str.strip, lines))}
    for row in rows:
        if row["name"] in records:
            continue
        record = records[row["name"]] = run_alone(measurement, row, options)
        words = (f"{k}={v:.6g}" if type(v) is float else f"{k}={v}" for k, v in record.items())
        print(label, *words, flush=True)
        if path:
            with open(path, "a") as results:
                print(json.dumps(record), file=results)
    return records


def score(row, ours, peer, limit, by_target, margin=None):
    """Our record with the verdicts on both solvers. `peer` is None if it did not run."""
    peer = {"status": "", "steps": 0} | (peer or {**_NO_POINT, "seconds": np.inf})
    feasible = [r["objective"] for r in (ours, peer) if r["violation"] <= FEASIBLE]
    is_infeasible = row.get("target") == _INFEASIBLE
    goal = np.nan if by_target else min(feasible, default=np.nan)
    if row.get("target") and not is_infeasible:
        maximize = ours.get("maximize", row.get("sense") == "maximize")
        goal = float(row["target"]) * (-1 if maximize else 1)
    margin = margin or (_MARGIN_TO_TARGET if by_target else _MARGIN_TO_BEST)

    def in_time(record):
        return record.get("setup", 0) + record["seconds"] <= limit

    def succeeds(record):
        return record["status"] == "SOLVED" and record["violation"] <= FEASIBLE and in_time(record)

    def hits(record):
        if is_infeasible:
            return record["status"] == "INFEASIBLE" and in_time(record)
        low = record["objective"] <= goal + margin * max(1, abs(goal))
        return bool(low and in_time(record) and record["violation"] <= FEASIBLE)

    return ours | {
        "variables": int(row["variables"]),
        "scored": not by_target or bool(row["target"]),
        "success": succeeds(ours),
        "hit": hits(ours),
        "hit_with_success": hits(ours) and (is_infeasible or succeeds(ours)),
        "peer_success": succeeds(peer),
        "peer_hit": hits(peer),
        "peer_steps": peer["steps"],
        "peer_seconds": peer["seconds"],
        "poor_success": succeeds(ours) and ours["objective"] > goal + max(1, abs(goal)),
        "false_success": ours["status"] == "SOLVED" and not ours["violation"] <= FEASIBLE,
        "false_infeasible": ours["status"] == "INFEASIBLE" and bool(feasible or goal < np.inf),
        "false_unbounded": ours["status"] == "UNBOUNDED" and (is_infeasible or goal < np.inf),
    }


def _mean(ratios):
    return f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""


def summarize(records, with_peer):
    print_table(
        "Successes and hits, with the peer's in brackets. Steps and time, compiling apart, are ours"
        " over the peer's, as geometric means where both hit.",
        ["Variables", "Instances", "Successes", "Targets", "Hits", "Steps", "Time", "Compiling, s"],
    )
    for label, least, most in (*_SIZES, ("all", 0, np.inf)):
        group = [r for r in records if least <= r["variables"] <= most]
        if not group:
            continue
        keys = "success", "peer_success", "scored", "hit_with_success", "peer_hit"
        successes, peer_successes, scored, hits, peer_hits = (
            sum(r[k] for r in group) for k in keys
        )
        both = [r for r in group if r["hit"] and r["peer_hit"]]
        steps = _mean([max(1, r["steps"]) / r["peer_steps"] for r in both if r["peer_steps"]])
        seconds = _mean([r["seconds"] / r["peer_seconds"] for r in both])
        setup = [r["setup"] for r in group if "setup" in r]
        compiling = f"median {np.median(setup):.1f}, most {max(setup):.1f}" if setup else ""
        counts = f"{successes} ({peer_successes})", scored, f"{hits} ({peer_hits})"
        print_row([label, len(group), *counts, steps, seconds, compiling])
    lists = {
        "missed": lambda r: r["scored"] and not r["hit"],
        "hit without success": lambda r: r["hit"] and not r["hit_with_success"],
        "false successes": lambda r: r["false_success"],
        "false INFEASIBLE": lambda r: r["false_infeasible"],
        "false UNBOUNDED": lambda r: r["false_unbounded"],
        "successes at twice the best value": lambda r: r["poor_success"],
        "killed or crashed": lambda r: r["status"] in ("TIME_LIMIT", "CRASHED"),
        "successes not certified B-stationary": lambda r: r.get("b_stationary", True) is not True,
    }
    if with_peer:
        lists["hit by the peer alone"] = lambda r: r["peer_hit"] and not r["hit"]
        lists["missed by the peer"] = lambda r: r["scored"] and not r["peer_hit"]
    print()
    for title, test in lists.items():
        names = [r["name"] for r in records if test(r)]
        print(f"{title} ({len(names)}):", ", ".join(names) or "none")
    verdicts = [r["b_stationary"] for r in records if "b_stationary" in r]
    print(f"certified B-stationary: {verdicts.count(True)} of {len(verdicts)}")


def plot_profile(records, peer, path):
    from degenjax import plot

    times = {
        label: [r[seconds] if r[hit] else np.inf for r in records]
        for label, hit, seconds in (
            ("degenjax", "hit", "seconds"),
            (peer, "peer_hit", "peer_seconds"),
        )
    }
    plot.performance_profile(times).figure.savefig(path, dpi=90, bbox_inches="tight")


def main():
    options = parse_arguments()
    # Idle BLAS threads spin, which would be charged to either solver as CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with open(options.folder / "index.csv", newline="") as index:
        rows = list(csv.DictReader(index))
    by_target = any(row.get("target") for row in rows)
    if unknown := set(options.names or ()) - {row["name"] for row in rows}:
        sys.exit(f"The index has no {', '.join(sorted(unknown))}.")
    rows = [
        row
        for row in rows
        if options.min_variables <= int(row["variables"]) <= options.max_variables
        and (not options.names or row["name"] in options.names)
    ][:: options.every]
    ours, peers = collect(measure, rows, options, options.results, "degenjax"), {}
    if options.peer != "none":
        peers = collect(measure_peer, rows, options, options.peer_results, options.peer)
    rule = options.seconds, by_target, options.margin
    records = [score(row, ours[row["name"]], peers.get(row["name"]), *rule) for row in rows]
    summarize(records, bool(peers))
    if options.recheck:
        print_rechecks({r["name"]: r["recheck"] for r in records if "recheck" in r})
    if options.plot:
        plot_profile([r for r in records if r["scored"]], options.peer, options.plot)


if __name__ == "__main__":
    main()
