"""Writes the `.sol` file that AMPL and Pyomo read back."""

import os
from pathlib import Path

import numpy as np

from degenjax._frontends._ampl._model import NlModel
from degenjax._solution import Solution, Stationarity, Status

# The hundreds are AMPL's classes: solved, doubtful, infeasible, unbounded, limit and failure.
_RESULT_CODES = {
    Status.SOLVED: 0,
    Status.INFEASIBLE: 200,
    Status.UNBOUNDED: 300,
    Status.MAX_STEPS: 400,
    Status.TIME_LIMIT: 401,
    Status.STOPPED: 402,
    Status.STALLED: 500,
    Status.NOT_FINITE: 501,
}
# Pyomo loads no point after a failure, so a stalled run whose point is of use has another class.
_NEARLY_SOLVED, _STALLED_BUT_FEASIBLE = 100, 410
_ACCEPTABLE = 1e-6  # as IPOPT's `acceptable_tol`
_REAL_OF_VARIABLES = 4  # the kind of a suffix


def write_sol(path: Path, model: NlModel, solution: Solution, message: str, objective: int) -> None:
    """Writes the text form, whole or not at all. `objective` is the index of the one solved."""
    header = model._header
    duals, x = _if_finite(model.duals(solution.multipliers)), _if_finite(np.asarray(solution.x))
    lines: list[object] = [message, ""]
    if header.options:
        # A bound tolerance follows the counts, and is announced by a count of two more options.
        tolerance = [] if header.bound_tolerance is None else [header.bound_tolerance]
        lines += ["Options", len(header.options) + 2 * len(tolerance), *header.options]
        lines += [header.rows, len(duals), header.variables, len(x), *tolerance]
    lines += [*duals, *x, f"objno {objective} {_result_code(solution)}"]
    for name, values in _suffixes(model, solution).items():
        if numbers := _if_finite(values):
            lines += [f"suffix {_REAL_OF_VARIABLES} {len(numbers)} {len(name) + 1} 0 0", name]
            lines += [f"{index} {number}" for index, number in enumerate(numbers)]
    draft = path.with_name(f".degenjax-{os.getpid()}.sol")
    try:
        draft.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        if draft.exists():
            draft.unlink()


def _result_code(solution: Solution) -> int:
    status = Status(int(solution.status))
    if status == Status.STALLED:
        # A point that has a class, but too weak a one, is no near miss.
        if solution.residual <= _ACCEPTABLE and solution.stationarity == Stationarity.NONE:
            return _NEARLY_SOLVED
        if min(solution.infeasibility, solution.residual) <= _ACCEPTABLE:
            return _STALLED_BUT_FEASIBLE
    return _RESULT_CODES[status]


def _suffixes(model: NlModel, solution: Solution) -> dict[str, np.ndarray]:
    """The reduced costs, also split between the bounds as IPOPT does. Zeros stay, for Pyomo."""
    costs, (lower, upper) = model.reduced_costs(solution.multipliers), model.bounds
    with np.errstate(invalid="ignore"):
        nearer = solution.x - lower <= upper - solution.x
    at_lower = np.where(lower >= upper, (costs > 0) != model.maximize, nearer)
    sides = {
        "ipopt_zL_out": np.where(at_lower, costs, 0),
        "ipopt_zU_out": np.where(at_lower, 0, costs),
    }
    # AMPL sends the binary form, and `rc` is a suffix of its own, which it computes.
    return sides if model._header.binary else sides | {"rc": costs}


def _if_finite(values: np.ndarray) -> list[float]:
    """The format can leave a vector out, but has no spelling for NaN."""
    return (values + 0.0).tolist() if np.isfinite(values).all() else []
