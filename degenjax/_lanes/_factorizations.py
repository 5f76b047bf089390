"""Small factorizations in plain arithmetic, which stand in for LAPACK in an unrolled step.

On a 3×3 matrix LAPACK spends most of its time on choosing block sizes. Written out, the same
factorization runs on several lanes at once. The methods are those of Golub and Van Loan, Matrix
Computations, sections 4.2, 5.2, 8.5 and 8.6.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

# For each order, the Jacobi sweeps that reach rounding level on the hardest matrices of the tests.
_SWEEPS = {1: 0, 2: 2, 3: 5, 4: 6}
_LONGEST_SIDE = 16


def _cholesky(matrix: Array) -> Array:
    """Reads the lower triangle. As with LAPACK, a failure fills the factor with NaN."""
    columns = []
    for done in range(len(matrix)):
        column = matrix[:, 0] * (1 / jnp.sqrt(matrix[0, 0]))
        matrix = matrix[1:, 1:] - column[1:, None] * column[1:]
        columns.append(jnp.pad(column, (done, 0)))
    root = jnp.stack(columns, axis=1)
    return root * jnp.where(jnp.all(jnp.diagonal(root) > 0), 1, jnp.nan).astype(root.dtype)


def _triangular_solve(a: Array, b: Array, *, left_side: bool, lower: bool, **flags: bool) -> Array:
    if flags["transpose_a"] == left_side:
        a, lower = a.T, not lower
    b = b if left_side else b.T
    if not lower:
        a, b = a[::-1, ::-1], b[::-1]
    rows = []
    for i in range(len(a)):
        rows.append(b[0] if flags["unit_diagonal"] else b[0] * (1 / a[i, i]))
        b = b[1:] - a[i + 1 :, i, None] * rows[-1]
    x = jnp.stack(rows if lower else rows[::-1])
    return x if left_side else x.T


def _normalized(matrix: Array) -> tuple[Array, Array]:
    """The matrix with entries of at most 1, whose squares cannot overflow, and its scale."""
    scale = jnp.maximum(jnp.max(jnp.abs(matrix)), jnp.finfo(matrix.dtype).tiny)
    return matrix / scale, scale


@jax.jit
def _rotation(gap: Array, coupling: Array) -> tuple[Array, Array, Array]:
    """Cosine, sine and tangent that diagonalize `[[a, coupling], [coupling, a + gap]]`."""
    floor = float(jnp.finfo(gap.dtype).tiny) ** 0.5
    twice = 2 * coupling
    spread = jnp.abs(gap) + jnp.sqrt(gap * gap + twice * twice) + floor
    tangent = jnp.where(gap < 0, -twice, twice) / spread
    cosine = 1 / jnp.sqrt(1 + tangent * tangent)
    return cosine, cosine * tangent, tangent


@jax.jit
def _rotated(a: Array, b: Array, cosine: Array, sine: Array) -> tuple[Array, Array]:
    return cosine * a - sine * b, sine * a + cosine * b


def _jacobi(rotate: Callable[[Any, int, int], None], state: Any, order: int, sweeps: int) -> Any:
    """Sweeps over all pairs of indices, with a `rotate` that changes the lists in `state`."""

    def sweep(state: Any, _: None) -> tuple[Any, None]:
        for p, q in itertools.combinations(range(order), 2):
            rotate(state, p, q)
        return state, None

    return jax.lax.scan(sweep, state, length=sweeps, unroll=True)[0] if sweeps else state


def _sorted(keys: list[Array], vectors: list[Array]) -> tuple[Array, Array]:
    """Rising keys, and their vectors as the columns of a matrix."""
    rows = [jnp.append(vector, key) for key, vector in zip(keys, vectors, strict=True)]
    for p, q in itertools.combinations(range(len(rows)), 2):
        swap = rows[q][-1] < rows[p][-1]
        rows[p], rows[q] = jnp.where(swap, rows[q], rows[p]), jnp.where(swap, rows[p], rows[q])
    table = jnp.stack(rows, axis=1)
    return table[-1], table[:-1]


def _eigh(matrix: Array, *, lower: bool, **_: Any) -> tuple[Array, Array]:
    order = len(matrix)
    triangle = jnp.tril(matrix if lower else matrix.T)
    triangle, scale = _normalized(triangle)

    def rotate(state: Any, p: int, q: int) -> None:
        a, vectors = state
        cosine, sine, tangent = _rotation(a[q, q] - a[p, p], a[q, p])
        shift = tangent * a[q, p]
        a[p, p], a[q, q], a[q, p] = a[p, p] - shift, a[q, q] + shift, jnp.zeros_like(shift)
        for r in set(range(order)) - {p, q}:
            i, j = (max(r, p), min(r, p)), (max(r, q), min(r, q))
            a[i], a[j] = _rotated(a[i], a[j], cosine, sine)
        vectors[p], vectors[q] = _rotated(vectors[p], vectors[q], cosine, sine)

    entries = {(i, j): triangle[i, j] for i in range(order) for j in range(i + 1)}
    identity = list(np.eye(order, dtype=matrix.dtype))
    sweeps = 1 if order == 2 else _SWEEPS[order]
    entries, vectors = _jacobi(rotate, (entries, identity), order, sweeps)
    values, basis = _sorted([entries[i, i] for i in range(order)], vectors)
    return basis, scale * values


def _svd(matrix: Array, *, full_matrices: bool, compute_uv: bool, **_: Any) -> tuple[Array, ...]:
    """One-sided Jacobi gives V. A QR of A V then gives a U that is orthonormal at any rank."""
    is_wide = matrix.shape[0] < matrix.shape[1]
    tall, scale = _normalized(matrix.T if is_wide else matrix)
    length, order = tall.shape

    def rotate(columns: list[Array], p: int, q: int) -> None:
        a, b = columns[p][:length], columns[q][:length]
        cosine, sine, _ = _rotation(b @ b - a @ a, a @ b)
        columns[p], columns[q] = _rotated(columns[p], columns[q], cosine, sine)

    columns = list(jnp.vstack([tall, np.eye(order, dtype=tall.dtype)]).T)
    columns = _jacobi(rotate, columns, order, _SWEEPS[order])
    squares, table = _sorted([-(column[:length] @ column[:length]) for column in columns], columns)
    values = scale * jnp.sqrt(-squares)
    if not compute_uv:
        return (values,)
    left, right = _orthonormal(table[:length], length if full_matrices else order), table[length:]
    return (values, right, left.T) if is_wide else (values, left, right.T)


def _orthonormal(matrix: Array, count: int) -> Array:
    """The first `count` columns of Q in a Householder QR whose R has no negative diagonal."""
    (length, order), floor = matrix.shape, float(jnp.finfo(matrix.dtype).tiny) ** 0.5
    reflections, signs = [], []
    for _ in range(order):
        column = matrix[:, 0]
        sign = jnp.where(column[0] < 0, -1, 1).astype(matrix.dtype)
        head = column[:1] + sign * (jnp.sqrt(column @ column) + floor)
        normal = jnp.concatenate([np.ones(1, matrix.dtype), column[1:] * (1 / head)])
        reflections.append((normal, 2 / (normal @ normal)))
        signs.append(-sign)
        matrix = _reflected(matrix, *reflections[-1])[1:, 1:]
    basis = np.eye(length, count, dtype=matrix.dtype) * jnp.pad(
        jnp.stack(signs), (0, count - order), constant_values=1
    )
    for k in reversed(range(order)):
        basis = jnp.concatenate([basis[:k], _reflected(basis[k:], *reflections[k])])
    return basis


def _reflected(matrix: Array, normal: Array, weight: Array) -> Array:
    return matrix - normal[:, None] * (weight * (normal @ matrix))


_FUNCTIONS: dict[str, Any] = {
    "cholesky": _cholesky,
    "eigh": _eigh,
    "svd": _svd,
    "triangular_solve": _triangular_solve,
}


def written_out(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The same factorization without LAPACK, if there is one for this equation."""
    name, params = equation.primitive.name, equation.params
    if name not in _FUNCTIONS or params.get("subset_by_index") is not None:
        return None
    avals: list[Any] = [atom.aval for atom in equation.invars]
    if any(aval.ndim != 2 or aval.size == 0 for aval in avals):
        return None
    shape = avals[0].shape
    if name in ("eigh", "svd") and (min(shape) not in _SWEEPS or max(shape) > _LONGEST_SIDE):
        return None
    operands = tuple(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals)
    return _traced(name, operands, tuple(params.items()))


@functools.lru_cache(maxsize=64)
def _traced(name: str, operands: tuple[Any, ...], params: tuple[Any, ...]) -> ClosedJaxpr:
    return jax.make_jaxpr(functools.partial(_FUNCTIONS[name], **dict(params)))(*operands)
