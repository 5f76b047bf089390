"""The flat standard form that every method works on."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import ConeProduct, Matrix, join, split
from degenjax._model._compiling import PROGRAMS_KEPT, compiled
from degenjax._model._faces import Place, rows_on
from degenjax._model._inputs import Bounds, as_floats, flat_bounds, flat_scale, flatten
from degenjax._model._lanewise import lanewise
from degenjax._model._linearization import Linearization, linearize_densely
from degenjax._model._structure import Structure
from degenjax._model._tracing import Traced, trace
from degenjax._problem import Problem
from degenjax._reformulations import Choices, Rows, Sides
from degenjax._solution import Multipliers
from degenjax._support._internals import any_traced
from degenjax._support._pytree import Record, static

# Up to this many entries of J and H, `linearize` gives arrays unless it is asked not to.
_ALWAYS_DENSE = 100_000


class Iterate(Record):
    """A flat primal-dual point: variables, and multipliers of the rows and of the bounds."""

    x: Array
    y: Array
    z_lower: Array
    z_upper: Array


class Units(Record):
    """Typical sizes of the variables, the rows and the objective, which are all positive."""

    x: Array
    rows: Array
    objective: Array


def default_tol(dtype: Any) -> float:
    return 1e-8 if dtype == jnp.float64 else 1e-4


class StandardForm(Record):
    """A problem in flat vectors, as a pytree whose leaves are its parameters and bounds.

    The `m` constraint rows are `c = [eq; ineq; −G; −H]`, so that with `y = [λ; μ; g; h]`

        L = f + y·c − (x − lower)·z_lower − (upper − x)·z_upper.

    Two-sided pairs are rewritten as plain ones, with auxiliary variables at the end of `x`. The
    values of cones, negated, are the last rows of `ineq`. With a `face` they are ordinary rows.

    The form of a batch has its problems (the lanes) on a last axis of `bounds`, `scale` and `tol`,
    and of whichever data they do not share. So have the vectors that it takes and gives.
    """

    data: list[Any]
    constants: list[list[Any]]
    bounds: Bounds
    scale: Any
    estimated: Units | None
    tol: Array
    traced: Traced = static()
    sparse: bool | None = static()
    on_cpu: bool = static()
    face: Any = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        x0: Any,
        params: Any = None,
        *,
        tol: float | None = None,
        may_cross: bool = False,
    ) -> "StandardForm":
        """The standard form of `problem`, for variables shaped like `x0`.

        A lower bound above its upper one is an error, unless they `may_cross`.
        """
        x0 = as_floats(x0, "x0")
        bounds, scale = (
            flat_bounds(problem.bounds, x0, params, may_cross),
            flat_scale(problem.scale, x0, params),
        )
        traced, data, constants = trace(problem, x0, params)
        dtype = jax.tree.leaves(x0)[0].dtype
        given: Any = default_tol(dtype) if tol is None else tol
        given = given.astype(dtype) if isinstance(given, jax.Array) else np.asarray(given, dtype)
        return cls(data, constants, bounds, scale, None, given, traced, False, True)

    def _jit(self, function: Callable[..., Any], *static_names: str) -> Any:
        """`jax.jit`, for a function of forms like this one, in a cache of bounded size."""
        return compiled(self.traced, function, static_names)

    def _each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(form, *arguments)` for each member of a window."""
        if not np.ndim(self.tol):
            return function(self, *arguments)
        ranks = zip(self.data, self.traced.data_types, strict=True)
        form, *others = jax.tree.map(lambda _: True, (self, *arguments))
        form = form.replace(
            data=[np.ndim(leaf) > kind.ndim for leaf, kind in ranks],
            constants=jax.tree.map(lambda _: False, self.constants),
        )
        return lanewise(function, jax.tree.leaves((form, others)), self, *arguments)

    @property
    def dtype(self) -> Any:
        return self.tol.dtype

    @property
    def units(self) -> Units:
        """Those that a solve has `estimated`, or else ones."""
        shapes = ((*size, *np.shape(self.tol)) for size in ((self.n,), (self.m,), ()))
        return self.estimated or Units(*(jnp.ones(shape, self.dtype) for shape in shapes))

    @property
    def n(self) -> int:
        return self.traced.variables.size + self.traced.layout.auxiliaries

    @property
    def n_eq(self) -> int:
        return self.traced.eq.size + len(self.traced.layout.origins.eq)

    @property
    def n_ineq(self) -> int:
        traced = self.traced
        return traced.ineq.size + len(traced.layout.origins.ineq) + traced.cones.size

    @property
    def n_pairs(self) -> int:
        return len(self.traced.layout.origins.g)

    @property
    def m(self) -> int:
        return self.n_eq + self.n_ineq + 2 * self.n_pairs

    @property
    def _choices(self) -> Choices | None:
        return self.traced.layout.choices

    @property
    def _cones(self) -> ConeProduct | None:
        """None if there are none, or if they act as ordinary rows."""
        return self.traced.cone_product if self.face is None else None

    @property
    def _first_cone_row(self) -> int:
        return self.n_eq + self.n_ineq - self.traced.cones.size

    def _of_cones(self, rows: Any) -> Any:
        """The cones' part of anything that begins with the rows."""
        return split(rows, [self._first_cone_row, self.n_eq + self.n_ineq])[1]

    def _with_cones(self, rows: Any, own: Array) -> Array:
        before, _, after = split(rows, [self._first_cone_row, self.n_eq + self.n_ineq])
        return join([before, own, after])

    def _levelled(self, sizes: Array) -> Array:
        """Sizes of the rows, in which all rows of a cone have its largest."""
        if cones := self._cones:
            return self._with_cones(sizes, cones.largest(self._of_cones(sizes)))
        return sizes

    @property
    def _is_plain(self) -> bool:
        return not (self._choices or self._cones or self.traced.layout.cone_pairs)

    def _require_plain(self, user: str, takes_cones: bool = False) -> None:
        """For what knows only rows, bounds and plain pairs."""
        if self._choices or not (self._is_plain or takes_cones):
            kinds = "Vanishing, Switching or Cardinality constraints" if self._choices else "cones"
            raise ValueError(
                f"{user} cannot take {kinds}. They work with the default method, `sweep`, "
                "`jax.grad`, `certify` and `diagnose`."
            )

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
            return jnp.full((self.n, *np.shape(self.tol)), absent, self.dtype)
        return self._extend(side, absent)

    def _extend(self, vector: Any, value: float) -> Array:
        widths = [(0, self.n - len(vector))] + [(0, 0)] * (vector.ndim - 1)
        return jnp.pad(vector, widths, constant_values=value) if len(vector) < self.n else vector

    def clip(self, x: Array) -> Array:
        """The nearest point within the bounds."""
        x = x if self.bounds.lower is None else jnp.maximum(x, self.lower)
        return x if self.bounds.upper is None else jnp.minimum(x, self.upper)

    def split(self, rows: Any) -> tuple[Any, Any, Any, Any]:
        """The blocks (eq, ineq, G, H) of anything indexed by row. Signs are left as they are."""
        eq, ineq, g, h = split(rows, np.cumsum([self.n_eq, self.n_ineq, self.n_pairs]).tolist())
        return eq, ineq, g, h

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """The objective f and the rows c."""
        return self._each(StandardForm._evaluate, x)

    def _evaluate(self, x: Array, spares_infinite: bool = True) -> tuple[Array, Array]:
        x, auxiliary = split(x, [self.traced.variables.size])
        objective, eq, ineq, cones, sides = self.traced(x, self.data, self.constants)
        added = self.traced.layout.rows(sides, auxiliary)
        if spares_infinite:  # a row with an infinite limit always holds, and must not spread NaN
            # A huge limit counts as infinite, though a point beyond it must not pass as feasible.
            is_idle = self.traced.has_no_limit(self.data, self.constants) & (ineq < 0)
            ineq = jnp.where(is_idle | (ineq == -jnp.inf), -1, ineq)
        cones = -cones
        if self.face is not None and self.traced.cone_product:
            cones = rows_on(self.traced.cone_product, self.face, cones)
        rows = eq, added.eq, ineq, added.ineq, cones, -added.g, -added.h
        return objective.reshape(()), join(rows)

    def linearize(self, x: Array, y: Array) -> Linearization:
        """Values and first derivatives at `x`, and the Hessian of `f + y·c`."""
        if self.sparse or (self.sparse is None and self.n * (self.n + self.m) > _ALWAYS_DENSE):
            return self._derivatives(x, y)
        return linearize_densely(self.evaluate, x, y)

    @property
    def _structure(self) -> Structure:
        return _structure_of(self.traced, self.sparse, np.dtype(self.dtype), self.face is not None)

    def _constant_derivatives(self, x: Array) -> tuple[Matrix | None, Matrix | None]:
        """J and H, or None for one that depends on the point. Any `x` within the bounds serves."""
        return self._each(lambda form, x: form._structure.constant_parts(form.evaluate, x), x)

    def _derivatives(self, x: Array, y: Array, known: Any = (None, None)) -> Linearization:
        """As `linearize`, with the matrices on their patterns. Those `known` are not computed."""
        missing = [matrix is None for matrix in known]
        local = self._each(
            lambda form, x, y: form._structure.linearize(form.evaluate, x, y, *missing), x, y
        )
        if self.bounds.lower is not None and self.bounds.upper is not None:
            # A fixed variable needs no slope, and a root has none at zero.
            fixed, slopes = self.lower == self.upper, (local.gradient, local.lagrangian)
            gradient, lagrangian = (jnp.where(fixed & ~jnp.isfinite(a), 0, a) for a in slopes)
            local = local.replace(gradient=gradient, lagrangian=lagrangian)
        return local.replace(jacobian=known[0] or local.jacobian, hessian=known[1] or local.hessian)

    def iterate(self, x: Any, multipliers: Multipliers | None = None) -> Iterate:
        """Flattens a user's point and multipliers. Missing multipliers are zero."""
        traced, x = self.traced, flatten(x, self.dtype)
        flat = jax.tree.map(jnp.asarray, self._flat_multipliers(multipliers))
        sides = self._sides(self._extend(x, 0), traced.layout.reads_values)
        x = join([x, traced.layout.auxiliary(sides)])
        added = traced.layout.from_user(sides, flat.g, flat.h)
        y = join([flat.eq, added.eq, flat.ineq, added.ineq, flat.cones, added.g, added.h])
        return Iterate(x, y, self._extend(flat.lower, 0), self._extend(flat.upper, 0))

    def _sides(self, x: Array, needed: bool) -> Sides:
        """Those at the nearest point within the bounds, or zeros unless they are `needed`."""
        traced = self.traced
        if not needed:
            zeros = jnp.zeros(traced.layout.size, self.dtype)
            return Sides(zeros, zeros, jnp.zeros(0, self.dtype))
        return traced(self.clip(x)[: traced.variables.size], self.data, self.constants).sides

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
            if given is None or not any_traced(given):  # NumPy compiles nothing
                leaves = [np.zeros(size)] if given is None else jax.tree.leaves(given)
                vector: Any = np.concatenate([[], *map(np.ravel, leaves)]).astype(self.dtype)
            else:
                vector = flatten(given, self.dtype)
            if vector.size != size:
                raise ValueError(f"`multipliers.{name}` has {vector.size} entries, not {size}.")
            flat[name] = vector
        return Multipliers(**flat)

    def unflatten(self, iterate: Iterate) -> tuple[Any, Multipliers]:
        """The inverse of `iterate`: the point and multipliers in the user's own shapes."""
        traced = self.traced
        eq, ineq, g, h = self.split(iterate.y)
        _, guides, cones = split(ineq, [traced.ineq.size, self.n_ineq - traced.cones.size])
        added = Rows(split(eq, [traced.eq.size])[1], guides, g, h)
        g, h = traced.layout.to_user(self._sides(iterate.x, bool(traced.layout.cone_pairs)), added)
        multipliers = Multipliers(
            eq=traced.eq.unflatten(eq),
            ineq=traced.ineq.unflatten(ineq),
            g=traced.g.unflatten(g),
            h=traced.h.unflatten(h),
            lower=traced.variables.unflatten(iterate.z_lower),
            upper=traced.variables.unflatten(iterate.z_upper),
            cones=traced.cones.unflatten(cones) if traced.cone_product else None,
        )
        return traced.variables.unflatten(iterate.x), multipliers


@functools.lru_cache(PROGRAMS_KEPT)
def _structure_of(traced: Traced, sparse: bool | None, dtype: Any, on_face: bool) -> Structure:
    """It is kept here and not in `traced`, which JAX's own caches hold on to for much longer."""
    bounds, tol = Bounds(None, None, False, None), np.zeros((), dtype)
    types: Any = (
        traced.data_types,
        traced.constant_types,
        bounds,
        None,
        None,
        tol,
        traced,
        sparse,
        True,
    )
    # The pattern on the sides of the cones contains that on any face.
    face = np.full(traced.cones.size, Place.SIDE) if on_face else None
    return Structure(StandardForm(*types).replace(face=face))
