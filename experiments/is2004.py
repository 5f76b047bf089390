"""The three examples of Izmailov and Solodov (2004), with the rates that the paper claims.

python -m experiments.is2004
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import degenjax as dj
from degenjax.methods import Hybrid, Method, NewtonLagrange, ProjectedNewton
from experiments._report import panels, parser, print_table, save_figure
from experiments._runs import quick_jit

METHODS = {
    "ProjectedNewton": ProjectedNewton(),
    "squared slacks": ProjectedNewton(squared_slacks=True),
    "NewtonLagrange": NewtonLagrange(),
    "Hybrid": Hybrid(),
}
PUBLISHED = {
    ("2.1", "ProjectedNewton"): "quadratic",
    ("2.1", "NewtonLagrange"): "linear, ratio 1/2",
    ("4.1", "ProjectedNewton"): "quadratic",
    ("4.2", "ProjectedNewton"): "quadratic",
}
TOL, MAX_STEPS, RADIUS = 1e-13, 60, 0.05


def solver(entry: dj.problems.Example, method: Method) -> Callable[..., Any]:
    @quick_jit
    def solve(x0: Any, multipliers: dj.Multipliers) -> tuple[Any, ...]:
        options = {"tol": TOL, "max_steps": MAX_STEPS, "history": True}
        found = dj.solve(entry.problem, x0, method=method, multipliers=multipliers, **options)
        return found.status, found.steps, found.history.x

    return solve


def start(entry: dj.problems.Example, seed: int) -> tuple[Any, dj.Multipliers]:
    """The paper's start if it has one, else a random one near its solution and multiplier."""
    if entry.problem.ineq is None:
        return entry.x0, entry.multipliers
    rng = np.random.default_rng(seed)
    exact = entry.solutions[0], entry.multipliers
    return jax.tree.map(lambda value: value + rng.uniform(0, RADIUS, value.shape), exact)


def report_region(entry: dj.problems.Example, solve: Callable[..., Any]) -> None:
    starts = np.arange(1, 1000) / 1000
    missed = [x for x in starts if solve(x[None], entry.multipliers)[0] != dj.Status.SOLVED]
    print(f"\nExample 2.1: ProjectedNewton misses the solution from {len(missed)} of the")
    print(f"{starts.size} starts 0.001, ..., 0.999, the least being {min(missed, default=None)}.")
    print("The paper says that it converges from all of (0, 1).")


def main() -> None:
    options = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    figure, grid = panels(1, 3)
    rows, solvers = [], {}
    for axes, number in zip(grid, ("2.1", "4.1", "4.2"), strict=True):
        entry = dj.problems.get(f"is2004-{number}")
        for index, (name, method) in enumerate(METHODS.items()):
            if name == "squared slacks" and entry.problem.ineq is None:
                continue
            solve = solvers[number, name] = solver(entry, method)
            status, steps, path = jax.device_get(solve(*start(entry, options.seed)))
            errors = np.linalg.norm(path - entry.solutions[0], axis=1)
            order, ratio = dj.convergence_rate(errors)
            rate = ["-" if np.isnan(value) else f"{value:.2g}" for value in (order, ratio)]
            ending = [dj.Status(status).name, steps, f"{errors[steps]:.0e}"]
            rows.append([number, name, *ending, *rate, PUBLISHED.get((number, name), "")])
            axes.semilogy(np.clip(errors, 1e-17, None), ".-", c=f"C{index}", label=name)
        axes.set(title=f"Example {number}", xlabel="step", ylim=(3e-18, 10))
        axes.locator_params(axis="x", integer=True)
    header = [
        "Example",
        "Method".ljust(15),
        "Status",
        "Steps",
        "Error in x",
        "Order",
        "Last ratio",
        "Paper".ljust(17),
    ]
    print_table(f"Runs to a residual of {TOL}", header, rows)
    report_region(dj.problems.get("is2004-2.1"), solvers["2.1", "ProjectedNewton"])
    grid[0].set_ylabel("‖x − x̄‖")
    grid[1].legend(fontsize=8)
    save_figure(figure, options.figures, "is2004")


if __name__ == "__main__":
    main()
