"""A bilevel problem as one program, with the lower problem replaced by its KKT conditions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._derivatives._active import blocks, stack_values
from degenjax._groups import Cones
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._inputs import as_floats, flat_bounds, flatten
from degenjax._model._linearization import lagrange_system
from degenjax._problem import Problem, groups
from degenjax._solution import Multipliers, Solution, require_one_solution
from degenjax._solve import Task, make_task
from degenjax._support._internals import any_traced
from degenjax._support._pytree import Record
from degenjax.bilevel._check import lower_gap, uncrossed
from degenjax.bilevel._problem import (
    Bilevel,
    bounds_move,
    call_upper,
    lower_params,
    require_bilevel,
    shaped_limits,
    upper_objective,
)


class Variables(NamedTuple):
    """The variables of the single-level problem.

    Attributes:
        upper: The upper variables, shaped like `u0`.
        lower: The lower variables, shaped like `x0`.
        duals: The multipliers of the lower rows and finite bounds, in one vector.
    """

    upper: Any
    lower: Any
    duals: Any


class Answer(Record):
    """A solution of the single-level problem, in the terms of the bilevel one.

    Attributes:
        upper: The upper variables.
        lower: The lower variables.
        multipliers: The `Multipliers` of the lower problem.
        objective: The upper objective.
        gap: By how much solving the lower problem afresh improved on `lower`.
        minimizer: Whether `lower` is feasible, those solves succeeded, and none improved on it.
        success: Whether the single-level solve succeeded and `lower` is a `minimizer`.
    """

    upper: Any
    lower: Any
    multipliers: Multipliers
    objective: Array
    gap: Array
    minimizer: Array
    success: Array


class SingleLevel:
    """The program with complementarity constraints that stands for a bilevel problem.

    With L the Lagrangian of the lower problem, and its bounds counted among its inequalities,

        minimize objective(u, x)  over u, x, λ and μ, subject to the upper constraints and
        ∇ₓL = 0,    eq(x, u) = 0,    0 <= μ ⊥ −ineq(x, u) >= 0,

    and with `Cones` between the lower problem's cones and their multipliers.

    This is the optimistic reading: of several lower solutions, the upper level picks. A KKT point
    of a nonconvex lower problem need not be a minimizer, which `answer` checks.

        single = bilevel.SingleLevel(game, u0, x0)
        answer = single.answer(dj.solve(single.problem, single.x0))

    That check starts from 16 points around x, and counts only those that end feasible by the final
    test. If the lower bounds are a function of u, the ones that are finite at `u0` must stay
    finite, and this must be built outside `jit`.

    A new `SingleLevel` is traced anew, so it sees the present values of whatever the functions of
    both levels close over. If only numbers changed, `solve` and `answer` reuse their compiled
    programs. The same holds for each call of `bilevel.sweep`.

    Args:
        problem: The bilevel problem.
        u0: A start for the upper variables, any pytree.
        x0: A start for the lower variables.
        params: Further parameters, if `solve` will be given some. With `u0`, they show which
            lower bounds are finite.

    Attributes:
        problem: The `Problem`, for `solve` and `sweep`. Its variables are `Variables`.
        x0: The start `Variables` for `u0` and `x0`.
    """

    def __init__(self, problem: Bilevel, u0: Any, x0: Any, params: Any = None) -> None:
        require_bilevel(problem)
        if groups(problem.lower):
            raise ValueError(
                "The `lower` problem has complementarity constraints, so its minimizers need "
                "not satisfy KKT conditions. Use `bilevel.descend`."
            )
        u0, x0 = as_floats(u0, "u0"), as_floats(x0, "x0")
        # A copy is traced anew, so it sees the present values of what its functions close over.
        self._bilevel = dataclasses.replace(problem, lower=dataclasses.replace(problem.lower))
        self._checked = uncrossed(self._bilevel.lower, x0)
        form = self._layout = self._form(u0, x0, params)
        self._kept = np.flatnonzero(_finite_constraints(form))
        is_conic = np.isin(self._kept, form._of_cones(np.arange(form.m)))
        self._signed = np.flatnonzero((self._kept >= form.n_eq) & ~is_conic)
        self.x0 = Variables(u0, x0, np.zeros(self._kept.size, form.dtype))

        pairs: Any = self._signed_duals, self._slacks
        self.problem = Problem(
            self._objective,
            eq=self._eq,
            ineq=None if problem.ineq is None else self._ineq,
            complementarity=[pairs, Cones(self._conic_duals, self._cones)]
            if form._cones
            else pairs,
            bounds=self._bounds if bounds_move(problem.bounds) else self._bounds(None),
        )

    def start(self, u: Any, x: Any, multipliers: Multipliers | None = None) -> Variables:
        """The `Variables` for a point, with lower multipliers that are zero unless given.

        Under `jax.vmap` it stacks starts for `sweep`.
        """
        u, x = as_floats(u, "u"), as_floats(x, "x")
        point = self._layout.iterate(x, multipliers)
        return Variables(u, x, jnp.concatenate([point.y, point.z_lower, point.z_upper])[self._kept])

    def answer(self, solution: Solution, params: Any = None, *, starts: Any = None) -> Answer:
        """Maps a solution back, and checks that its lower point is a minimizer.

        The check solves the lower problem again at the final upper variables: from points on all
        sides of the lower point, near and far, and from `x0`. No finite search proves that a
        minimizer of a nonconvex problem is global.

        Args:
            solution: A solution of `problem`, such as the `best` of a sweep.
            params: The parameters that it was solved with.
            starts: More starts for the check, stacked on a leading axis.
        """
        if not (isinstance(solution, Solution) and isinstance(solution.x, Variables)):
            raise TypeError("`solution` must be a Solution of this single-level problem.")
        require_one_solution(solution, "answer")
        starts = None if starts is None else as_floats(starts, "starts")
        solution = solution.replace(history=None)

        def at(u: Any) -> Answer:
            data = lower_params(u, params)
            task = make_task(self._checked, solution.x.lower, data, None, None, None)
            return task.form._jit(_answer)(task, solution, self._kept, self.x0.lower, starts)

        # With u traced, lower bounds that cross there fail the check, and raise no error.
        batch = jax.vmap(at)(jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], solution.x.upper))
        return jax.tree.map(lambda leaf: leaf[0], batch)

    def _form(self, u: Any, x: Any, params: Any) -> StandardForm:
        return StandardForm.of(self._bilevel.lower, x, lower_params(u, params))

    def _point(self, z: Variables) -> tuple[Any, Any, Multipliers]:
        """u, x and the lower multipliers."""
        _, multipliers = self._layout.unflatten(lower_iterate(self._layout, z, self._kept))
        return z.upper, z.lower, multipliers

    def _objective(self, z: Variables, params: Any = None) -> Array:
        return upper_objective(self._bilevel, self._layout.dtype, *self._point(z), params)

    def _ineq(self, z: Variables, params: Any = None) -> Any:
        return call_upper(self._bilevel, "ineq", *self._point(z), params)

    def _eq(self, z: Variables, params: Any = None) -> dict[str, Any]:
        form = self._form(z.upper, z.lower, params)
        point = lower_iterate(form, z, self._kept)
        gradient, rows = lagrange_system(form.evaluate, point.x, point.y)
        values = {
            "stationarity": gradient - point.z_lower + point.z_upper,
            "lower": rows[: self._layout.n_eq],
        }
        if self._bilevel.eq is not None:
            values["upper"] = call_upper(self._bilevel, "eq", *self._point(z), params)
        return values

    def _signed_duals(self, z: Variables, params: Any = None) -> Array:
        return z.duals[self._signed]

    def _conic_duals(self, z: Variables, params: Any = None) -> Any:
        return self._point(z)[2].cones

    def _cones(self, z: Variables, params: Any = None) -> Any:
        form = self._form(z.upper, z.lower, params)
        rows = form.evaluate(flatten(z.lower, form.dtype))[1]
        return form.traced.cones.unflatten(-form._of_cones(rows))

    def _slacks(self, z: Variables, params: Any = None) -> Array:
        form = self._form(z.upper, z.lower, params)
        x = flatten(z.lower, form.dtype)
        return -stack_values(form, x, form.evaluate(x)[1])[self._kept[self._signed]]

    def _bounds(self, params: Any) -> tuple[Variables, Variables]:
        """Constant lower bounds repeat a pair, but keep the functions inside their domain."""
        u0, x0, _ = self.x0
        given = self._bilevel.lower.bounds
        sides = None if given is None or callable(given) else given
        constant = sides and [None if callable(side) else side for side in sides]
        u = shaped_limits(flat_bounds(self._bilevel.bounds, u0, params), u0)
        x = shaped_limits(flat_bounds(constant, x0, None), x0)
        return Variables(u[0], x[0], -np.inf), Variables(u[1], x[1], np.inf)


def lower_iterate(form: StandardForm, z: Variables, kept: Any) -> Iterate:
    """The lower point with all its multipliers, of which `z` holds those at the places `kept`."""
    duals = jnp.zeros(form.m + 2 * form.n, form.dtype).at[kept].set(z.duals)
    return Iterate(flatten(z.lower, form.dtype), *blocks(form, duals))


def _answer(task: Task, solution: Solution, kept: Array, x0: Any, starts: Any) -> Answer:
    u, x, _ = solution.x
    _, multipliers = task.form.unflatten(lower_iterate(task.form, solution.x, kept))
    residual = jnp.where(solution.success, solution.residual, 0)
    gap, minimizer = lower_gap(task, x, x0, starts, residual)
    success = solution.success & minimizer
    return Answer(u, x, multipliers, solution.objective, gap, minimizer, success)


def _finite_constraints(form: StandardForm) -> np.ndarray:
    """A mask of the rows and the finite bounds."""
    sides = form.bounds.lower, form.bounds.upper
    if any_traced(sides):
        raise TypeError(
            "`SingleLevel` must see which bounds of the `lower` problem are finite. Build it "
            "outside jit, vmap and grad; its `problem` can be solved inside."
        )
    finite = [np.zeros(form.n, bool) if side is None else np.isfinite(side) for side in sides]
    return np.concatenate([np.ones(form.m, bool), *finite])
