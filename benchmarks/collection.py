"""Solves a folder of .nl files with an index.csv, beside a peer solver, and prints a summary.

    python benchmarks/collection.py FOLDER [--max-variables N] [--starts N] [--scramble]

The index needs the columns name, file, variables and target. Every point is judged by CasADi's
reading of the file. A run hits if its violation is at most 1e-6 and its objective is at most
1e-3·max(1, |target|) worse than the target. Times are CPU seconds.
"""

import argparse
import csv
import json
import multiprocessing
import os
from pathlib import Path

import numpy as np
from _instance import measure

_SIZES = (("up to 30", 0, 30), ("31 to 300", 31, 300), ("above 300", 301, np.inf))
# JAX keeps every compiled program, so a worker is replaced now and then.
_INSTANCES_PER_WORKER = 25


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", nargs="+", help="only these instances")
    parser.add_argument("--min-variables", type=int, default=0)
    parser.add_argument("--max-variables", type=float, default=np.inf)
    parser.add_argument("--seconds", type=float, default=120, help="limit, compiling included")
    parser.add_argument("--peer", choices=["ipopt", "sqpmethod", "none"], default="ipopt")
    parser.add_argument("--peer-seconds", type=float, default=30)
    parser.add_argument("--starts", type=int, default=0, help="sweep within ±10 of the start")
    parser.add_argument("--scramble", action="store_true", help="shuffle, and rescale the rows")
    parser.add_argument("--certify-up-to", type=int, default=300, metavar="VARIABLES")
    parser.add_argument("--results", type=Path, help="a JSON-lines file to add to and resume from")
    parser.add_argument("--plot", type=Path, help="where to save the performance profile")
    return parser.parse_args()


def run_all(rows, options):
    """Yields a record per instance. Each runs in a worker that is killed at the time limit."""
    # Idle BLAS threads spin, which would be charged to either solver as CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    context = multiprocessing.get_context("spawn")
    pool = context.Pool(1, maxtasksperchild=_INSTANCES_PER_WORKER)
    allowance = options.seconds + 2 * options.peer_seconds + 60
    for row in rows:
        try:
            yield pool.apply_async(measure, (row, options)).get(allowance)
        except multiprocessing.TimeoutError:
            pool.terminate()
            pool = context.Pool(1, maxtasksperchild=_INSTANCES_PER_WORKER)
            yield {"name": row["name"], "status": "TIME_LIMIT"}
    pool.terminate()


def summarize(rows, records):
    def names(test):
        return ", ".join(row["name"] for row in rows if test(row, records[row["name"]])) or "none"

    print(f"\n{'variables':10} {'targets':>7} {'hits':>5} {'peer':>5} {'speed-up':>10} compile")
    for label, least, most in _SIZES:
        group = [row for row in rows if least <= int(row["variables"]) <= most]
        scored = [records[row["name"]] for row in group if row["target"]]
        hits, peer_hits = (sum(r.get(key, 0) for r in scored) for key in ("hit", "peer_hit"))
        both = [r for r in scored if r.get("hit") and r.get("peer_hit")]
        if not group:
            continue
        ratios = np.log([r["peer_seconds"] / r["seconds"] for r in both] or [np.nan])
        setup = [records[row["name"]].get("setup", np.nan) for row in group]
        print(
            f"{label:10} {len(scored):7} {hits:5} {peer_hits:5} {np.exp(ratios.mean()):10.2f}",
            f"median {np.nanmedian(setup):.1f} s, at most {np.nanmax(setup):.1f} s",
        )
    print("missed:", names(lambda row, r: row["target"] and not r.get("hit")))
    print("hit without success:", names(lambda _, r: r.get("hit") and r["status"] != "SOLVED"))
    print("missed by the peer:", names(lambda row, r: row["target"] and r.get("peer_hit") is False))
    print("false successes:", names(lambda _, r: r.get("false_success")))
    verdicts = [r["b_stationary"] for r in records.values() if "b_stationary" in r]
    print(
        f"certified B-stationary: {verdicts.count(True)} of {len(verdicts)}; the others:", end=" "
    )
    print(names(lambda _, r: r.get("b_stationary", True) is not True))


def plot_profile(records, path):
    from degenjax import plot

    times = {
        label: [r[seconds] if r.get(hit) else np.inf for r in records]
        for label, hit, seconds in (
            ("degenjax", "hit", "seconds"),
            ("peer", "peer_hit", "peer_seconds"),
        )
    }
    plot.performance_profile(times).figure.savefig(path, dpi=90, bbox_inches="tight")


def main():
    options = parse_arguments()
    with open(options.folder / "index.csv", newline="") as index:
        rows = [
            row
            for row in csv.DictReader(index)
            if options.min_variables <= int(row["variables"]) <= options.max_variables
            and (not options.names or row["name"] in options.names)
        ]
    earlier = options.results.read_text() if options.results and options.results.exists() else ""
    records = {record["name"]: record for record in map(json.loads, earlier.splitlines())}
    for record in run_all([row for row in rows if row["name"] not in records], options):
        records[record["name"]] = record
        print(
            *(f"{k}={v:.6g}" if type(v) is float else f"{k}={v}" for k, v in record.items()),
            flush=True,
        )
        if options.results:
            with open(options.results, "a") as results:
                print(json.dumps(record), file=results)
    records = {row["name"]: records[row["name"]] for row in rows}
    summarize(rows, records)
    if options.plot:
        plot_profile([records[row["name"]] for row in rows if row["target"]], options.plot)


if __name__ == "__main__":
    main()
