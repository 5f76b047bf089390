"""`certify`: checks the arguments, and runs the tests in order within one time limit."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from degenjax._certify._active import ActiveSet, identify
from degenjax._certify._budget import Budget
from degenjax._certify._certificate import Certificate
from degenjax._certify._choice import best_multiplier
from degenjax._certify._descent import find_descent
from degenjax._certify._faces import certify_faces
from degenjax._certify._labels import Labels, Names
from degenjax._certify._point import Point
from degenjax._certify._qualifications import dependencies, mfcq, span
from degenjax._certify._second_order import curvature, on_all_rows
from degenjax._certify._stationarity import class_of, find_multiplier, given_multiplier
from degenjax._model._form import StandardForm
from degenjax._model._inputs import as_floats
from degenjax._problem import Problem, require_problem
from degenjax._restatement import Face, Source
from degenjax._solution import Multipliers, Solution, Stationarity
from degenjax._solve import solve
from degenjax._support._internals import any_traced
from degenjax.methods import Hybrid

Findings = dict[str, Any]


def certify(
    problem: Problem,
    x: Any,
    params: Any = None,
    *,
    multipliers: Multipliers | None = None,
    tol: float | None = None,
    time_limit: float = 30.0,
    names: Names | None = None,
) -> Certificate:
    """Says what the point `x` is: how stationary, how degenerate, and whether a minimizer.

    The point may come from any solver, and needs no multipliers. This function runs on the host,
    so it cannot be called under `jit`, `vmap` or `grad`. The final test of `solve` decides what is
    feasible and stationary. The rest is judged by typical sizes, and reported in the user's units.

    **Feasible and stationary.** Every success is both, unless its own tolerance was looser. The
    final test is tried with the multipliers given, with those of a linear program, and with up to
    three more that are fitted in the test's own measure. Beyond that test, a slack and its
    multiplier may both be as large as `4 √tol`, as a barrier method leaves them. With `scale`, that
    is measured in the sizes given.

    **Units.** All else is judged in units in which the variables, the constraints and the objective
    are of order one. So multiplying any of them, or a side of a pair, by a constant between 1e-8
    and 1e8 leaves the verdicts as they were. So does permuting constraints, or repeating one that
    is no part of a pair. The sizes are:

    - for a variable in `Problem(scale=...)`, that value;
    - for one that offsets a constant in a constraint or in the objective's gradient, its magnitude;
    - for any other, the step at which it matters as much as those with which it shares a function;
    - for a constraint or the objective, how much it changes over such steps.

    To find the constants, the functions are also evaluated at the origin, or at the nearest point
    within the bounds. They need not be finite there. A problem without `scale` whose slopes are all
    between 0.01 and 300, and which has no tiny constant and no huge variable, keeps its own units.
    Units can still matter at a point that is not exact:

    - An error that passes in a constraint of order one can fail once that is multiplied by 1e8.
    - A problem such as min x² with x >= 0 looks the same at any magnification, so nothing in it
      tells whether x = 1e-9 is near zero. Its variables are then taken to be of order one.
    - The final test takes a variable below one to be of size one. In far smaller units, give
      `scale`.
    - The sizes are estimates, so an error within a few orders of magnitude of `tol` can fall on
      either side.

    **Accuracy.** In those units each constraint is scaled to a unit gradient, and the objective is
    divided by `max(1, ‖∇f‖)`. A linear program finds the multiplier with the least dual residual
    and complementarity gap. If the point then has the error e, every constraint within e^(3/4) is
    active; that radius is kept between `tol / 100` and `4 √tol`. So a slack of 1e-6 is inactive at
    an exact point, and active at the end of a barrier or relaxation method. Slopes, singular values
    and curvatures count as zero if they could vanish within the point's error: at x = 1e-4, the
    constraint x² = 0 has rank 0.

    **The tests** use SciPy and HiGHS. Derivatives are taken 128 columns at a time and stored
    sparse, so those of first order also run on large problems. The time limit interrupts no
    compilation or matrix decomposition.

    - W, S, MFCQ and uniqueness take one linear program each.
    - M and C take a few nodes of branching on sign patterns, and then a mixed-integer program,
      which covers scaled multipliers up to 1e4.
    - B is true at an S point. Else the same search runs on the linear program with complementarity
      constraints, tightened by the convex hull of each pair's two branches.
    - The rank takes a dense SVD, up to 1500 variables or active constraints.
    - Second order and criticality take eigenvalues on up to 1024 faces of the cone. That is exact
      for a subspace, for a Hessian that is definite on its span, and for up to ten weakly active
      constraints.

    Given `multipliers` do not limit the class. Without them it takes one of the strongest class.
    Among many S-multipliers it takes one with few zeros, and looks for one that satisfies SOSC with
    up to 20 cutting planes.

    Args:
        problem: The problem that `x` is meant to solve.
        x: The point, any pytree.
        params: Any pytree, passed to every function as its second argument.
        multipliers: Those to test for second-order conditions and criticality.
        tol: The largest error at which the point still counts as feasible and as stationary:
            1e-6 in float64, 1e-3 in float32. A more accurate point is judged more sharply.
        time_limit: Seconds for all tests together. Those that it cuts short are None.
        names: Names for the report: a dict with a list for any of "eq", "ineq", "pairs", "cones"
            and "x".

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    _check(problem, x, (params, multipliers), tol, time_limit)
    x = as_floats(x, "x")
    form = StandardForm.of(problem, x, params)
    tol = float((1e-6 if form.dtype == np.float64 else 1e-3) if tol is None else tol)
    form = form.replace(tol=np.asarray(tol, form.dtype))
    if not form._is_plain:

        def on_face(face: Face, given: Any, seconds: float) -> Certificate:
            options: Any = {"tol": tol, "time_limit": seconds, "names": face.names}
            return certify(face.problem, x, params, multipliers=given, **options)

        def others() -> Iterator[Multipliers]:
            nearby = solve(problem, x, params, method=Hybrid(nearby=True), multipliers=multipliers)
            yield nearby.multipliers

        source = Source(problem, form, x, multipliers, names)
        return certify_faces(source, on_face, others, multipliers is not None, float(time_limit))
    point = Point(form, x, multipliers)
    labels, budget = Labels(point, names), Budget(float(time_limit))

    has_units = budget.attempt("every test", point.find_units) is not None
    found: Findings = {"feasible": point.judge(np.zeros_like(point.given)).feasible}
    if not found["feasible"]:
        found |= {"stationarity": Stationarity.NONE, "b_stationary": False}
    elif has_units and (active := budget.attempt("every test", identify, point, tol)):
        given = None if multipliers is None else given_multiplier(point, active, tol)
        first_order, y = _first_order(point, active, [given[0]] if given else [], budget)
        found |= first_order | _constraints(point, active, labels, budget)
        if y is None:
            found |= dict.fromkeys(("sosc", "piecewise_sosc", "strong_sosc"), False)
        else:
            unique = found["licq"] or _is_unique(active, y, found["stationarity"], budget)
            found["unique_multipliers"] = unique
            if given:
                found |= _second_order(point, active, *given, budget)
            elif multipliers is not None:
                budget.reasons["second order"] = "the multipliers given do not fit this point"
            else:
                if found["stationarity"] == Stationarity.S and not unique:
                    best = budget.attempt(
                        "second order", best_multiplier, point, active, y, share=0.5
                    )
                    y = y if best is None else best
                found |= _second_order(point, active, y, active.margin, budget)
    return Certificate(
        objective=point.objective,
        infeasibility=point.infeasibility,
        undecided=budget.reasons,
        _has_pairs=form.n_pairs > 0,
        **found,
    )


def _check(problem: Any, x: Any, data: Any, tol: Any, time_limit: Any) -> None:
    require_problem(problem)
    if isinstance(x, Solution):
        raise TypeError("`x` must be a point. Pass `solution.x`, not the Solution.")
    if any_traced((x, data)):
        raise TypeError(
            "`x` and `params` must be concrete: `certify` cannot run under jit or vmap."
        )
    for name, value in (("tol", 1 if tol is None else tol), ("time_limit", time_limit)):
        if not (np.ndim(value) == 0 and np.asarray(value).dtype.kind in "fiu" and value > 0):
            raise ValueError(f"`{name}` must be a positive number, but it is {value!r}.")
    if tol == np.inf:
        raise ValueError("`tol` must be finite.")


def _first_order(
    point: Point, active: ActiveSet, hints: list[np.ndarray], budget: Budget
) -> tuple[Findings, Any]:
    """The class and the B verdict, and a multiplier of the strongest class that was shown."""
    kind, y, settled = Stationarity.NONE, active.weak, True
    if active.weak is not None:
        kind = Stationarity.W
        for candidate in (Stationarity.S, Stationarity.M, Stationarity.C):
            known = [active.weak, *hints]
            shown = budget.attempt(
                "stationarity", find_multiplier, active, candidate, known, share=1 / 3
            )
            if shown is not None:
                kind, y = candidate, shown
                break
        settled = "stationarity" not in budget.reasons
    found: Findings = {"stationarity": kind if settled else None, "b_stationary": True}
    if kind != Stationarity.S:
        descent = budget.attempt("b_stationary", find_descent, active, share=2 / 3)
        if descent is not None:
            found |= {"b_stationary": False, "descent": point.as_direction(descent)}
        elif settled and kind < Stationarity.M:
            # In exact arithmetic a B-stationary point is M-stationary.
            budget.reasons.setdefault("b_stationary", "the active gradients are nearly dependent")
    if "b_stationary" in budget.reasons:
        found["b_stationary"] = None
    return found, y


def _constraints(point: Point, active: ActiveSet, labels: Labels, budget: Budget) -> Findings:
    count, n = active.rows.shape
    biactive = np.isin(point.pairs, active.index).all(axis=1)
    found: Findings = {
        "radius": active.radius,
        "active": labels.active(active.index),
        "biactive": tuple(dict.fromkeys(labels.pairs[i] for i in np.flatnonzero(biactive))),
        "licq": False if count > n else None,
    }
    if whole := budget.attempt("rank", span, active, np.ones(count, bool)):
        rows = [labels.rows[i] for i in active.index]
        found["rank"] = whole.rank - point.form.traced.layout.auxiliaries
        found["licq"] = whole.rank == count
        found["dependent_rows"] = {
            rows[row]: tuple(dict.fromkeys(rows[i] for i in others))
            for row, others in dependencies(whole).items()
        }
    found["mfcq"] = found["licq"] or budget.attempt("mfcq", mfcq, active, active.signed)
    return found


def _is_unique(active: ActiveSet, y: np.ndarray, kind: Any, budget: Budget) -> bool | None:
    if kind is None:
        return None
    signed = active.one_sided if kind == Stationarity.S else active.signed
    return budget.attempt("unique_multipliers", mfcq, active, signed & (y <= active.margin))


def _second_order(
    point: Point, active: ActiveSet, y: np.ndarray, margin: float, budget: Budget
) -> Findings:
    found: Findings = {"multipliers": point.as_multipliers(on_all_rows(point, active, y))}
    second = budget.attempt("second order", curvature, point, active, y, margin)
    if second is None:
        return found
    kind = class_of(active, y, margin)

    def test(name: str, needs: Stationarity, decide: Any, implied: bool | None = None) -> None:
        found[name] = kind >= needs and (implied or budget.attempt(name, decide, share=1 / 2))

    test("strong_sosc", Stationarity.M, second.strong_sosc)
    test("sosc", Stationarity.S, second.sosc)
    implied = found["sosc"] or found["strong_sosc"]
    test("piecewise_sosc", Stationarity.S, second.piecewise_sosc, implied)
    found["critical"] = not found["strong_sosc"] and budget.attempt(
        "critical", second.cone.is_singular_on_a_face
    )
    return found
