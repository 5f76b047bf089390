"""`diagnose`: asks the questions that fit a solution, and words the answers."""

import dataclasses
import numbers
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from degenjax._diagnose._case import Case
from degenjax._diagnose._conflict import Conflict, find_conflict
from degenjax._diagnose._degeneracy import describe_degeneracy
from degenjax._diagnose._kinks import describe_kinks
from degenjax._diagnose._names import Names, largest, listing
from degenjax._diagnose._ray import DECADES, Ray, find_ray
from degenjax._diagnose._relaxation import find_relaxation
from degenjax._diagnose._report import Diagnosis
from degenjax._diagnose._site import Site
from degenjax._problem import Problem, require_problem
from degenjax._solution import Solution, Status
from degenjax._support._internals import any_traced


def diagnose(
    problem: Problem,
    solution: Solution,
    params: Any = None,
    *,
    names: Mapping[str, Sequence[str]] | None = None,
    time_limit: float = 60,
) -> Diagnosis:
    """Explains why a solve failed, or why its solution is not `differentiable`.

    It looks for a conflict among the constraints, a ray, a kink and undefined values, whatever
    the status of the failure is. It runs on the host, so not under `jit` or `vmap`.

    A conflict of affine constraints is proved by a combination of them that reads 0 < 0, and with
    pairs for every choice of their zero sides. A nonlinear one is local: searches from the point
    and five starts around it found no feasible point, and the best ended at a minimum of the
    violation. With nonlinear constraints or many pairs a smaller relaxation may exist, and in a
    nearly singular system a constraint may be to spare. The report says so.

    A ray that cannot be proved is sampled out to 1e12 times the size of the variables. With pairs
    it is sought on the branch of one feasible point. Directions with no curvature, and dependent
    constraints, are sought up to 2000 variables and active constraints.

    Args:
        problem: The problem that was solved.
        solution: One result of `solve`.
        params: Those of that solve.
        names: As for `certify`: lists of names under the keys "x", "eq", "ineq" and "pairs".
        time_limit: The seconds after which its searches stop. The report says what stayed open.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    _check(problem, solution, params, time_limit)
    status = Status(int(solution.status))
    if solution.success and solution.differentiable:
        return Diagnosis(status)
    with np.errstate(all="ignore"):
        case = Case(problem, solution, params, names)
        site, labels = case.near
        site.allow(0.75 * time_limit)
        kinks = describe_kinks(site, labels, problem, solution, params)
        if solution.success:
            reasons = [*kinks] or [*case.ties(), *describe_degeneracy(site, labels)]
            return Diagnosis(status, reasons=(_NOT_DIFFERENTIABLE, *(reasons or [_NO_DEGENERACY])))

        site, labels = case.whole
        site.allow(0.75 * time_limit)
        reasons = list(_undefined(site, labels))
        conflict, feasible = (None, site.x) if site.is_feasible(site.x) else find_conflict(site)
        late = site.out_of_time
        site.allow(0.25 * time_limit)
        if conflict is not None:
            found = _of_conflict(case, status, conflict)
        elif ray := find_ray(site, feasible):
            found = _of_ray(case, status, ray)
        else:
            reasons += kinks
            found = Diagnosis(status, reasons=() if reasons else _no_cause(status, feasible, late))
    return dataclasses.replace(found, reasons=(*found.reasons, *reasons))


_NOT_DIFFERENTIABLE = "The point is a solution, but `differentiable` is false."
_NO_DEGENERACY = (
    "No constraint was found to be the cause. A derivative in the parameters may be infinite, or "
    "the solution nearly singular, which a tighter `tol` would show."
)


def _check(problem: Any, solution: Any, params: Any, time_limit: Any) -> None:
    require_problem(problem)
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a Solution, but it is {type(solution).__name__}.")
    if any_traced((solution, params)):
        raise TypeError("`diagnose` does not run under jit, vmap or grad. Call it on the result.")
    if np.ndim(solution.success):
        raise ValueError(
            "`solution` is a batch. Pass one, as `jax.tree.map(lambda a: a[i], solution)`."
        )
    if not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
        raise ValueError(f"`time_limit` must be a positive number, but it is {time_limit!r}.")


def _of_conflict(case: Case, status: Status, conflict: Conflict) -> Diagnosis:
    site, names = case.whole
    members = (*dict.fromkeys([*names.of_rows(conflict.rows), *names.of_pairs(conflict.pairs)]),)
    text = f"These {len(members)} constraints cannot hold together: {listing(members)}."
    if len(members) == 1:
        text = f"The constraint {members[0]} cannot hold."
    elif conflict.irreducible:
        text += " Without any one of them, the others can."
    else:
        text += " Some of them may be to spare, which stayed open."
    if not conflict.proved:
        text += (
            " This is only a local finding: searches from the point and around it ended above "
            "zero violation, but a feasible point may lie elsewhere."
        )
    reasons, shifts = [text], None
    if relaxation := find_relaxation(site):
        shifts = case.shifts(relaxation.x, relaxation.shifts)
        reasons.append(
            f"The least sum of shifts that {'makes' if relaxation.proved else 'was found to make'}"
            f" the problem feasible is {np.abs(relaxation.shifts).sum():.4g}, with "
            f"{largest(names.rows, relaxation.shifts)}."
        )
    return Diagnosis(status, members, shifts, proved=conflict.proved, reasons=tuple(reasons))


def _of_ray(case: Case, status: Status, ray: Ray) -> Diagnosis:
    direction = ray.direction[: case.variables.size]
    direction = (direction / np.abs(direction).max()).astype(case.dtype)
    text = (
        "The objective improves without limit, and the constraints keep holding, in the direction "
        f"{largest(case.whole[1].x, direction)}. Add a bound or a constraint that "
        "stops it."
    )
    if not ray.proved:
        text += f" This was sampled, out to 1e{DECADES} times the size of the variables."
    return Diagnosis(
        status, ray=case.variables.unflatten(direction + 0), proved=ray.proved, reasons=(text,)
    )


def _undefined(site: Site, names: Names) -> Iterator[str]:
    here = site.here
    values = ~np.isfinite(np.r_[here.objective, here.rows])
    slopes = ~np.isfinite(np.r_[here.gradient.sum(), here.jacobian @ np.ones(site.x.size)])
    for what, marked in (("value", values), ("slope", slopes)):
        if marked.any():
            where = listing(["the objective"] * int(marked[0]) + names.of_rows(marked[1:]))
            yield (
                f"The {what} of {where} is NaN or infinite at the point. Check the data, start "
                "inside the functions' domain, and state that domain with bounds."
            )
            return


def _no_cause(status: Status, feasible: np.ndarray | None, late: bool) -> tuple[str, ...]:
    if feasible is None:
        when = " in the time allowed" * late
        return f"Neither a feasible point nor a conflict was found{when}.", status.advice
    text = "The constraints can hold, and no ray or kink was found."
    if status == Status.INFEASIBLE:
        return text, "The solve ended at a local minimum of the violation. Try another start."
    if status == Status.UNBOUNDED:
        return text, "The objective may fall along a curve, or its minimum may be very far away."
    return text, status.advice
