"""Switches each mechanism of `Hybrid` off in turn, and counts the instances that this changes.

    python benchmarks/ablation.py [FOLDER ...] [--largest N] [--every K] [--results FILE]

A folder is a collection with targets, as `collection.py` describes. Its instance is solved if the
run succeeds and hits the target. The library's examples run from random starts, which count as in
`examples.py`, and an example is lost or gained if fewer or more of its starts count.

The settings are data to the compiled program, so an instance compiles once. Each has a process of
its own. A run that the end of that process cuts off is left out of the comparison.
"""

import argparse
import csv
import dataclasses
import json
import os
import statistics
from pathlib import Path

import numpy as np
from _instance import kill_after
from _peers import PeerModel
from _report import print_table
from collection import run_alone, score
from examples import NAMES, is_near

import degenjax as dj
from degenjax.methods._hybrid._settings import Settings

DEFAULT, EXAMPLES = "default", "examples"
MECHANISMS = {
    "Units of the variables": "fits_units=0",
    "New units when x has grown": "outgrown=inf",
    "New units when a function has flattened": "shrunk=inf",
    "New units when zeros of the start hid one": "refits=0",
    "A restart in the user's units": "plain_start=inf",
    "Units kept through remedies, with pairs": "keeps_units=0",
    "Least-squares multipliers": "largest_estimate=0",
    "A first τ that grows with the pairs": "tau_per_pair=0",
    "Soft equations": "soft=0",
    "Proximal term": "radius=1e30",
    "δ that follows the errors": "balance=0",
    "Iterative refinement": "most_solves=2",
    "Adaptive μ": "adaptive=0",
    "Second-order corrector": "corrects=0",
    "μ held above the error": "mu_by_error=0",
    "μ held above the stage of τ": "mu_by_stage=0",
    "The objective measured by the products' duals": "least_stake=1,most_stake=1,mu_up=1",
    "Duals that wait for x, with many pairs": "duals_wait=0",
    "That, and a slower τ": "many_pairs=inf",
    "Leniency in long stages of τ": "tiring=1e9",
    "Limit on the length of a step": "longest_step=inf",
    "A lower one for early shifted steps": "longest_shifted=100",
    "Slacks that shrink to fit": "least_fit=inf",
    "Funnel": "funnel=inf",
    "Acceptance by the Lagrangian": "follows=0",
    "Shift after a long search": "damps_after=99",
    "Detection of jams": "jammed=inf",
    "Rounding errors count as none": "noise=9",
    "Restoration": "restorations=0",
    "τ held in a restoration": "restoring_stage=1",
    "Damping of local steps": "local_damping=0",
    "Stabilized local steps": "stabilizes=0",
    "A second try of a stabilized step": "misjudged=inf",
    "Branches": "branches=0",
    "Escapes from saddles": "escapes=0",
    "Return to a lower point": "revisits=0",
    "Restarts": "restarts=0",
}


def parsed(changes):
    """The settings in a text such as "soft=0,radius=1e30"."""
    pairs = (change.split("=") for change in changes.split(",") if change != DEFAULT)
    return {name: float(value) for name, value in pairs}


@dataclasses.dataclass(frozen=True)
class Changed(dj.methods.Hybrid):
    changes: str = DEFAULT

    def _settings(self):
        return super()._settings()._replace(**parsed(self.changes))


def from_file(row):
    """The problem, its starts, and a function that tells if a solution is (right, false)."""
    path = Path(row["folder"], row["file"])
    model, peer = dj.read_nl(path), PeerModel(path)

    def judge(solution):
        objective, violation = peer.judge(np.asarray(solution.x))
        ours = {"objective": objective, "violation": violation, "maximize": model.maximize}
        ours |= {"status": dj.Status(int(solution.status)).name, "seconds": 0}
        verdicts = score(row, ours, None, np.inf, by_target=True)
        return verdicts["hit_with_success"], verdicts["false_success"]

    return model.problem, [model.x0], judge


def from_library(row, count):
    example = dj.problems.get(row["name"])
    starts = np.random.default_rng(0).uniform(*example.box, (count, example.x0.size))

    def judge(solution):
        return bool(solution.success) and is_near(example, np.asarray(solution.x)[None])[0], False

    return example.mpcc or example.problem, starts, judge


def measure(row, options):
    """For each variant: how many starts are right, how many falsely succeed, and all steps."""
    kill_after(options.seconds)
    problem, starts, judge = from_file(row) if "file" in row else from_library(row, options.starts)
    for changes in row["variants"]:
        method, totals = Changed(changes=changes), np.zeros(3, int)
        for start in starts:
            solution = dj.solve(problem, start, method=method, time_limit=options.run_seconds)
            totals += *judge(solution), int(solution.steps)
        yield {changes: dict(zip(("right", "false", "steps"), totals.tolist(), strict=True))}


def instances(options):
    for folder in options.folders:
        with open(folder / "index.csv", newline="") as index:
            rows = [row for row in csv.DictReader(index) if row["target"]]
        small = [row for row in rows if int(row["variables"]) <= options.largest]
        for row in small[:: options.every]:
            yield row | {"set": folder.resolve().name, "folder": str(folder)}
    for name in NAMES[:: options.every] if options.starts else ():
        yield {"set": EXAMPLES, "name": name}


def collect(rows, variants, options):
    """A record for each instance: what the file of results has, and the rest measured now."""
    path, records = options.results, {}
    lines = path.read_text().splitlines() if path and path.exists() else []
    for record in map(json.loads, filter(str.strip, lines)):
        records.setdefault((record["set"], record["name"]), {}).update(record)
    try:
        for number, row in enumerate([] if options.summarize else rows, 1):
            record = records.setdefault((row["set"], row["name"]), {})
            if not (missing := [changes for changes in variants if changes not in record]):
                continue
            found = run_alone(measure, row | {"variants": missing}, options)
            new = {"set": row["set"], "name": row["name"]} | {v: found.get(v) for v in missing}
            record |= new
            if path:
                with open(path, "a") as results:
                    print(json.dumps(new), file=results)
            cut = sum(new[changes] is None for changes in missing)
            note = f", {cut} runs cut off" if cut else ""
            print(f"{number}/{len(rows)} {row['name']}: {record[DEFAULT]}{note}", flush=True)
    except KeyboardInterrupt:
        print("Interrupted. These are the results so far.")
    chosen = (records.get((row["set"], row["name"]), {}) for row in rows)
    return [record for record in chosen if record.get(DEFAULT)]


def compare(records, changes):
    """The records that are lost and gained, and the ratios of steps where both are right."""
    lost, gained, ratios = [], [], []
    for record in records:
        if not (off := record.get(changes)):
            continue
        on = record[DEFAULT]
        if off["right"] != on["right"]:
            (lost if off["right"] < on["right"] else gained).append(record)
        elif on["right"]:
            ratios.append(max(off["steps"], 1) / max(on["steps"], 1))
    return lost, gained, ratios


def summarize(records, mechanisms):
    sets, rows, notes = list(dict.fromkeys(record["set"] for record in records)), [], []

    def tally(group, name):
        return sum(record["set"] == name for record in group)

    for label, changes in mechanisms.items():
        lost, gained, ratios = compare(records, changes)
        cells = (f"−{tally(lost, name)} +{tally(gained, name)}" for name in sets)
        steps = f"{statistics.geometric_mean(ratios):.2f}" if ratios else ""
        rows.append([label, f"`{changes}`", *cells, steps])
        false = [record for record in records if (record.get(changes) or {}).get("false")]
        cut = [record for record in records if not record.get(changes)]
        groups = {"lost": lost, "gained": gained, "false successes": false, "not run": cut}
        for title, group in groups.items():
            if group:
                notes.append(f"{changes}, {title}: {', '.join(r['name'] for r in group)}")
    solved = [record for record in records if record[DEFAULT]["right"]]
    print_table(
        "Instances lost (−) and gained (+) without a mechanism, and its steps over the default's as"
        " a geometric mean. The header has what the default solves.",
        ["Mechanism", "Off with"]
        + [f"{name}: {tally(solved, name)} of {tally(records, name)}" for name in sets]
        + ["Steps"],
        rows,
    )
    false = [record["name"] for record in records if record[DEFAULT]["false"]]
    print("", *notes, f"false successes of the default: {', '.join(false) or 'none'}", sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--largest", type=float, default=np.inf, metavar="VARIABLES")
    parser.add_argument("--every", type=int, default=1, metavar="K", help="each K-th instance")
    parser.add_argument("--names", nargs="+", help="only these instances")
    parser.add_argument("--starts", type=int, default=20, help="of an example; 0 leaves them out")
    parser.add_argument("--seconds", type=float, default=120, help="of CPU for a whole instance")
    parser.add_argument("--run-seconds", type=float, default=3, help="the time limit of a solve")
    parser.add_argument("--only", nargs="+", metavar="NAME=VALUE,...", help="these variants")
    parser.add_argument("--results", type=Path, help="a JSON-lines file to add to and resume from")
    parser.add_argument("--summarize", action="store_true", help="only what --results has")
    options = parser.parse_args()
    labels = {changes: label for label, changes in MECHANISMS.items()}
    mechanisms = {labels.get(changes, changes): changes for changes in options.only or labels}
    named = {name for changes in mechanisms.values() for name in parsed(changes)}
    if unknown := named - set(Settings._fields):
        parser.error(f"Hybrid has no setting {', '.join(sorted(unknown))}.")
    # Idle BLAS threads spin, which would count towards the limit.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    rows = [row for row in instances(options) if not options.names or row["name"] in options.names]
    summarize(collect(rows, [DEFAULT, *mechanisms.values()], options), mechanisms)


if __name__ == "__main__":
    main()
