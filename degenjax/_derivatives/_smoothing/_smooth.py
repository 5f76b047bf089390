"""`smooth`: checks the arguments, finds the point of the path, and gives it its derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from degenjax._derivatives._rule import differentiate
from degenjax._derivatives._smoothing._centre import Found, centre
from degenjax._derivatives._smoothing._path import Path
from degenjax._derivatives._smoothing._rule import has_derivative, implicit
from degenjax._engine._batches import in_windows
from degenjax._engine._notice import announcing
from degenjax._model._form import StandardForm
from degenjax._model._inputs import NUMERIC, as_floats
from degenjax._problem import Problem, require_problem
from degenjax._solution import Multipliers, Solution, require_one_solution
from degenjax._support._internals import is_traced, varying
from degenjax._support._pytree import Record, select


class Smoothed(Record):
    """The result of `smooth`, as a pytree.

    Attributes:
        x: The point of the central path. After a failure, that of the solution.
        multipliers: Its multipliers, with the signs of `Multipliers`.
        success: Whether the point was found. If not, the derivative is zero.
    """

    x: Any
    multipliers: Multipliers
    success: Array


def smooth(
    problem: Problem,
    solution: Solution,
    params: Any = None,
    *,
    kappa: ArrayLike,
    keep_value: bool = False,
    tol: Any = None,
    sparse: bool | None = None,
) -> Smoothed:
    """The point of the central path that belongs to `solution`.

    It satisfies the KKT conditions of `problem`, but with

        slack · multiplier = kappa       for each inequality and bound,
        slack ∘ multiplier = kappa·e     for each cone, and G ∘ H likewise for `Cones`,
        G · H = kappa,  G > 0,  H > 0    as an equation in place of each pair,

    in the problem's own units. It is a smooth function of `params`, of values that the functions
    close over, and of `kappa`, also where the solution has a kink or a plateau. This works under
    `jit`, `vmap` and `grad`, to any order. A numerical failure is reported, and never raised.

    The path is that of Fiacco and McCormick (1968), and for pairs that of Facchinei, Jiang and
    Qi (1999).

    The result has `x`, `multipliers` and `success`. For min (x − p)²/2 with x >= 0, the point is
    `(p + √(p² + 4·kappa))/2`. Above, ∘ is the Jordan product and e = (1, 0, …, 0).

    - At `kappa = 0` the derivative in `kappa` is zero. A traced `kappa` compiles this case too.
    - A `Box` with two limits has
      `function = kappa / (variable − lower) − kappa / (upper − variable)`.
    - Equal bounds, or equal limits of a `Box`, are an equation, which is not smoothed.
    - `success` is false after a failed solve, for inequalities with no interior, and for an
      unbounded set of solutions along which a slack grows. The values are then those of `solution`,
      and the derivative is zero.

    Args:
        problem: What was solved.
        solution: One result of `solve`. It is only a start, so its own derivative is not used.
        params: Those of the solve.
        kappa: A nonnegative scalar. Zero gives the solution, with its exact derivative.
        keep_value: Whether to return the values of `solution`, and smooth only the derivative.
        tol: The largest residual that counts as success, as for `solve`.
        sparse: Whether to factor sparsely; by default whichever is less work.

    Raises:
        TypeError, ValueError: If an argument is malformed. The message names it.
    """
    require_problem(problem)
    require_one_solution(solution, "smooth")
    check_kappa(kappa)
    is_number = isinstance(tol, NUMERIC) and np.ndim(tol) == 0
    if not (tol is None or is_traced(tol) or (is_number and 0 < tol < np.inf)):
        raise ValueError(f"`tol` must be a positive number, but it is {tol!r}.")
    x = as_floats(solution.x, "solution.x")
    form = StandardForm.of(problem, x, params, tol=tol)
    form._require_plain("`smooth`", takes_cones=True)
    form = form.replace(sparse=None if sparse is None else bool(sparse))
    # The exact derivative is compiled only if it may be needed.
    may_vanish = is_traced(kappa) or bool(np.asarray(kappa, form.dtype) == 0)
    start = Smoothed(x, solution.multipliers, solution.success)
    with announcing():
        compiled = form._jit(smooth_form, "keep_value", "may_vanish")
        return compiled(form, start, kappa, keep_value=bool(keep_value), may_vanish=may_vanish)


def check_kappa(kappa: Any) -> None:
    if not isinstance(kappa, NUMERIC) or np.ndim(kappa) or jnp.iscomplexobj(kappa):
        raise TypeError(f"`kappa` must be a real scalar, but it is {kappa!r}.")
    if not (is_traced(kappa) or 0 <= np.asarray(kappa) < np.inf):
        raise ValueError(f"`kappa` must be nonnegative and finite, but it is {kappa!r}.")


def smooth_form(
    form: StandardForm,
    solution: Smoothed | Solution,
    kappa: Any,
    *,
    keep_value: bool = False,
    may_vanish: bool = False,
) -> Smoothed:
    """The compiled part of `smooth`. Unless it `may_vanish`, a `kappa` of zero is a failure."""
    form = form.replace(data=varying(form.data), bounds=varying(form.bounds), tol=varying(form.tol))
    kappa = varying(jnp.asarray(kappa, form.dtype))
    frozen, level, solution = jax.lax.stop_gradient((form, kappa, varying(solution)))
    start = varying(frozen.iterate(solution.x, solution.multipliers))
    wanted = solution.success & (level > 0)
    found = in_windows(
        centre, jax.eval_shape(_blank, frozen), solution.success, frozen, level, start, wanted
    )
    success = found.success & has_derivative(frozen, level, found)
    _, point = implicit(form, kappa, found.replace(success=success))
    if may_vanish:
        is_exact, local = solution.success & (level == 0), frozen._derivatives(start.x, start.y)
        exact = differentiate(form.replace(estimated=found.units), start, local, is_exact).point
        point, success = select(is_exact, exact, point), success | is_exact

    values, given = form.unflatten(point), frozen.unflatten(start)
    if keep_value:
        values = jax.tree.map(lambda a, b: b + (a - jax.lax.stop_gradient(a)), values, given)
    return Smoothed(*select(success, values, given), success)


def _blank(form: StandardForm) -> Found:
    dual = jnp.zeros_like(Path(form, form.units, form.tol).is_inequality, form.dtype)
    return Found(form.lower, form.units.rows, dual, form.units, form.tol > 0)
