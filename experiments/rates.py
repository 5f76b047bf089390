"""Three methods on Example 2.3 of Izmailov and Solodov (2009), whose Jacobian vanishes.

python -m experiments.rates
"""

import jax

import degenjax as dj
from degenjax.methods import SQP, AugmentedLagrangian, Hybrid
from experiments._report import panels, parser, save_figure


def main() -> None:
    arguments = parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    example = dj.problems.get("is2009-2.3")
    figure, (residuals, errors) = panels(1, 2, size=3.8)
    solutions = {
        type(method).__name__: dj.solve(example.problem, example.x0, method=method, history=True)
        for method in (Hybrid(), SQP(), AugmentedLagrangian())
    }
    dj.plot.residuals(solutions, ax=residuals)
    residuals.legend(loc="upper right", fontsize=8)
    for solution in solutions.values():
        path = solution.history.x[: solution.steps + 1]
        error = abs(path - example.solutions[0]).max(axis=1)
        errors.semilogy(error.clip(1e-17), ".-")
    errors.set(xlabel="step", ylabel="distance to the solution")
    save_figure(figure, arguments.figures, "rates")


if __name__ == "__main__":
    main()
