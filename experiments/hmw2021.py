"""Sections 7.2 to 7.4 of Harder, Mehlitz and Wachsmuth (2021), from random primal-dual starts.

python -m experiments.hmw2021
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import degenjax as dj
from degenjax.methods import Hybrid, MStationaryNewton, StandardForm
from degenjax.problems import Example
from experiments._report import panels, parser, print_table, save_figure

TOL = 1e-11
# The share of starts solved, the mean number of iterations and the mean error.
PUBLISHED = {
    "7.2, toy": ("100 %", "7.19", "5.6e-17"),
    "7.3, stalls": ("34.1 %", "", ""),
    "7.4, N = 4": ("100 %", "2.91", "6.9e-16"),
    "7.4, N = 256": ("100 %", "13.38", "6.7e-31"),
}


class Runs(NamedTuple):
    example: Example
    starts: tuple[np.ndarray, dj.Multipliers]
    solutions: dj.Solution


def run_newton(example: Example, count: int, rng: np.random.Generator) -> Runs:
    """As in section 7.1, every variable and multiplier starts uniformly in [−n, n]."""
    n, method = example.x0.size, MStationaryNewton()
    point = example.x0, example.multipliers
    starts = jax.tree.map(lambda part: rng.uniform(-n, n, (count, *part.shape)), point)

    def solve(start: Any) -> dj.Solution:
        return dj.solve(example.problem, start[0], multipliers=start[1], method=method, tol=TOL)

    return Runs(example, starts, jax.device_get(jax.lax.map(solve, starts)))


def run_hybrid(runs: Runs, count: int) -> Runs:
    """The default method, from the primal part of the first `count` starts."""
    problem, starts = runs.example.problem, runs.starts[0][:count]
    solutions = jax.lax.map(lambda x0: dj.solve(problem, x0, method=Hybrid()), starts)
    return runs._replace(solutions=jax.device_get(solutions))


def summary(runs: Runs) -> tuple[str, str, str]:
    """How many starts reached the minimizer, and their mean number of steps and mean error."""
    errors = np.linalg.norm(runs.solutions.x - runs.example.solutions[0], axis=1)
    solved = runs.solutions.success & (errors < 1e-6)
    tally, steps = f"{solved.sum()} of {solved.size}", runs.solutions.steps[solved]
    if not solved.any():
        return tally, "", ""
    spread = steps.std() / np.sqrt(steps.size)
    return tally, f"{steps.mean():.2f} ± {spread:.2f}", f"{errors[solved].mean():.1e}"


def stall_points(runs: Runs) -> np.ndarray:
    """(x, μ, ν) in the paper's signs, at the last iterate of each run that stalled."""
    form, method = StandardForm.of(runs.example.problem, runs.example.x0), MStationaryNewton()

    def last_iterate(start: Any) -> Any:
        return jax.lax.while_loop(
            lambda state: state.running & (state.steps < method.default_max_steps),
            lambda state: method.step(form, state),
            method.init(form, form.iterate(*start)),
        ).iterate

    stalled = runs.solutions.status == dj.Status.STALLED
    ends = jax.lax.map(last_iterate, jax.tree.map(lambda part: part[stalled], runs.starts))
    return np.concatenate([ends.x, -ends.y], axis=1)


def draw(stalls: Runs, ends: np.ndarray, obstacle: Runs, folder: Path) -> None:
    figure, (plane, counts) = panels(1, 2, size=3.6)
    starts, solved = stalls.starts[0], stalls.solutions.success
    plane.plot(*starts[solved].T, ".", markersize=3, label="solved")
    plane.plot(*starts[~solved].T, ".", markersize=3, label="stalled")
    plane.plot([0, 0, 2], [2, 0, 0], color="0.3", linewidth=2)
    plane.plot(*stalls.example.solutions[0], "k*", markersize=11, label="minimizer")
    plane.plot(*ends[:, :2].T, "rX", markersize=7, label="stall")
    plane.set(title="Section 7.3: primal starts", xlabel="$x_1$", ylabel="$x_2$")
    plane.legend(fontsize=8, loc="lower left", framealpha=1)
    steps = obstacle.solutions.steps
    counts.bar(*np.unique(steps, return_counts=True))
    counts.set(title="Section 7.4, N = 256", xlabel="steps", ylabel="starts")
    save_figure(figure, folder, "hmw2021")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--starts", type=int, default=1000)
    options.add_argument("--large-starts", type=int, default=100, help="starts for N = 256")
    options.add_argument("--large-hybrid-starts", type=int, default=5, help="of these, for Hybrid")
    arguments = options.parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(arguments.seed)

    small = [dj.problems.get(f"hmw2021-{number}") for number in ("6.1", "7.3", "7.4")]
    cases = [(example, arguments.starts, arguments.starts) for example in small]
    cases.append((dj.problems.obstacle(256), arguments.large_starts, arguments.large_hybrid_starts))
    finished: list[Runs] = []

    def rows() -> Any:
        for section, (example, count, hybrid_count) in zip(PUBLISHED, cases, strict=True):
            finished.append(run_newton(example, count, rng))
            yield section, "published", *PUBLISHED[section]
            yield "", "MStationaryNewton", *summary(finished[-1])
            if hybrid_count:
                yield "", "Hybrid", *summary(run_hybrid(finished[-1], hybrid_count))

    header = ["Section     ", "Method           ", "Solved      ", "Mean steps   ", "Mean error"]
    print_table("Sections 7.2 to 7.4", header, rows())
    _, stalls, _, obstacle = finished
    ends = stall_points(stalls)
    print(f"\nSection 7.3: {len(ends) / arguments.starts:.1%} of the starts stall (paper: 65.9%),")
    if len(ends):
        centre = ends.mean(axis=0)
        print(f"all within {np.abs(ends - centre).max():.0e} of (x, μ, ν) = {centre.round(4)}.")
    draw(stalls, ends, obstacle, arguments.figures)


if __name__ == "__main__":
    main()
