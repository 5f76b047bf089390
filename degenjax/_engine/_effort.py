"""Several runs of one solve, which differ in their settings, and of which the best is returned."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from degenjax._engine._method import Job, Method, Outcome
from degenjax._model._form import StandardForm
from degenjax._solution import History, Status


def best_index(status: Any, objective: Any, infeasibility: Any, xp: Any = jnp) -> Any:
    """A proof of unboundedness is best, then the lowest success, then the least infeasible."""
    is_solved = status == Status.SOLVED.value
    level = xp.where(is_solved, objective, infeasibility)
    return xp.lexsort((level, ~is_solved, status != Status.UNBOUNDED.value))[0]


def best_of_runs(
    run: Any,
    settings: list[Any],
    form: StandardForm,
    method: Method,
    job: Job,
    history: int | None,
    verbose: bool,
) -> tuple[Outcome, History | None]:
    """The runs are lanes of one window. Those that print a log take turns."""

    def one(numbers: Any) -> tuple[Outcome, History | None]:
        return run(form, method, job.replace(settings=numbers), history, verbose)

    table = np.stack(settings)
    results = jax.lax.map(one, table) if verbose else jax.vmap(one)(table)
    outcomes = results[0]
    best = best_index(outcomes.status, outcomes.found.objective, outcomes.found.infeasibility)
    return jax.tree.map(lambda leaf: leaf[best], results)
