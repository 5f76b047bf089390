"""The written-out factorizations against LAPACK, on matrices that are hard for Jacobi methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from degenjax._loop import fused

COUNT = 4000


def unrolled(function, *arrays):
    lowered = jax.jit(jax.vmap(lambda *a: fused(lambda: function(*a)))).lower(*arrays)
    # XLA's default. Its older emitters reassociate, which overflows at these scales.
    compiled = lowered.compile({"xla_cpu_use_fusion_emitters": True})
    assert "custom-call" not in compiled.as_text()
    return jax.tree.map(np.asarray, compiled(*arrays))


def hard_matrices(rows, columns, symmetric=False, count=COUNT):
    """Random, graded, clustered and deficient spectra; small integers; zeros; extreme scales."""
    rng, order = np.random.default_rng(0), min(rows, columns)
    shape = count, order
    spectra = np.concatenate(
        [
            rng.normal(size=shape),
            10.0 ** rng.uniform(-18, 0, shape),
            1 + 10.0 ** rng.uniform(-16, 0, shape),
            rng.integers(-1, 2, shape),
        ]
    )
    left, right = (np.linalg.qr(rng.normal(size=(4 * count, n, order)))[0] for n in (rows, columns))
    rotated = left * spectra[:, None] @ (left if symmetric else right).mT
    integers = rng.integers(-1, 2, (count, rows, columns))
    graded = rng.normal(size=integers.shape) * 10.0 ** rng.uniform(-12, 0, (count, rows, 1))
    matrices = np.concatenate([rotated, integers, graded, 0 * integers[:1]])
    matrices *= 10.0 ** rng.choice([0, 0, -200, 200], (len(matrices), 1, 1))
    return matrices + matrices.mT if symmetric else matrices


def assert_close(found, expected, scale=1.0):
    error = np.max(np.abs(found - expected) / np.maximum(scale, 1e-300))
    assert error < 100 * np.finfo(float).eps  # what the methods count as rounding error


@pytest.mark.parametrize(
    ("shape", "full"), [((1, 3), True), ((2, 3), False), ((5, 3), True), ((4, 4), False)]
)
def test_svd(shape, full):
    matrices, order = hard_matrices(*shape), min(shape)
    u, s, vt = unrolled(lambda a: jnp.linalg.svd(a, full_matrices=full), matrices)
    expected = np.linalg.svd(matrices, compute_uv=False)
    assert_close(s, expected, expected[:, :1])
    assert_close(u[..., :order] * s[:, None] @ vt[:, :order], matrices, expected[:, :1, None])
    assert_close(u.mT @ u, np.eye(u.shape[2]))
    assert_close(vt @ vt.mT, np.eye(vt.shape[1]))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_eigh(order):
    matrices = hard_matrices(order, order, symmetric=True)
    values, vectors = unrolled(jnp.linalg.eigh, matrices)
    expected = np.linalg.eigvalsh(matrices)
    scale = np.abs(expected).max(axis=1, keepdims=True)
    assert_close(values, expected, scale)
    assert_close(vectors * values[:, None] @ vectors.mT, matrices, scale[..., None])
    assert_close(vectors.mT @ vectors, np.eye(order))


def test_cholesky_fails_as_lapack_does():
    matrices = np.random.default_rng(0).normal(size=(200, 4, 4))
    matrices = matrices + matrices.mT + 4 * np.eye(4)
    roots = unrolled(jnp.linalg.cholesky, matrices)
    definite = np.linalg.eigvalsh(matrices)[:, 0] > 0
    assert 0 < definite.mean() < 1
    np.testing.assert_allclose(roots[definite], np.linalg.cholesky(matrices[definite]), atol=1e-12)
    assert np.isnan(roots[~definite, -1, -1]).all()


def test_every_kind_of_triangular_solve():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 3, 3)) + 3 * np.eye(3), rng.normal(size=(2, 3, 3))
    kinds = [tuple(map(bool, flags)) for flags in np.ndindex(2, 2, 2, 2)]

    def solves(a, b):
        names = "left_side", "lower", "transpose_a", "unit_diagonal"
        solve = jax.lax.linalg.triangular_solve
        return jnp.stack([solve(a, b, **dict(zip(names, kind, strict=True))) for kind in kinds])

    for x, (left, lower, transposed, unit) in zip(unrolled(solves, a, b)[0], kinds, strict=True):
        expected = scipy.linalg.solve_triangular(
            a[0], b[0] if left else b[0].T, int(transposed == left), lower, unit
        )
        np.testing.assert_allclose(x, expected if left else expected.T, atol=1e-13)
