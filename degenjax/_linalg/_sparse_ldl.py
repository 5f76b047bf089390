"""feral's sparse LDLᵀ factorization, as pure functions of a matrix's values.

Nothing but values crosses between JAX and the host. The host keeps its latest factorizations and
knows them by those values, so calls may be batched, repeated, reordered or dropped.
"""

import collections
import concurrent.futures
import threading
from collections.abc import Callable
from typing import Any

import feral
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

# feral's solvers must be made, used and freed by one thread, and XLA calls back from any.
_WORKER = concurrent.futures.ThreadPoolExecutor(1, "degenjax-ldl")
_OWNED = threading.local()

_SYSTEMS_KEPT = 8
_FACTOR_ENTRIES_KEPT = 20_000_000
_REFINEMENTS = 12
_NEGLIGIBLE = 1e-9


class SymmetricSystem:
    """The symmetric matrices with `entries`, as rows and columns, in the lower triangle.

    Entries at the same place add up. Every diagonal place must be among them.
    """

    def __init__(self, entries: np.ndarray, size: int, **options: Any) -> None:
        rows, columns = entries
        places, self._slots = np.unique(columns.astype(np.int64) * size + rows, return_inverse=True)
        self._rows, self._starts = places % size, np.searchsorted(places // size, range(size + 1))
        self._size, self._options = size, options

    def inertia(self, values: Array) -> tuple[Array, Array]:
        """How many eigenvalues are positive and negative. Both are −1 if a value is not finite."""
        shape = jax.ShapeDtypeStruct((2,), jnp.int32)
        counts = self._call(lambda factor: factor.inertia, shape, -1, values)
        return counts[0], counts[1]

    def solve(self, values: Array, b: Array) -> Array:
        """The solution of `K x = b`."""
        return self._call(_Factorization.solve, b, np.nan, values, b)

    def pseudo_solve(self, values: Array, shift: Array, primal: int, b: Array) -> Array:
        """Solves with `K − diag(shift)`, whose eigenvalues below the shift count as zero.

        The first `primal` unknowns and the rest are each refined to their own size.
        """

        def solve(factor: _Factorization, shift: np.ndarray, b: np.ndarray) -> np.ndarray:
            return factor.pseudo_solve(shift, primal, b)

        return self._call(solve, b, np.nan, values, shift, b)

    def _call(self, use: Callable[..., Any], like: Any, failure: float, *vectors: Array) -> Array:
        def each_lane(*vectors: np.ndarray) -> np.ndarray:
            batch = np.broadcast_shapes(*(v.shape[:-1] for v in vectors))
            lanes = vectors[0].size // vectors[0].shape[-1]
            stacks = [np.broadcast_to(v, (*batch, v.shape[-1])) for v in vectors]
            results = np.full((*batch, *like.shape), failure, like.dtype)
            for lane in np.ndindex(batch):
                values, *rest = (stack[lane].astype(np.float64) for stack in stacks)
                if all(np.isfinite(vector).all() for vector in (values, *rest)):
                    with np.errstate(all="ignore"):
                        factor = self._factorization(values, lanes * devices)
                        results[lane] = use(factor, *rest) if factor.exists else failure
            return results

        def on_host(*vectors: Array) -> np.ndarray:
            return _WORKER.submit(each_lane, *map(np.asarray, vectors)).result()

        devices, shape = jax.local_device_count(), jax.ShapeDtypeStruct(like.shape, like.dtype)
        vectors = jax.lax.stop_gradient(vectors)
        return jax.pure_callback(on_host, shape, *vectors, vmap_method="expand_dims")

    def _factorization(self, values: np.ndarray, capacity: int) -> "_Factorization":
        """The factorization of these values. A new one takes over the oldest one's analysis."""
        systems = vars(_OWNED).setdefault("systems", collections.OrderedDict())
        kept = systems.setdefault(self, collections.OrderedDict())
        systems.move_to_end(self)
        if len(systems) > _SYSTEMS_KEPT:
            systems.popitem(last=False)
        key = values.tobytes()
        if key not in kept:
            entries = next(iter(kept.values())).entries if kept else 0
            full = len(kept) >= capacity or len(kept) * entries > _FACTOR_ENTRIES_KEPT
            solver = kept.popitem(last=False)[1].solver if full else self._new_solver()
            arrays = np.bincount(self._slots, values), self._rows, self._starts
            kept[key] = _Factorization(solver, *arrays)
        kept.move_to_end(key)
        return kept[key]

    def _new_solver(self) -> feral.Solver:
        return feral.Solver(parallel=False, partial_singular_warning=False, **self._options)


class _Factorization:
    def __init__(
        self, solver: feral.Solver, values: np.ndarray, rows: np.ndarray, starts: np.ndarray
    ) -> None:
        self.solver, self._arrays = solver, (values, rows, starts)
        self._matrix = feral.CscMatrix(starts.size - 1, starts, rows, values)
        try:
            status, inertia = solver.factor(self._matrix)
        except feral.FeralError:
            status, inertia = None, None
        self.exists = status == feral.FactorStatus.SUCCESS
        self.inertia = (inertia.n_pos, inertia.n_neg) if self.exists else None
        self.entries = solver.factor_nnz or values.size

    def solve(self, b: np.ndarray) -> np.ndarray:
        x = self.solver.solve(b)
        return x + self.solver.solve(b - self._matrix.symv(x))

    def pseudo_solve(self, shift: np.ndarray, primal: int, b: np.ndarray) -> np.ndarray:
        """Iterative refinement in which residuals and corrections lose their null components.

        With E the shift, `K⁻¹E` is 1 on the null space of `K − E` and nearly 0 off it. Plain
        refinement would multiply what is inconsistent in `b` by 1/E.
        """
        solve, unshifted = self.solver.solve, self._unshifted(shift)
        x, last = np.zeros_like(b), np.full(2, np.inf)

        def sizes(vector: np.ndarray) -> np.ndarray:
            return np.array([np.abs(part).max(initial=0) for part in np.split(vector, [primal])])

        def without(null_part: Callable[[np.ndarray], np.ndarray], vector: np.ndarray) -> Any:
            """Rounding makes the projection inexact, so it is repeated while that gains."""
            last = np.full(2, np.inf)
            for _ in range(_REFINEMENTS):
                part = null_part(vector)
                vector = vector - part
                if not np.any((sizes(part) > _NEGLIGIBLE * sizes(vector)) & (sizes(part) < last)):
                    break
                last = sizes(part) / 4
            return vector

        for _ in range(_REFINEMENTS):
            residual = without(lambda r: shift * solve(r), b - unshifted @ x)
            correction = without(lambda d: solve(shift * d), solve(residual))
            x += correction
            change = sizes(correction)
            if not np.any((change > _NEGLIGIBLE * sizes(x)) & (change < last / 2)):
                break
            last = change
        return x

    def _unshifted(self, shift: np.ndarray) -> Any:
        lower = scipy.sparse.csc_array(self._arrays)
        return lower + lower.T - scipy.sparse.diags_array(lower.diagonal() + shift)
