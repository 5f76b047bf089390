"""The flat standard form that every method works on."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._inputs import Bounds, as_floats, flat_bounds, flatten
from degenjax._linalg import Algebra, DenseAlgebra, Linearization
from degenjax._linalg._choice import choose_algebra
from degenjax._problem import Problem
from degenjax._pytree import Record, static
from degenjax._solution import Multipliers
from degenjax._tracing import Traced, trace


class Iterate(Record):
    """A flat primal-dual point: variables, and multipliers of the rows and of the bounds."""

    x: Array
    y: Array
    z_lower: Array
    z_upper: Array


def default_tol(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-4


class StandardForm(Record):
    """A problem in flat vectors, as a pytree whose leaves are its parameters and bounds.

    The `m` constraint rows are `c = [eq; ineq; −G; −H]`, so that with `y = [λ; μ; g; h]`

        L = f + y·c − (x − lower)·z_lower − (upper − x)·z_upper.

    Two-sided pairs are rewritten as plain ones, with auxiliary variables at the end of `x`.
    """

    data: list[Array]
    bounds: Bounds
    tol: Array
    traced: Traced = static()
    algebra: Algebra = static()

    @classmethod
    def of(
        cls, problem: Problem, x0: Any, params: Any = None, *, tol: float | None = None
    ) -> "StandardForm":
        """The standard form of `problem`, for variables shaped like `x0`."""
        x0 = as_floats(x0, "x0")
        return cls._build(problem, flat_bounds(problem.bounds, x0, params), x0, params, tol)

    @classmethod
    def _build(
        cls,
        problem: Problem,
        bounds: Bounds,
        x0: Any,
        params: Any,
        tol: Any,
        sparse: bool | None = False,
    ) -> "StandardForm":
        traced, data = trace(problem, x0, params)
        dtype = jax.tree.leaves(x0)[0].dtype
        tol = jnp.asarray(default_tol(dtype) if tol is None else tol, dtype)
        form = cls(data, bounds, tol, traced, DenseAlgebra())
        algebra = choose_algebra(form.evaluate, form.n, form.m, form.n_pairs, dtype, sparse)
        return form.replace(algebra=algebra)

    @property
    def dtype(self) -> Any:
        return self.tol.dtype

    @property
    def n(self) -> int:
        return self.traced.variables.size + self.traced.pairs.two_sided.size

    @property
    def n_eq(self) -> int:
        return self.traced.eq.size + self.traced.pairs.free.size

    @property
    def n_ineq(self) -> int:
        return self.traced.ineq.size

    @property
    def n_pairs(self) -> int:
        return self.traced.pairs.pairs

    @property
    def m(self) -> int:
        return self.n_eq + self.n_ineq + 2 * self.n_pairs

    @property
    def lower(self) -> Array:
        """Lower bounds on all `n` variables, −inf where there is none."""
        return self._bound(self.bounds.lower, -np.inf)

    @property
    def upper(self) -> Array:
        """Upper bounds on all `n` variables, inf where there is none."""
        return self._bound(self.bounds.upper, np.inf)

    def _bound(self, side: Any, absent: float) -> Array:
        if side is None:
            return jnp.full(self.n, absent, self.dtype)
        return self._extend(side, absent)

    def _extend(self, vector: Any, value: float) -> Array:
        auxiliary = self.n - vector.size
        return jnp.pad(vector, (0, auxiliary), constant_values=value) if auxiliary else vector

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        x = x if self.bounds.lower is None else jnp.maximum(x, self.lower)
        return x if self.bounds.upper is None else jnp.minimum(x, self.upper)

    def split(self, rows: Any) -> tuple[Any, Any, Any, Any]:
        """The blocks (eq, ineq, G, H) of anything indexed by row. Signs are left as they are."""
        a, b, c = np.cumsum([self.n_eq, self.n_ineq, self.n_pairs]).tolist()
        return rows[:a], rows[a:b], rows[b:c], rows[c:]

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objective f and the rows c."""
        size = self.traced.variables.size
        objective, eq, ineq, v, f = self.traced(x[:size], self.data)
        equations, g, h = self.traced.pairs.rows(v, f, x[size:])
        # A row with an infinite limit always holds, and must not spread NaN.
        ineq = jnp.where(ineq == -jnp.inf, -1, ineq)
        return objective, jnp.concatenate([eq, equations, ineq, -g, -h])

    def linearize(self, x: Array, y: Array) -> Linearization:
        """Values and first derivatives at `x`, and the Hessian of `f + y·c`."""
        return self.algebra.linearize(self.evaluate, x, y)

    def iterate(self, x: Any, multipliers: Multipliers | None = None) -> Iterate:
        """Flattens a user's point and multipliers. Missing multipliers are zero."""
        traced, x = self.traced, flatten(x, self.dtype)
        flat = self._flat_multipliers(multipliers)
        v = flat.g
        if traced.pairs.two_sided.size:
            *_, v, f = traced(self.clip(self._extend(x, 0))[: x.size], self.data)
            x = jnp.concatenate([x, traced.pairs.auxiliary(v, f)])
        equations, g, h = traced.pairs.from_user(v, flat.g, flat.h)
        y = jnp.concatenate([flat.eq, equations, flat.ineq, g, h])
        return Iterate(x, y, self._extend(flat.lower, 0), self._extend(flat.upper, 0))

    def _flat_multipliers(self, multipliers: Any) -> Multipliers:
        names = [field.name for field in dataclasses.fields(Multipliers)]  # type: ignore[arg-type]
        if isinstance(multipliers, Mapping) and set(multipliers) <= set(names):
            multipliers = Multipliers(**multipliers)
        if not isinstance(multipliers, Multipliers | None):
            raise TypeError(f"`multipliers` must be a Multipliers, or a dict with keys in {names}.")
        flat = {}
        for name in names:
            size = getattr(self.traced, name, self.traced.variables).size
            given = getattr(multipliers, name, None)
            vector = jnp.zeros(size, self.dtype) if given is None else flatten(given, self.dtype)
            if vector.size != size:
                raise ValueError(f"`multipliers.{name}` has {vector.size} entries, not {size}.")
            flat[name] = vector
        return Multipliers(**flat)

    def unflatten(self, iterate: Iterate) -> tuple[Any, Multipliers]:
        """The inverse of `iterate`: the point and multipliers in the user's own shapes."""
        traced = self.traced
        eq, ineq, g, h = self.split(iterate.y)
        g, h = traced.pairs.to_user(eq[traced.eq.size :], g, h)
        multipliers = Multipliers(
            eq=traced.eq.unflatten(eq),
            ineq=traced.ineq.unflatten(ineq),
            g=traced.g.unflatten(g),
            h=traced.h.unflatten(h),
            lower=traced.variables.unflatten(iterate.z_lower),
            upper=traced.variables.unflatten(iterate.z_upper),
        )
        return traced.variables.unflatten(iterate.x), multipliers
