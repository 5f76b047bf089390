"""`minimize`: SciPy's interface to `solve`."""

import dataclasses
import hashlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._inputs import as_floats, call
from degenjax._problem import Problem
from degenjax._solution import Solution, Status
from degenjax._solve import solve
from degenjax.methods import Method

if TYPE_CHECKING:  # scipy.optimize is slow to import
    from scipy.optimize import OptimizeResult

_STOPPED_BY_CALLBACK = 99  # as in SciPy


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

    Each new function, and each new value of `args`, is compiled first, which takes seconds. To
    solve for many values, or under `jit`, `vmap` or `grad`, use `solve` with `params`.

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
        tol: As in `solve`.
        callback: `callback(x)` or `callback(intermediate_result)`. It is called with each
            iterate once the run is over. If it raises `StopIteration`, that iterate is returned.
        options: `maxiter`, `disp` (print each step) and `sparse` (as in `solve`).

    Returns:
        An `OptimizeResult` with `x`, `fun`, `jac`, `success`, `status` (a `Status`), `message`,
        `nit` and `maxcv`. As with "trust-constr", `v` lists the multipliers of each constraint
        and then of the bounds, with `∇f + Σ Jᵀv = 0`. `solution` is the whole `Solution`.
    """
    from scipy.optimize import OptimizeResult

    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((x0, args))):
        raise TypeError("`minimize` does not run under jit, vmap or grad. Use `solve` there.")
    x0 = as_floats(np.atleast_1d(x0), "x0")
    if x0.ndim != 1:
        raise ValueError(f"`x0` must have only one dimension, but its shape is {x0.shape}.")
    objective = _with_args(fun, args if isinstance(args, tuple) else (args,), "fun", jac is True)
    ranges = [_Range.of(each, f"constraints[{i}]", x0) for i, each in enumerate(_list(constraints))]
    problem = Problem(
        _Program.of(objective, x0),
        eq=_Program.of(lambda x: [each.equations(x) for each in ranges], x0),
        ineq=_Program.of(lambda x: [each.inequalities(x) for each in ranges], x0),
        bounds=_bounds(bounds, x0.size),
    )
    settings = {"method": _method(method), "tol": tol, **_options(options or {})}
    solution = solve(problem, x0, history=callback is not None, **settings)
    if callback is not None and (stopped := _replay(callback, solution)):
        return stopped

    found, status = jax.tree.map(np.array, solution.multipliers), Status(int(solution.status))
    v = [each.multipliers(*pair) for each, *pair in zip(ranges, found.eq, found.ineq, strict=False)]
    return OptimizeResult(
        message=status.advice,
        success=bool(solution.success),
        status=status,
        fun=float(solution.objective),
        x=np.array(solution.x),
        nit=int(solution.steps),
        jac=np.array(jax.jit(jax.grad(lambda x: objective(x).sum()))(solution.x)),
        maxcv=float(solution.infeasibility),
        v=v if bounds is None else [*v, found.upper - found.lower],
        solution=solution,
    )


@dataclasses.dataclass(frozen=True)
class _Program:
    """A function that equals any other that computes the same, so that compiled solves are reused.

    SciPy's users change globals and arguments between calls, which `jit` alone would not notice.
    """

    function: Callable[[Array], Any] = dataclasses.field(compare=False)
    digest: bytes

    @classmethod
    def of(cls, function: Callable[[Array], Any], x0: Any) -> "_Program":
        text = jax.jit(lambda x: function(x)).lower(x0).as_text()
        return cls(function, hashlib.sha256(text.encode()).digest())

    def __call__(self, x: Array) -> Any:
        return self.function(x)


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
        return bounds.lb, bounds.ub
    pairs: list[Any] = list(bounds) if np.iterable(bounds) else []
    if len(pairs) not in (1, n) or not all(np.iterable(p) and len([*p]) == 2 for p in pairs):
        raise ValueError(f"`bounds` must be a Bounds, or {n} pairs (min, max).")
    lower = [-np.inf if low is None else low for low, _ in pairs]
    upper = [np.inf if high is None else high for _, high in pairs]
    return np.hstack(lower), np.hstack(upper)


def _method(method: Any) -> Any:
    from scipy.optimize import show_options

    if not isinstance(method, str):
        return method
    try:
        show_options("minimize", method, disp=False)
    except ValueError:
        raise ValueError(f"`method`: SciPy has no method called {method!r}.") from None
    return None


def _options(options: Mapping[str, Any]) -> dict[str, Any]:
    from scipy.optimize import OptimizeWarning

    names = {"maxiter": "max_steps", "disp": "verbose", "sparse": "sparse"}
    if unknown := [name for name in options if name not in names]:
        message = f"Unknown solver options: {', '.join(unknown)}. Known are {', '.join(names)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    settings = {names[name]: value for name, value in options.items() if name in names}
    if isinstance(steps := settings.get("max_steps"), float) and steps.is_integer():
        settings["max_steps"] = int(steps)
    return settings


def _replay(callback: Callable[..., Any], solution: Solution) -> "OptimizeResult | None":
    """Shows `callback` each iterate. Returns the one at which it stops the run, if any."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # no signature to go by
        wants_result = False
    history = jax.tree.map(np.array, solution.history)
    for step in range(1, int(solution.steps) + 1):
        result = OptimizeResult(x=history.x[step], fun=float(history.objective[step]), nit=step)
        try:
            callback(intermediate_result=result) if wants_result else callback(result.x)
        except StopIteration:
            message = "`callback` raised `StopIteration`."
            return OptimizeResult(
                result, success=False, status=_STOPPED_BY_CALLBACK, message=message
            )
    return None
