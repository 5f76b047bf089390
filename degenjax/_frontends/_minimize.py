"""`minimize`: SciPy's interface to `solve`."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._model._form import default_tol
from degenjax._model._inputs import as_floats, call
from degenjax._problem import Problem
from degenjax._solution import Solution, Status, advice_on
from degenjax._solve import solve
from degenjax._support._internals import any_traced
from degenjax.methods import Method

if TYPE_CHECKING:  # scipy.optimize is slow to import
    from scipy.optimize import OptimizeResult

_STOPPED_BY_CALLBACK = 99  # as in SciPy
_TOLERANCES = "ftol", "gtol"
_POLISH = 100  # steps from a solution towards a tighter tolerance


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Method | str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> "OptimizeResult":
    """`scipy.optimize.minimize`, for functions that are written with `jax.numpy`.

    The first call compiles, which takes seconds. Each call traces the functions anew, so it sees
    their present data, and it compiles again only if more than numbers changed. To solve for many
    values at once, or under `jit`, `vmap` or `grad`, use `sweep` or `solve` with `params`.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start, a vector.
        args: Further arguments of `fun`.
        method: One of `degenjax.methods`. None, or the name of a SciPy method, gives `Hybrid()`.
        jac: If True, `fun` returns its value and its gradient. Derivatives that are given, here
            or in a constraint, are never used: JAX computes them.
        hess: Not used.
        hessp: Not used.
        bounds: A `Bounds`, or one `(min, max)` for each variable, with None for no bound.
        constraints: A `LinearConstraint`, a `NonlinearConstraint`, a dict with the keys `type`,
            `fun` and optionally `args`, or a list of these. Type "ineq" means `fun(x) >= 0`.
        tol: As in `solve`. With 0, the run goes on at tighter tolerances, down to a few
            roundings, and the tightest success is returned.
        callback: `callback(x)`, `callback(intermediate_result)` or `callback(x, state)`. It is
            called after each step. If it raises `StopIteration`, or in the last form returns
            True, the run ends and that iterate is returned.
        options: `maxiter`, `disp` (print each step), and `sparse` and `time_limit` as in `solve`.
            The smaller of `ftol` and `gtol` replaces `tol`. If it is too tight to be met, a
            success at a looser tolerance is returned, with a warning.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a `Status`), `message`,
        `nit` and `maxcv`. As with "trust-constr", `v` lists the multipliers of each constraint
        and then of the bounds, with `∇f + Σ Jᵀv = 0`. As with "SLSQP", `multipliers` has those
        of the equations and then of the inequalities c >= 0, with `∇f = Σ m ∇c` off the bounds.
        `solution` is the whole `Solution`.
        `nfev` and `njev` both count the iterates, with the start. They are lower bounds on the
        evaluations: the compiled loop keeps no count of trial points that it rejects.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning

    if any_traced((x0, args)):
        raise TypeError("`minimize` does not run under jit, vmap or grad. Use `solve` there.")
    x0 = as_floats(np.atleast_1d(x0), "x0")
    if x0.ndim != 1:
        raise ValueError(f"`x0` must have only one dimension, but its shape is {x0.shape}.")
    objective = _with_args(fun, args if isinstance(args, tuple) else (args,), "fun", jac is True)
    ranges = [_Range.of(each, f"constraints[{i}]", x0) for i, each in enumerate(_list(constraints))]
    problem = Problem(
        objective,
        eq=lambda x: [each.equations(x) for each in ranges],
        ineq=lambda x: [each.inequalities(x) for each in ranges],
        bounds=_bounds(bounds, x0.size),
    )
    settings, wished = _options(options or {})
    settings["method"] = _method(method)
    if callback is not None:
        settings["callback"] = watch = _Watch(_adapted(callback, method, objective, ranges))
    solution, steps, runs = _tightening(problem, x0, settings, _ladder(tol, wished, x0.dtype))
    if callback is not None and watch.stopped:
        return watch.stopped
    if wished and solution.success and solution.residual > wished:
        message = f"The residual is {solution.residual:.1e}, above `ftol` or `gtol`."
        warnings.warn(message, OptimizeWarning, stacklevel=2)

    found, status = jax.tree.map(np.array, solution.multipliers), Status(int(solution.status))
    v = [each.multipliers(*pair) for each, *pair in zip(ranges, found.eq, found.ineq, strict=False)]
    return OptimizeResult(
        message=advice_on(solution),
        success=bool(solution.success),
        status=status,
        fun=float(solution.objective),
        x=np.array(solution.x),
        nit=steps,
        nfev=steps + runs,
        njev=steps + runs,
        jac=_gradient(objective, solution.x),
        maxcv=float(solution.infeasibility),
        v=v if bounds is None else [*v, found.upper - found.lower],
        multipliers=_as_in_slsqp([*found.eq], [*found.ineq]),
        solution=solution,
    )


def _ladder(tol: Any, wished: float | None, dtype: Any) -> list[Any]:
    """The tolerances to solve to in turn. Only the first must be met."""
    if wished is None and not (isinstance(tol, numbers.Real) and tol == 0):
        return [tol]
    eps, usual = float(np.finfo(dtype).eps), default_tol(dtype)
    goal = max(wished or 0, 8 * eps)
    return [*(rung for rung in (usual, eps**0.75) if rung > goal), goal]


def _tightening(
    problem: Problem, x0: Any, settings: dict[str, Any], ladder: list[Any]
) -> tuple[Solution, int, int]:
    """The tightest success, or else the first failure. Also counts the steps and the runs."""
    solution = solve(problem, x0, tol=ladder[0], **settings)
    steps, runs = int(solution.steps), 1
    for tol in ladder[1:] if solution.success else ():
        if solution.residual <= tol:
            continue
        limit = settings.get("max_steps")
        rest = dict(settings)
        rest["max_steps"] = _POLISH if limit is None else min(_POLISH, limit - steps)
        attempt = solve(problem, solution.x, multipliers=solution.multipliers, tol=tol, **rest)
        steps, runs = steps + int(attempt.steps), runs + 1
        if not attempt.success:
            break
        solution = attempt
    return solution, steps, runs


def _as_in_slsqp(eq: list[np.ndarray], ineq: list[np.ndarray]) -> np.ndarray:
    """SciPy splits a constraint that has both kinds of row, and puts its inequalities last."""
    order = sorted(range(len(ineq)), key=lambda i: bool(eq[i].size))
    return np.concatenate([np.zeros(0), *(-each for each in eq), *(ineq[i] for i in order)])


def _gradient(objective: Callable[[Array], Array], x: Any) -> np.ndarray:
    # Uncompiled, loops too: a compiled gradient would be new, and kept, at every call.
    with jax.disable_jit():
        return np.array(jax.grad(lambda x: objective(x).sum().astype(x.dtype))(jnp.asarray(x)))


def _with_args(function: Any, args: Any, name: str, first: bool = False) -> Callable[..., Array]:
    """`function` of x alone, as a vector. `first` takes the first of its results."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but it is {type(function).__name__}.")

    def vector(x: Array) -> Array:
        value = function(x, *args)
        if value is None:
            raise TypeError("it returns None. Is a `return` missing?")
        return jnp.ravel(jnp.asarray(value[0] if first else value))

    return lambda x: call(vector, name, x)


@dataclasses.dataclass(frozen=True)
class _Range:
    """A constraint `lower <= function(x) <= upper`."""

    function: Callable[[Array], Array]
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def of(cls, constraint: Any, name: str, x0: Any) -> "_Range":
        function, lower, upper = _parts(constraint, name, x0.size)
        value = jax.eval_shape(function, x0)
        if value.dtype == bool:
            raise TypeError(f"`{name}` returns a comparison. Return the difference of its sides.")
        try:
            lower, upper = (np.broadcast_to(np.ravel(s), value.shape) for s in (lower, upper))
        except ValueError as error:
            raise ValueError(f"`{name}`: the limits do not fit its {value.size} values.") from error
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(f"`{name}`: its limits leave no value, or one of them is NaN.")
        return cls(function, lower.astype(x0.dtype), upper.astype(x0.dtype))

    @property
    def _rows(self) -> list[np.ndarray]:
        """The rows that are equations, that have a lower limit, and that have an upper one."""
        equal = self.lower == self.upper
        masks = equal, ~equal & np.isfinite(self.lower), ~equal & np.isfinite(self.upper)
        return [np.flatnonzero(mask) for mask in masks]

    def equations(self, x: Array) -> Array:
        return (self.function(x) - self.lower)[self._rows[0]]

    def inequalities(self, x: Array) -> Array:
        value, (_, below, above) = self.function(x), self._rows
        return jnp.concatenate([self.lower[below] - value[below], value[above] - self.upper[above]])

    def multipliers(self, eq: np.ndarray, ineq: np.ndarray) -> np.ndarray:
        (equal, below, above), v = self._rows, np.zeros_like(self.lower)
        v[equal], v[below] = eq, -ineq[: below.size]
        v[above] += ineq[below.size :]
        return v


def _list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    single = isinstance(constraints, Mapping) or not np.iterable(constraints)
    return [constraints] if single else list(constraints)


def _parts(constraint: Any, name: str, n: int) -> tuple[Callable[[Array], Array], Any, Any]:
    """The function and the limits of any kind of constraint."""
    from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

    if isinstance(constraint, Mapping):
        kind = str(constraint.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in constraint:
            raise ValueError(f'`{name}` needs a "fun", and a "type" of "eq" or "ineq".')
        function = _with_args(constraint["fun"], constraint.get("args", ()), name)
        return function, 0, 0 if kind == "eq" else np.inf
    if not isinstance(constraint, LinearConstraint | NonlinearConstraint):
        raise TypeError(
            f"`{name}` must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"but it is {type(constraint).__name__}."
        )
    if np.any(constraint.keep_feasible):
        message = f"`{name}`: `keep_feasible` is ignored. Only bounds hold at every step."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if isinstance(constraint, NonlinearConstraint):
        return _with_args(constraint.fun, (), name), constraint.lb, constraint.ub
    if constraint.A.shape[1] != n:
        raise ValueError(f"`{name}`: A has {constraint.A.shape[1]} columns, but x has {n} entries.")
    return _product(constraint.A), constraint.lb, constraint.ub


def _product(matrix: Any) -> Callable[[Array], Array]:
    if isinstance(matrix, np.ndarray):
        return lambda x: np.array(matrix, x.dtype) @ x
    entries = matrix.tocoo()
    return lambda x: jax.ops.segment_sum(
        entries.data.astype(x.dtype) * x[entries.col], entries.row, entries.shape[0]
    )


def _bounds(bounds: Any, n: int) -> Any:
    from scipy.optimize import Bounds

    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        return _uncrossed(bounds.lb, bounds.ub)
    pairs: list[Any] = list(bounds) if np.iterable(bounds) else []
    if len(pairs) not in (1, n) or not all(np.iterable(p) and len([*p]) == 2 for p in pairs):
        raise ValueError(f"`bounds` must be a Bounds, or {n} pairs (min, max).")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return _uncrossed(np.hstack(lower), np.hstack(upper))


def _uncrossed(lower: Any, upper: Any) -> tuple[Any, Any]:
    if np.any(upper < lower):
        raise ValueError("`bounds`: An upper bound is less than the corresponding lower bound.")
    return lower, upper


def _method(method: Any) -> Any:
    from scipy.optimize import show_options

    if not isinstance(method, str):
        return method
    try:
        show_options("minimize", method, disp=False)
    except ValueError:
        raise ValueError(f"`method`: SciPy has no method called {method!r}.") from None
    return None


def _options(options: Mapping[str, Any]) -> tuple[dict[str, Any], float | None]:
    """The arguments of `solve`, and the tolerance that `ftol` and `gtol` ask for."""
    from scipy.optimize import OptimizeWarning

    names = {
        "maxiter": "max_steps",
        "disp": "verbose",
        "sparse": "sparse",
        "time_limit": "time_limit",
    }
    tolerances = {name: options[name] for name in _TOLERANCES if options.get(name) is not None}
    for name, value in tolerances.items():
        if not (isinstance(value, numbers.Real) and 0 <= float(value) < np.inf):
            raise ValueError(f"`{name}` must be a nonnegative number, but it is {value!r}.")
    known = [*names, *_TOLERANCES]
    if unknown := [name for name in options if name not in known]:
        message = f"Unknown solver options: {', '.join(unknown)}. Known are {', '.join(known)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    settings = {names[name]: value for name, value in options.items() if name in names}
    if isinstance(steps := settings.get("max_steps"), float) and steps.is_integer():
        settings["max_steps"] = int(steps)
    return settings, min(tolerances.values(), default=None)


def _adapted(
    callback: Callable[..., Any],
    method: Any,
    objective: Callable[[Array], Array],
    ranges: list[_Range],
) -> Callable[["OptimizeResult"], Any]:
    """`callback` as a function of the state, whichever of SciPy's three forms it has."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise TypeError(f"`callback` must be a function, but it is {type(callback).__name__}.")

    def with_state(state: OptimizeResult) -> None:
        with jax.disable_jit():
            values = [np.array(each.function(jnp.asarray(state.x))) for each in ranges]
        errors = [np.r_[r.lower - v, v - r.upper] for r, v in zip(ranges, values, strict=True)]
        more = {
            "grad": _gradient(objective, state.x),
            "constr": values,
            "constr_violation": float(np.concatenate([[0], *errors]).max()),
            "niter": state.nit,
        }
        if callback(state.x, OptimizeResult(state, **more)):
            raise StopIteration

    try:
        signature = inspect.signature(callback)
    except ValueError:  # no signature to go by
        return lambda state: callback(state.x)

    def takes(count: int) -> bool:
        try:
            signature.bind(*range(count))
        except TypeError:
            return False
        return True

    if set(signature.parameters) == {"intermediate_result"}:
        return lambda state: callback(intermediate_result=state)
    if takes(2) and (not takes(1) or str(method).lower() == "trust-constr"):
        return with_state
    return lambda state: callback(state.x)


class _Watch:
    """The callback of `solve`. It keeps the iterate at which `show` stops the run."""

    def __init__(self, show: Callable[["OptimizeResult"], Any]) -> None:
        self._show, self._steps = show, 0
        self.stopped: OptimizeResult | None = None

    def __call__(self, progress: Any) -> bool:
        from scipy.optimize import OptimizeResult

        self._steps += 1
        state = OptimizeResult(
            x=np.array(progress.x),
            fun=float(progress.objective),
            optimality=float(progress.residual),
            nit=self._steps,
            nfev=self._steps + 1,
            njev=self._steps + 1,
        )
        try:
            self._show(state)
        except StopIteration:
            message = "`callback` raised `StopIteration`, or returned True."
            self.stopped = OptimizeResult(
                state, success=False, status=_STOPPED_BY_CALLBACK, message=message
            )
        return self.stopped is not None
