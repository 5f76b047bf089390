"""Tables 1 and 2 and Figures 1 to 9 of Izmailov and Solodov (2009): where multipliers go.

    python -m experiments.is2009

A run has converged if it comes within 1e-7 of a solution in 50 steps. The paper does not say how it
told the rest. Here convergence is superlinear if the last step cut the error tenfold, and a
multiplier is critical if it ends within 1e-3 of the critical set.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import degenjax as dj
from degenjax.methods import SQP, Method, NewtonLagrange, SemismoothNewton, StandardForm
from experiments._report import panels, parser, print_table, save_figure
from experiments._runs import TOLERANCE, Run, follower, quick_jit, random_multipliers

SUPERLINEAR_RATIO, CRITICAL_DISTANCE = 0.1, 1e-3
PAPERS_SQP = SQP(convexify=False)

# Of 10 starts, for SQP, SNM-FB and SNM-NR: converged (superlinearly / to a critical multiplier).
TABLE_1 = {
    "3.1": "8(8) 8(8) 6(0)",
    "4.1": "10(10) 10(10) 4(0)",
    "4.2": "10(10) 6(6) 2(2)",
    "4.3": "5(5) 2(2) 0(0)",
    "4.5": "10(10) 10(10) 10(0)",
    "4.6": "10(10) 10(10) 3(3)",
    "4.7": "10(10) 4(4) 1(1)",
    "4.8": "10(10) 10(10) 4(4)",
    "4.9": "8(8) 6(6) 2(2)",
    "4.10": "3(3) 6(6) 0(0)",
    "4.11": "10(10) 8(8) 2(2)",
    "4.12": "10(10) 6(6) 2(2)",
    "4.13": "4(4) 4(3) 0(0)",
    "4.14": "7(7) 4(4) 0(0)",
    "4.15": "4(4) 2(2) 0(0)",
}
TABLE_2 = {
    "2.1": "10(0/10) 10(0/10) 10(0/10)",
    "2.2": "10(0/10) 7(0/7) 10(0/10)",
    "2.3": "10(0/10) 7(0/7) 10(0/10)",
    "2.4": "10(0/10) 7(0/7) 10(0/10)",
    "3.2": "10(0/10) 10(0/10) 10(0/10)",
    "3.3": "6(0/6) 9(2/7) 6(3/6)",
    "3.4": "9(2/9) 8(3/5) 5(0/5)",
    "3.5": "10(8/2) 5(2/3) 6(5/1)",
    "4.16": "0(0/0) 10(2/8) 1(1/0)",
    "4.17": "0(0/0) 8(0/8) 3(3/0)",
    "4.18": "10(0/10) 10(0/10) 10(0/10)",
    "4.19": "8(0/8) 10(0/10) 10(0/10)",
    "4.20": "10(0/10) 9(0/9) 10(0/10)",
    "4.21": "8(0/8) 7(0/7) 9(1/8)",
    "4.22": "7(5/2) 10(4/5) 3(0/1)",
}


class Outcome(NamedTuple):
    """Numbers of runs. The last two are among those that converged."""

    converged: int
    superlinear: int
    critical: int


def example(number: str) -> dj.problems.Example:
    return dj.problems.get(f"is2009-{number}")


def distance(number: str, x: Any) -> Any:
    """To the solution that the critical set belongs to, or else to the nearest one listed."""
    entry = example(number)
    solutions = entry.solutions if entry.critical is None else entry.solutions[:1]
    return jnp.min(jnp.linalg.norm(x - solutions, axis=1))


@functools.cache
def runner(number: str, method: Method) -> Callable[..., Run]:
    return follower(example(number).problem, method, lambda _, point: distance(number, point.x))


def random_starts(number: str, count: int, seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    entry, rng = example(number), np.random.default_rng(seed)
    form = StandardForm.of(entry.problem, entry.x0)
    return [(rng.uniform(*entry.box), random_multipliers(rng, form)) for _ in range(count)]


def measure(number: str, method: Method, starts: int, seed: int) -> Outcome:
    runs = itertools.starmap(runner(number, method), random_starts(number, starts, seed))
    runs = [run for run in runs if run.converged]
    fast = sum(r.errors[r.steps] < SUPERLINEAR_RATIO * r.errors[r.steps - 1] for r in runs)
    critical = example(number).critical
    if critical is None or not runs:
        return Outcome(len(runs), fast, 0)
    gaps = critical.distance([run.y[run.steps] for run in runs])
    return Outcome(len(runs), fast, np.sum(gaps < CRITICAL_DISTANCE))


def measure_default(number: str, starts: int, seed: int) -> tuple[int, int]:
    """How many runs of `Hybrid` succeed, and how many of those meet the paper's test too."""
    entry = example(number)

    @quick_jit
    def solve(x0: Any) -> tuple[Any, Any]:
        found = dj.solve(entry.mpcc or entry.problem, x0)
        return found.success, found.success & (distance(number, found.x) < TOLERANCE)

    solved, near = np.sum([solve(x0) for x0, _ in random_starts(number, starts, seed)], axis=0)
    return solved, near


def table_rows(table: dict[str, str], options: Any) -> Iterator[list[str]]:
    def percent(count: int) -> str:
        return f"{100 * count / options.starts:.0f}"

    for number, published in table.items():
        if options.names and number not in options.names:
            continue
        entry, row = example(number), [number]
        # Without inequalities SNM-NR is the pure Newton-Lagrange method.
        full_steps = NewtonLagrange() if entry.problem.ineq is None else SemismoothNewton("min")
        methods = PAPERS_SQP, SemismoothNewton("fb"), full_steps
        for method, theirs in zip(methods, published.split(), strict=True):
            converged, fast, critical = map(
                percent, measure(number, method, options.starts, options.seed)
            )
            row += [f"{converged} ({fast}{f'/{critical}' if entry.critical else ''})", theirs]
        if options.hybrid:
            solved, near = measure_default(number, options.starts, options.seed)
            row.append(f"{percent(solved)} ({percent(near)})")
        yield row


class Panel(NamedTuple):
    """Dual iterates from a grid over `window`: whole paths, or on a fine grid only their ends."""

    figure: str
    number: str
    x0: tuple[float, ...]
    window: tuple[float, float, float, float]
    spacing: float = 1.5
    ends_only: bool = False
    only_start: tuple[float, float] | None = None


_SQUARE, _SHIFTED = (-3, 3, -3, 3), (0, 6, -3, 3)
PANELS = (
    Panel("1a", "2.1", (1, 2), _SQUARE),
    Panel("1b", "2.1", (2, 1), _SQUARE),
    Panel("2a", "2.2", (1, 2, 3), _SQUARE),
    Panel("2b", "2.2", (3, 2, 1), _SQUARE),
    Panel("3a", "2.2", (1, 2, 3), _SQUARE, 1 / 4, ends_only=True),
    Panel("3b", "2.2", (3, 2, 1), _SQUARE, 1 / 4, ends_only=True),
    Panel("4a", "2.3", (1, 2, 3), _SHIFTED),
    Panel("4b", "2.3", (3, 2, 1), _SHIFTED),
    Panel("5a", "2.3", (1, 2, 3), _SHIFTED, 1 / 4, ends_only=True),
    Panel("5b", "2.3", (3, 2, 1), _SHIFTED, 1 / 4, ends_only=True),
    Panel("6", "2.3", (3, 2, 1), (-2, 10, -6, 6), only_start=(3.75, -0.25)),
    Panel("7", "2.4", (1, 2, 3), (-2, 1, -1, 2), 1),
    Panel("8", "3.4", (1, 2), (0, 1.5, 0, 1.5), 1 / 2),
    Panel("9", "3.5", (1, 1), (0, 8, 0, 8), 1.6),
)


def draw(axes: Any, panel: Panel) -> None:
    entry, (left, right, low, high) = example(panel.number), panel.window
    has_inequalities = entry.problem.ineq is not None
    run = runner(panel.number, PAPERS_SQP if has_inequalities else NewtonLagrange())
    size = entry.critical.points.shape[1]
    shown = [0, size - 1]
    ticks = (np.arange(a, b + 1e-9, panel.spacing) for a, b in ((left, right), (low, high)))
    starts: Sequence[Any] = [panel.only_start] if panel.only_start else [*itertools.product(*ticks)]
    for curve in entry.critical.curves():
        axes.plot(*curve[:, shown].T, "-" if len(curve) > 1 else "o", c="tab:red", lw=3, ms=9)
    runs = [run(panel.x0, np.insert(start, 1, [0] * (size - 2))) for start in starts]
    paths = [r.y[: r.steps + 1, shown] for r in runs if r.converged or panel.only_start]
    if panel.ends_only:
        axes.plot(*np.transpose([path[-1] for path in paths]), ".", c="navy", ms=4)
    else:
        for path in paths:
            axes.plot(*path.T, ".-", c="navy", lw=0.5, ms=3)
    symbol, margin = "μ" if has_inequalities else "λ", (right - left) / 20
    axes.set(xlim=(left - margin, right + margin), ylim=(low - margin, high + margin))
    axes.set(xlabel=f"${symbol}_1$", ylabel=f"${symbol}_{size}$")
    axes.set_title(f"{panel.figure}: Example {panel.number}, x⁰ = {panel.x0}", fontsize=9)


def draw_all(folder: Path) -> None:
    figure, grid = panels(4, 4, size=2.7)
    for axes, panel in zip(grid, PANELS, strict=False):
        draw(axes, panel)
    for axes in grid[len(PANELS) :]:
        axes.set_axis_off()
    key = "Red: critical multipliers\nBlue: dual iterates, or in\n3 and 5 only the last ones"
    grid[len(PANELS)].text(0, 0.5, key)
    save_figure(figure, folder, "is2009")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--starts", type=int, default=1000, help="starts per example")
    arguments.add_argument(
        "--names",
        nargs="+",
        choices=[*TABLE_1, *TABLE_2],
        metavar="NUMBER",
        help="only these examples, and no figures",
    )
    arguments.add_argument(
        "--no-hybrid", dest="hybrid", action="store_false", help="leave out the default method"
    )
    options = arguments.parse_args()
    jax.config.update("jax_enable_x64", True)
    header = ["Example", "SQP", "paper", "SNM-FB", "paper", "SNM-NR", "paper"]
    header += ["Hybrid"] * options.hybrid
    print(f"Ours: per cent of {options.starts} starts. The paper's: of 10 starts.")
    print("Hybrid: solved (and within 1e-7 of the solution), with real pairs where there are any.")
    print_table("Table 1: converged (superlinearly)", header, table_rows(TABLE_1, options))
    title = "Table 2: converged (superlinearly/to a critical multiplier)"
    print_table(title, header, table_rows(TABLE_2, options))
    if not options.names:
        draw_all(options.figures)


if __name__ == "__main__":
    main()
