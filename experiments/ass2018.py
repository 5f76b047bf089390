"""First against second order on .nl files: Tables 1 and 2 of Andreani, Secchin and Silva (2018).

    python -m experiments.ass2018 FOLDER

The folder's `index.csv` lists the instances, with the columns `name`, `file`, `variables` and
`target`, the best known value. An instance without a target is taken as infeasible and left out.
"""

import csv
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import degenjax as dj
from degenjax.methods import AugmentedLagrangian, StandardForm, State
from experiments._report import panels, parser, print_table, save_figure

TOL, LARGE_PENALTY = 1e-6, 1e8
# Values, and multipliers' signs, are told apart at this resolution.
RESOLUTION = 1e-3
# Objective and status of the first and of the second order, without and with a slack.
_BOTH_TABLES = {
    "scale4": "1.71 conv./C; 1 conv./S",
    "scale5": "200 conv./C; 100 conv./S",
    "scholtes3": "0.999 conv./C; 0.5 conv./S",
}
PUBLISHED = {
    False: {**_BOTH_TABLES, "pack-comp1c-32": "0.601 ρ≫1; 0.661 conv./S"},
    True: {
        **_BOTH_TABLES,
        "pack-comp1c-32": "0.825 ρ≫1; 0.661 conv./S",
        "pack-comp1p-8": "0.661 conv./S; 0.601 conv./S",
    },
}
PUBLISHED_TOTALS = {False: "140 of 155", True: "139 of 154"}

Result = dict[str, Any]


def has_converged(state: State) -> jax.Array:
    """The paper's own test, which bounds the product G·H where the package bounds min(G, H)."""
    return (state.memory.outer.error <= TOL) & state.memory.outer.may_stop


def runner(problem: dj.Problem, x0: Any, max_steps: int) -> Callable[[int, bool], Result]:
    """Steps the method by hand, to stop it by the paper's rule. One compilation serves all runs."""
    form = StandardForm.of(problem, x0, tol=TOL)
    # Order and slack are part of the state, so the step of the second order serves every variant.
    method = AugmentedLagrangian(order=2)

    @jax.jit
    def run(form: StandardForm, order: jax.Array, slack: jax.Array) -> Result:
        variants = [AugmentedLagrangian(o, s) for o in (1, 2) for s in (False, True)]
        starts = [variant.init(form, form.iterate(x0)) for variant in variants]
        start = jax.tree.map(lambda *leaves: jnp.stack(leaves)[2 * order - 2 + slack], *starts)
        state = jax.lax.while_loop(
            lambda state: state.running & ~has_converged(state) & (state.steps < max_steps),
            lambda state: method.step(form, state),
            start,
        )
        return describe(form, state)

    return lambda order, slack: jax.tree.map(lambda a: a.item(), run(form, order, int(slack)))


def describe(form: StandardForm, state: State) -> Result:
    objective, rows = form.evaluate(state.iterate.x)
    eq, ineq, minus_g, minus_h = form.split(rows)
    *_, g, h = form.split(state.iterate.y)
    violations = jnp.concatenate([jnp.abs(eq), ineq, minus_g, minus_h, (minus_g @ minus_h)[None]])
    return {
        "objective": objective,
        "infeasibility": jnp.max(violations, initial=0),
        "declared": has_converged(state),
        "only_clarke": jnp.any(jnp.maximum(g, h) < -RESOLUTION),
        "penalty": state.memory.outer.subproblem.penalty,
        "steps": state.steps,
    }


def solve_instance(
    folder: Path, entry: dict[str, str], slacks: list[bool], max_steps: int, hybrid: bool
) -> Result:
    began = time.process_time()
    model = dj.read_nl(folder / entry["file"])
    run, sign = runner(model.problem, model.x0, max_steps), -1 if model.maximize else 1
    result: Result = {"name": entry["name"], "sign": sign, "target": sign * float(entry["target"])}
    for slack in slacks:
        result |= {key(order, slack): run(order, slack) for order in (1, 2)}
    if hybrid or any(orders_differ(result, slack) for slack in slacks):
        solution = dj.solve(model.problem, model.x0)
        result["hybrid"] = {"objective": float(solution.objective), "ok": bool(solution.success)}
    jax.clear_caches()
    return result | {"seconds": time.process_time() - began}


def key(order: int, slack: bool) -> str:
    return f"order {order}{', slack' if slack else ''}"


def is_no_worse(value: float, reference: float) -> bool:
    return value <= reference + RESOLUTION * max(1, abs(reference))


def verdict(run: Result, target: float) -> str:
    """Section 4 also counts a feasible end with a large penalty, if it has the best known value."""
    if run["declared"]:
        return "conv./C" if run["only_clarke"] else "conv./S"
    at_best = run["infeasibility"] <= TOL and is_no_worse(run["objective"], target)
    if run["penalty"] > LARGE_PENALTY:
        return "conv./ρ≫1" if at_best else "ρ≫1"
    return "limit"


def converged(run: Result, target: float) -> bool:
    return verdict(run, target).startswith("conv.")


def orders_differ(result: Result, slack: bool) -> bool:
    """Whether an order converged, and the two ended differently."""
    runs = [result[key(order, slack)] for order in (1, 2)]
    outcomes = [converged(run, result["target"]) for run in runs]
    values = [run["objective"] for run in runs]
    return any(outcomes) and not (all(outcomes) and is_no_worse(max(values), min(values)))


def differences(results: list[Result], slack: bool) -> Iterator[list[str]]:
    for result in results:
        if not orders_differ(result, slack):
            continue
        runs, sign = [result[key(order, slack)] for order in (1, 2)], result["sign"]
        cells = [
            f"{sign * run['objective']:.4g} {verdict(run, result['target'])} "
            f"({run['infeasibility']:.0e})"
            for run in runs
        ]
        yield [
            result["name"],
            f"{sign * result['target']:.4g}",
            *cells,
            PUBLISHED[slack].get(result["name"], ""),
            f"{sign * result['hybrid']['objective']:.4g}",
        ]


def totals(results: list[Result], slack: bool) -> Iterator[list[Any]]:
    for order in (1, 2):
        runs = [(result[key(order, slack)], result) for result in results]
        good = [(run, result) for run, result in runs if converged(run, result["target"])]
        failed = [result["name"] for run, result in runs if not converged(run, result["target"])]
        kinds = Counter(verdict(run, result["target"]) for run, result in good)
        yield [
            key(order, slack),
            f"{len(good)} of {len(runs)}",
            PUBLISHED_TOTALS[slack],
            ", ".join(f"{count} {kind}" for kind, count in kinds.most_common()),
            sum(is_no_worse(run["objective"], result["target"]) for run, result in good),
            " ".join(failed),
        ]
    if all("hybrid" in result for result in results):
        solved = [result for result in results if result["hybrid"]["ok"]]
        hits = sum(is_no_worse(r["hybrid"]["objective"], r["target"]) for r in solved)
        failed = [result["name"] for result in results if not result["hybrid"]["ok"]]
        yield ["Hybrid", f"{len(solved)} of {len(results)}", "", "", hits, " ".join(failed)]


def report(results: list[Result], slack: bool) -> None:
    results = [result for result in results if key(1, slack) in result]
    form = "G·H + s = 0, s >= 0" if slack else "G·H <= 0"
    header = ["Method", "Converged", "Published", "How", "At best value", "Failures"]
    print_table(f"Convergence with {form}", header, totals(results, slack))
    print_table(
        f"Table {1 + slack}: where the orders differ, as objective, status and (infeasibility)",
        ["Problem", "Best known", "First order", "Second order", "Published", "Hybrid"],
        differences(results, slack),
    )


def draw_paths(folder: Path) -> None:
    """Both orders on problem (1) of the paper, which is scholtes3."""
    example = dj.problems.get("scholtes3")
    figure, axes = panels(1, 2)
    grid = np.meshgrid(*[np.linspace(-0.1, 1.1, 100)] * 2)
    values = jnp.vectorize(example.problem.objective, signature="(n)->()")(np.stack(grid, -1))
    for order, ax in zip((1, 2), axes, strict=True):
        method = AugmentedLagrangian(order=order)
        solution = dj.solve(example.problem, example.x0, method=method, history=True)
        path, kinds = np.asarray(solution.history.x), np.asarray(solution.history.kind)
        ax.contour(*grid, values, colors="0.85", linewidths=0.8)
        ax.plot([0, 0, 1.1], [1.1, 0, 0], color="0.3", linewidth=2, label="feasible set")
        ax.plot(*path.T, ".-", linewidth=0.8, markersize=4, label="iterates")
        if np.any(bends := kinds == dj.StepKind.NEGATIVE_CURVATURE):
            ax.plot(*path[bends].T, "o", fillstyle="none", label="negative curvature")
        ax.plot(*solution.x, "r*", markersize=11, label="end")
        reached = dj.Stationarity(int(solution.stationarity)).name
        ax.set(title=f"order {order}: {reached}-stationary", xlabel="$x_1$", ylabel="$x_2$")
        ax.legend(fontsize=8, loc="upper right")
    save_figure(figure, folder, "ass2018-scholtes3")


def main() -> None:
    options = parser(__doc__)
    add = options.add_argument
    add("folder", type=Path, help="holds the .nl files and index.csv")
    add("--names", nargs="+", help="run only these instances")
    add("--max-variables", type=int, default=300)
    add("--max-slack-variables", type=int, default=300, help="the same limit for Table 2")
    add("--max-steps", type=int, default=AugmentedLagrangian.default_max_steps)
    add("--hybrid", action="store_true", help="run the default method on every instance")
    add("--cache", type=Path, help="keep each instance's result in this folder, and reuse it")
    arguments = options.parse_args()
    jax.config.update("jax_enable_x64", True)

    with (arguments.folder / "index.csv").open() as index:
        entries = [entry for entry in csv.DictReader(index) if entry["target"]]
    results = []
    for entry in sorted(entries, key=lambda entry: int(entry["variables"])):
        name, size = entry["name"], int(entry["variables"])
        if size > arguments.max_variables or name not in (arguments.names or [name]):
            continue
        slacks = [False, True] if size <= arguments.max_slack_variables else [False]
        settings = slacks, arguments.max_steps, arguments.hybrid
        stored = arguments.cache and arguments.cache / f"{name} {settings}.json"
        if stored and stored.exists():
            results.append(json.loads(stored.read_text()))
            continue
        results.append(solve_instance(arguments.folder, entry, *settings))
        if stored:
            stored.parent.mkdir(parents=True, exist_ok=True)
            stored.write_text(json.dumps(results[-1]))
    for slack in (False, True):
        report(results, slack)
    draw_paths(arguments.figures)


if __name__ == "__main__":
    main()
