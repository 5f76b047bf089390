"""Tables 4.1 to 4.3 of Izmailov and Solodov (2008): methods with and without active-set steps.

    python -m experiments.is2008 [FOLDER]

Table 4.1 needs no files. The other two run on the .nl files of FOLDER, by default on those of the
paper's MacMPEC instances that it holds. As in the paper, bounds are ignored, starts lie within 10
of a solution, and a run has converged if ‖Φ_FB‖ < 1e-7 within 50 steps.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

import degenjax as dj
from degenjax.methods import SQP, ActiveSetHybrid, StandardForm
from degenjax.methods._shared._ncp import fischer_burmeister
from experiments._report import panels, parser, print_table, save_figure
from experiments._runs import (
    STEP_LIMIT,
    TOLERANCE,
    Run,
    follower,
    quick_jit,
    random_multipliers,
)

OUTER = {
    "Linearization": SQP(hessian="identity"),
    "SQP-slacks": SQP(slacks=True, convexify=False),
    "SNM-FB": None,
}
VARIANTS = [(outer, with_active_set) for outer in OUTER for with_active_set in (False, True)]
RADIUS, DRAWS_PER_START = 10, 10

LOCAL_STARTS = np.array([(10, 1), (7, 3), (5, 5), (3, 7), (1, 10)]) / 1000
LOCAL_MULTIPLIERS = 0.01, 0.02, 5
TABLE_4_1 = {
    ("SQP-slacks", False): "11, 10, 10, 10, 4",
    ("SNM-FB", False): "9, 9, 10, 10, 5",
    ("SQP-slacks", True): "3, 3, 3, 3, 3",
    ("SNM-FB", True): "4, 3, 3, 3, 3",
}
# Mean steps/failures in the order of VARIANTS, with ? where the copy at hand is illegible. The
# paper has two rows called ex9.2.1; by its place, the first is taken to be ex9.1.2.
TABLES_4_2_AND_4_3 = {
    "bard1": "15.2/? 6.4/0 3.4/? 3.0/0 14.0/? 7.5/?",
    "bard1m": "14.2/17 11.8/5 1.3/? 1.6/0 15.4/49 8.9/43",
    "dempe": "5.5/? 22/? 8.1/0 8.4/0 22.9/66 21.9/56",
    "desilva": "13.2/0 10.6/0 7.0/0 7.8/5 16.2/41 11.4/24",
    "ex9.1.2": "2.0/4 2.0/4 2.5/8 2.5/8 9.6/26 8.4/26",
    "ex9.1.4": "5.9/0 5.8/0 2.0/0 2.0/0 30.5/58 30.2/59",
    "ex9.2.1": "4.4/20 4.4/19 1.7/4 1.7/4 13.3/36 10.6/34",
    "ex9.2.4": "20.3/0 10.8/0 2.6/0 2.6/0 13.1/17 10.7/17",
    "ex9.2.5": "13.9/0 5.8/0 3.1/0 3.1/0 19.4/26 16.6/17",
    "ex9.2.7": "4.2/14 4.3/13 1.8/3 1.7/3 13.2/36 10.7/36",
    "ex9.2.8": "14.4/0 14.4/0 2.5/0 2.5/0 10.8/66 7.3/55",
    "ex9.2.9": "8.9/4 8.7/4 2.5/0 2.5/0 11.9/28 7.5/23",
    "flp2": "17.6/11 10.2/0 2.3/0 2.4/0 11.3/26 12.1/20",
    "gauvin": "4.3/0 3.6/0 3.2/0 3.0/0 12.0/18 8.6/22",
    "jr1": "2.9/0 2.9/0 2.5/0 3.0/0 8.7/14 7.9/5",
    "jr2": "4.1/0 4.1/0 4.3/3 4.2/8 9.1/14 6.2/15",
    "kth1": "5.7/0 5.6/0 1.8/0 1.8/0 11.4/48 3.4/20",
    "kth2": "5.8/0 5.7/0 2.5/0 2.5/0 9.8/39 8.1/25",
    "kth3": "4.0/0 3.0/0 3.0/0 2.8/0 9/12 6.8/11",
    "nash1a": "7.1/27 8.6/12 2.4/0 2.3/1 9.8/32 11.3/32",
    "outrata31": "20.8/3 20.7/3 11.7/19 13.7/23 16.5/44 15.6/44",
    "outrata32": "35.3/26 30.3/14 10.7/30 14.0/34 17.3/37 16.7/33",
    "outrata33": "?/? 22.4/4 11.3/10 15.7/16 17.0/36 17.3/32",
    "outrata34": "39.7/12 23.1/9 11.0/38 18.2/42 14.2/29 14.2/29",
    "ralph1": "3.5/26 3.4/15 1/0 1/0 10/57 2.7/7",
    "ralph1b": "6.6/39 6.3/21 1.4/0 ?/0 -/100 2.1/17",
    "ralph2": "2.0/0 1.9/0 3.8/0 2.0/0 9.2/35 2.7/1",
    "scholtes1": "3.7/57 2.8/57 7.1/0 7.7/1 11.9/27 10.7/8",
    "scholtes2": "-/100 9.1/33 11.2/2 10.1/0 12.9/19 10.1/2",
    "scholtes3": "14.9/0 14.7/0 3.2/0 3.1/0 10.5/29 4.3/66",
    "scholtes5": "2.6/0 2.6/0 2.3/6 2.6/6 10.0/14 9.8/13",
    "scale1": "4/88 3.9/87 3.7/27 3.5/21 7.9/11 5.1/52",
    "scale2": "35.8/0 11.2/0 3.6/0 3.6/0 6.6/1 5.2/0",
    "scale3": "28.5/9 11.6/9 3.0/13 2.5/13 7.1/1 4.9/0",
    "scale4": "22.2/95 20.2/95 2.4/46 2.4/46 9.1/69 26.6/57",
    "scale5": "26.4/95 11.1/91 4.1/0 4.1/0 16.7/82 16.0/80",
    "sl1": "13.1/49 13.1/49 1.2/0 1.2/0 16.8/66 14.0/60",
    "stackelberg1": "17.2/4 2/0 2.2/0 2/0 6.0/0 2/0",
}


def label(outer: str, with_active_set: bool) -> str:
    return outer + "+AS" * with_active_set


@functools.lru_cache(maxsize=len(OUTER))
def runner(problem: dj.Problem, outer: str) -> Callable[..., Run]:
    method = ActiveSetHybrid(outer=OUTER[outer])
    return follower(problem, method, lambda program, at: program.residual(at, fischer_burmeister))


def local_runs(outer: str, with_active_set: bool) -> list[Run]:
    run = runner(dj.problems.get("is2008-4.1").problem, outer)
    return [run(x0, LOCAL_MULTIPLIERS, with_active_set) for x0 in LOCAL_STARTS]


def local_counts(outer: str, with_active_set: bool) -> list[int | None]:
    return [int(run.steps) if run.converged else None for run in local_runs(outer, with_active_set)]


def default_solver(problem: dj.Problem) -> Callable[..., Any]:
    """`Hybrid` with the bounds as an argument, so that one program runs with and without them."""

    @quick_jit
    def solve(x0: Any, bounds: Any) -> tuple[Any, ...]:
        found = dj.solve(dataclasses.replace(problem, bounds=bounds), x0, tol=TOLERANCE)
        return found.success, found.steps, found.objective, found.x

    return lambda x0, bounds: jax.device_get(solve(x0, bounds))


def report_example(figures: Path) -> None:
    rows = [
        [label(*variant), ", ".join(map(str, local_counts(*variant))), published]
        for variant, published in TABLE_4_1.items()
    ]
    solve = default_solver(dj.problems.get("is2008-4.1").problem)
    found = [solve(x0, None) for x0 in LOCAL_STARTS]
    counts = [f"{steps} (f = {f:.0f})" if success else "None" for success, steps, f, _ in found]
    rows.append(["Hybrid", ", ".join(counts), ""])
    header = [name.ljust(18) for name in ("Method", "Steps", "Paper")]
    print_table("Table 4.1: Example 4.1 from five starts", header, rows)

    figure, (left, right) = panels(1, 2)
    for variant in TABLE_4_1:
        run = local_runs(*variant)[1]
        left.semilogy(np.maximum(run.errors[: run.steps + 1], 1e-17), ".-", label=label(*variant))
        right.plot(run.y[: run.steps + 1, -1], ".-")
    right.axhline(2, c="black", ls=":", label="critical")
    left.set(xlabel="step", ylabel="$‖Φ_{FB}‖$", title="Example 4.1 from (0.007, 0.003)")
    right.set(xlabel="step", ylabel="$λ_0$", title="Multiplier of the product")
    for axes in (left, right):
        axes.legend(fontsize=8)
    save_figure(figure, figures, "is2008")


def summary(runs: list[Run]) -> str:
    """Mean steps/last active-set steps/all of those, then failures/runs that they finished."""
    taken = [
        run.kinds[1 : run.steps + 1] == dj.StepKind.ACTIVE_SET for run in runs if run.converged
    ]
    counts = [(len(each), np.cumprod(each[::-1]).sum(), each.sum()) for each in taken]
    means = "/".join(f"{mean:.1f}" for mean in np.mean(counts, axis=0)) if counts else "-"
    return f"{means} {len(runs) - len(counts)}/{sum(last > 0 for _, last, _ in counts)}"


def instance_row(name: str, model: dj.NlModel, options: Any) -> list[str]:
    rng, x0 = np.random.default_rng(options.seed), np.asarray(model.x0)
    problem = dataclasses.replace(model.problem, bounds=None)
    form, bounded = StandardForm.of(problem, x0), StandardForm.of(model.problem, x0)
    solve = default_solver(problem)
    bounds = np.asarray(bounded.lower[: x0.size]), np.asarray(bounded.upper[: x0.size])
    tries = [solve(x0 + rng.uniform(-RADIUS, RADIUS, x0.size), bounds) for _ in range(20)]
    *_, center = min(tries, key=lambda found: (not found[0], found[2]))

    kept: list[tuple[np.ndarray, list[Run]]] = []
    for _ in range(DRAWS_PER_START * options.starts):
        x = center + rng.uniform(-RADIUS, RADIUS, center.size)
        start = form.iterate(x).x if form.n > x.size else x, random_multipliers(rng, form)
        runs = [runner(problem, outer)(*start, active_set) for outer, active_set in VARIANTS]
        # The paper draws again when a QP fails, which is what ends an SQP run early.
        with_qp = [run for run, (outer, _) in zip(runs, VARIANTS, strict=True) if OUTER[outer]]
        if all(run.converged or run.steps == STEP_LIMIT for run in with_qp):
            kept.append((x, runs))
        if len(kept) == options.starts:
            break
    cells = [summary([runs[column] for _, runs in kept]) for column in range(len(VARIANTS))]
    no_bounds = np.full(x0.size, -np.inf), np.full(x0.size, np.inf)
    steps = [found[1] for found in (solve(x, no_bounds) for x, _ in kept) if found[0]]
    hybrid = f"{np.mean(steps):.1f}" if steps else "-"
    return [name, str(len(kept)), *cells, f"{hybrid} {len(kept) - len(steps)}"]


def instance_rows(files: dict[str, Path], options: Any) -> Iterator[list[str]]:
    for name, file in files.items():
        model = dj.read_nl(file)
        if np.size(model.x0) <= options.max_variables:
            yield instance_row(name, model, options)
            if name in TABLES_4_2_AND_4_3:
                cells = [cell.replace("/", " ") for cell in TABLES_4_2_AND_4_3[name].split()]
                yield ["  paper", "100", *cells, ""]
            jax.clear_caches()


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("folder", type=Path, nargs="?", help="a folder of .nl files")
    arguments.add_argument("--names", nargs="+", help="instances in place of the paper's, or 'all'")
    arguments.add_argument("--max-variables", type=int, default=10, help="skip larger instances")
    arguments.add_argument("--starts", type=int, default=100, help="starts per instance")
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.folder is None:
        report_example(options.figures)
        return
    files = {path.name.split(".nl")[0]: path for path in sorted(options.folder.glob("*.nl*"))}
    if options.names != ["all"]:
        names = options.names or [name for name in TABLES_4_2_AND_4_3 if name in files]
        if missing := [name for name in names if name not in files]:
            arguments.error(f"{options.folder} has no .nl file for {', '.join(missing)}")
        files = {name: files[name] for name in names}
    if not files:
        arguments.error(f"{options.folder} has none of the instances; name some with --names")
    if not options.names:
        report_example(options.figures)
    header = ["Instance    ", "Starts", *(label(*v).ljust(19) for v in VARIANTS), "Hybrid"]
    title = (
        f"Tables 4.2 and 4.3. {summary.__doc__}\nFor the paper and Hybrid: steps, then failures."
    )
    print_table(title, header, instance_rows(files, options))


if __name__ == "__main__":
    main()
