"""The sparse algebra, against the dense one and against closed forms."""

import concurrent.futures
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import degenjax as dj
from degenjax._linalg import DenseAlgebra, _sparse_ldl
from degenjax._linalg._choice import choose_algebra
from degenjax._linalg._sparse import SparseAlgebra
from degenjax._linalg._sparse_derivatives import patterns

N, PAIRS = 12, 3
M = N + 2 * PAIRS
DENSE = DenseAlgebra()
BAND = np.eye(N) + np.eye(N, k=1)
ORDER = np.random.default_rng(0).permutation(N)


def chain(x):
    """A band, a full row and three pairs. The Hessian is an indefinite arrow."""
    objective = jnp.sum(jnp.sin(x[1:] * x[:-1])) + x[0] * jnp.sum(x**2)
    pairs = x[:PAIRS] + x[PAIRS : 2 * PAIRS] ** 2, x[-PAIRS:]
    return objective, jnp.concatenate([x[1:] ** 2 - x[:-1], jnp.sum(x**3)[None], *pairs])


@pytest.fixture(scope="module")
def algebra():
    return choose_algebra(chain, N, M, PAIRS, float, True)


def full(matrix):
    dense = np.zeros(matrix.pattern.shape)
    dense[matrix.pattern.rows, matrix.pattern.columns] = matrix.values
    return dense


def test_derivatives_and_products_equal_the_dense_ones(algebra):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=N), rng.normal(size=M)
    local, truth = jax.jit(lambda x, y: [a.linearize(chain, x, y) for a in (algebra, DENSE)])(x, y)
    for found, expected in [
        (full(local.jacobian), truth.jacobian),
        (full(local.hessian), truth.hessian),
        (local.gradient, truth.gradient),
        (local.jacobian @ x, truth.jacobian @ x),
        (y @ abs(local.jacobian), y @ abs(truth.jacobian)),
        (algebra.row_norms(local.jacobian), DENSE.row_norms(truth.jacobian)),
    ]:
        np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


@jax.custom_jvp
def rounded(x):
    return jnp.round(x)


rounded.defjvp(lambda x, dx: (rounded(*x), dx[0]))


@jax.custom_vjp
def cubed(x):
    return x**3


cubed.defvjp(lambda x: (x**3, x), lambda x, w: (3 * x**2 * w,))


def scanned(x):
    return jax.lax.scan(lambda last, new: (new, last * new), x[0], x)[1]


# Each function, with the most entries that its Jacobian may be found to have.
STRUCTURES = {
    "constant matrix": (lambda x: jnp.sin(BAND @ x) + x @ BAND.T, 2 * N),
    "batched product": (lambda x: jnp.einsum("ij,kj->ki", BAND[:3, :3], x.reshape(4, 3) ** 2), 20),
    "computed indices": (lambda x: x[jnp.asarray(ORDER)[::-1][ORDER] // 2] ** 2, N),
    "segment sum": (lambda x: jax.ops.segment_sum(x[ORDER] ** 2, ORDER % 5, 5) ** 2, N),
    "clipped indices": (lambda x: jnp.take(x, ORDER + 4, mode="clip") * x[1], 2 * N),
    "fixed then varying mask": (
        lambda x: jnp.where(ORDER > 5, x, x[::-1]) + jnp.where(x > 0, x[ORDER] ** 2, x**3),
        3 * N,
    ),
    "assignment": (lambda x: (x**2).at[ORDER[:4]].set(x[0] * x[1]), N + 4),
    "convolution": (lambda x: jnp.convolve(x, jnp.array([1.0, -2, 1]), "same") ** 2, 3 * N),
    "cond": (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, lambda x: x[::-1] ** 2, x), 2 * N),
    "scan": (scanned, 2 * N),
    "loop with a counter": (
        lambda x: jax.lax.fori_loop(1, N, lambda i, out: out.at[i].set(x[i] * x[i - 1]), 0 * x),
        2 * N,
    ),
    "cumulative sum": (lambda x: jnp.cumsum(x.reshape(3, 4), 0) ** 2, 2 * N),
    "quadratic forms": (lambda x: x.reshape(2, 2, 3) @ x.reshape(2, 3, 2), 8 * 6),
    "rows of a table": (lambda x: x.reshape(4, 3)[ORDER[:6] % 4] ** 3, 18),
    "custom_jvp": (lambda x: rounded(x) ** 2, N),
    "custom_vjp": (cubed, N),
    "index from x": (lambda x: jnp.append(x[3:] ** 2, x[:3][jnp.argmax(x[:3])] ** 2), N),
    "linear solve": (lambda x: jnp.append(x[3:], jnp.linalg.solve(BAND[:3, :3], x[:3] ** 2)), 18),
    "fft": (lambda x: jnp.append(x[4:], jnp.fft.fft(x[:4]).real ** 2), 24),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_detection_misses_no_entry_and_adds_few(name):
    function, most = STRUCTURES[name]

    def evaluate(x):
        return x[0], function(x).ravel()

    m = jax.eval_shape(evaluate, np.zeros(N))[1].size
    found = patterns(evaluate, N, m, float)
    linearize = jax.jit(lambda x: DENSE.linearize(evaluate, x, jnp.cos(jnp.arange(m))))
    for x in np.random.default_rng(1).normal(size=(8, N)):
        local = linearize(x)
        for pattern, matrix in zip(found, (local.jacobian, local.hessian), strict=True):
            outside = np.array(matrix)
            outside[pattern.rows, pattern.columns] = 0
            assert not outside.any()
    assert found[0].size <= most


def test_full_rows_and_columns_need_few_colours():
    def evaluate(x):
        return x[0] * jnp.sum(x**2), jnp.append(x[0] * x, jnp.sum(x**2))

    found = choose_algebra(evaluate, 500, 501, 0, float, None)._derivatives
    assert (found._forward.count, found._reverse.count, found._star.count) == (2, 1, 2)


def test_a_design_variable_per_column_of_a_grid_needs_few_colours():
    side = 12

    def evaluate(x):
        design, grid = x[: side + 1], x[side + 1 :].reshape(side, side)
        return jnp.sum(jnp.sin(grid * design[1:] / design[:-1])), x[:1]

    x, y = np.random.default_rng(0).uniform(1, 2, side**2 + side + 1), np.ones(1)
    algebra = choose_algebra(evaluate, x.size, 1, 0, float, True)
    local, truth = jax.jit(lambda: [a.linearize(evaluate, x, y) for a in (algebra, DENSE)])()
    np.testing.assert_allclose(full(local.hessian), truth.hessian, atol=1e-12)
    assert algebra._derivatives._star.count <= 5


def condensed_cases(count, low, high):
    rng = np.random.default_rng(2)
    return (
        rng.normal(size=(count, N)),
        rng.normal(size=(count, M)),
        10 ** rng.uniform(-1, 2, (count, 1)) * np.ones(N),
        10 ** rng.uniform(low, high, (count, M)),
        rng.normal(size=(count, PAIRS)) * rng.choice([0, 1, 30], (count, 1)),
        rng.random((count, N)) < 0.8,
        rng.normal(size=(count, N)),
    )


def condensed_with(algebra):
    def run(x, y, diagonal, weights, coupling, free, b):
        factor = algebra.condensed(
            algebra.linearize(chain, x, y), diagonal, weights, coupling, free
        )
        return factor.definite, factor.solve(factor.solve(b))

    return jax.jit(jax.vmap(run))


@pytest.fixture(scope="module")
def condensed(algebra):
    return condensed_with(algebra), condensed_with(DENSE)


@pytest.mark.parametrize("low, high, error", [(-1, 1, 1e-9), (-12, 9, 1e-3)])
def test_condensed_has_the_dense_inertia_and_solution(condensed, low, high, error):
    (definite, x), (truth, expected) = (run(*condensed_cases(200, low, high)) for run in condensed)
    np.testing.assert_array_equal(definite, truth)
    assert 20 < truth.sum() < 180
    assert np.all((abs(x - expected).max(1) <= error * abs(expected).max(1))[truth])


def test_a_nan_spoils_only_its_own_lane(condensed):
    x, *rest = condensed_cases(200, -1, 1)
    clean = condensed[0](x, *rest)
    lane = int(np.argmax(clean[0]))
    definite, solution = condensed[0](np.where(np.arange(200)[:, None] == lane, np.nan, x), *rest)
    assert not definite[lane]
    np.testing.assert_array_equal(np.delete(solution, lane, 0), np.delete(clean[1], lane, 0))


def test_each_lane_is_factored_once_and_threads_do_not_mix(condensed, monkeypatch):
    made, factor = [], _sparse_ldl._Factorization.__init__
    monkeypatch.setattr(
        _sparse_ldl._Factorization, "__init__", lambda *args: made.append(factor(*args))
    )
    cases = [condensed_cases(200, -2, high) for high in range(3)]
    alone = [np.asarray(condensed[0](*case)[1]) for case in cases]
    assert len(made) == 3 * 200
    with concurrent.futures.ThreadPoolExecutor(3) as threads:
        together = list(threads.map(lambda case: np.asarray(condensed[0](*case)[1]), cases))
    np.testing.assert_array_equal(together, alone)


def quadratic(x, hessian, jacobian):
    return x @ hessian @ x / 2, jacobian @ x


@pytest.fixture(scope="module")
def projected():
    """Solves with both algebras, for a Hessian and a Jacobian of eight rows given as arrays."""

    @jax.jit
    def run(hessian, jacobian, scale, free, a, b):
        def evaluate(x):
            return quadratic(x, hessian, jacobian)

        def with_algebra(sparse):
            algebra = choose_algebra(evaluate, N, 8, 0, float, sparse)
            local = algebra.linearize(evaluate, jnp.zeros(N), jnp.zeros(8))
            system = algebra.projected(local, scale, free, jnp.asarray(1e-10))
            return jnp.concatenate(system.solve(a, b)), system.convex, system.regular

        return with_algebra(True), with_algebra(False)

    return run


@pytest.mark.parametrize("inconsistency", [0, 1e-6])
@pytest.mark.parametrize("rank", [8, 5])
@pytest.mark.parametrize("curvatures", [[1] * N, [1, -1] * 6, [1, 1], []])
def test_projected_equals_the_svd_method(projected, curvatures, rank, inconsistency):
    rng = np.random.default_rng(3)
    for _ in range(20):
        basis = rng.normal(size=(N, len(curvatures)))
        unit = 10 ** rng.uniform(-4, 4) if curvatures else 1
        hessian = unit * (basis * curvatures) @ basis.T
        jacobian = rng.normal(size=(8, rank)) @ rng.normal(size=(rank, N))
        scale, free = rng.uniform(0.1, 1, 8) * (np.arange(8) != 2), np.arange(N) != 4
        dx, dy = rng.normal(size=N) * free, unit * rng.normal(size=8) * (scale != 0)
        a, b = hessian @ dx + dy @ jacobian, jacobian @ dx + inconsistency * rng.normal(size=8)
        (found, *flags), (expected, *truth) = projected(hessian, jacobian, scale, free, a, b)
        dx_error, dy_error = np.split(found - expected, [N])
        np.testing.assert_allclose([dx_error, dy_error @ jacobian / unit], 0, atol=1e-8)
        # What is left lies in the null space of Jᵀ, where it changes no residual.
        np.testing.assert_allclose(dy_error / unit, 0, atol=1e-4)
        assert flags == truth


@pytest.mark.parametrize("copies", [1, 2])
def test_projected_resolves_a_long_laplacian(copies):
    size = 10_000

    def evaluate(x):
        return x @ x / 2, jnp.tile(-jnp.diff(jnp.pad(x, 1), 2), copies)

    @jax.jit
    def step(b):
        algebra = choose_algebra(evaluate, size, b.size, 0, float, None)
        local = algebra.linearize(evaluate, jnp.zeros(size), 0 * b)
        system = algebra.projected(local, 0.5 + 0 * b, jnp.ones(size, bool), jnp.asarray(1e-4))
        return *system.solve(jnp.zeros(size), b), system.convex & system.regular

    load = np.full(size, 1 / (size + 1) ** 2)
    dx, dy, regular = step(np.tile(load, copies))
    grid = np.arange(1, size + 1) / (size + 1)
    np.testing.assert_allclose(dx, grid * (1 - grid) / 2, atol=1e-9)
    adjoint = scipy.linalg.solveh_banded(np.full((2, size), [[-1.0], [2.0]]), -dx)
    np.testing.assert_allclose(dy.reshape(copies, -1).sum(0), adjoint, rtol=1e-8)
    np.testing.assert_allclose(dy[:size], dy[-size:], rtol=1e-4)
    assert regular


def band(x):
    return jnp.sum(jnp.diff(x) ** 4), x[:10] ** 2


def crowd(x):
    return jnp.sum(x) ** 4, x[:10] ** 2


@pytest.mark.parametrize(
    "evaluate, n, sparse, expected",
    [
        (band, 50, None, DenseAlgebra),
        (band, 50, True, SparseAlgebra),
        (band, 1000, None, SparseAlgebra),
        (band, 10_000, False, DenseAlgebra),
        (crowd, 1000, None, DenseAlgebra),
    ],
)
def test_choice_follows_size_and_density(evaluate, n, sparse, expected):
    assert isinstance(choose_algebra(evaluate, n, 10, 0, float, sparse), expected)


def test_a_large_dense_problem_is_refused_before_it_fills_the_memory():
    with pytest.raises(ValueError, match="sparse=False"):
        choose_algebra(crowd, 20_000, 10, 0, float, None)


def test_without_the_extra_a_large_problem_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "feral", None)
    assert isinstance(choose_algebra(band, 1000, 10, 0, float, None), DenseAlgebra)
    for n, sparse in [(20_000, None), (50, True)]:
        with pytest.raises(ImportError, match=r"degenjax\[sparse\]"):
            choose_algebra(band, n, 10, 0, float, sparse)


def test_a_sparse_solve_runs_under_vmap_and_grad():
    """The nearest point with complementary halves and a sum that is stated twice."""
    problem = dj.Problem(
        lambda x, p: jnp.sum((x - p) ** 2) / 2,
        eq=lambda x, p: jnp.array([1.0, 2.0]) * (jnp.sum(x[6:]) - 1),
        complementarity=(lambda x, p: x[:3], lambda x, p: x[3:6]),
    )
    weights = np.arange(9.0)

    def loss(p):
        solution = dj.solve(problem, jnp.ones(9), p, sparse=True)
        return weights @ solution.x, solution

    targets = np.array([[1.0, -2, 3, -1, 2, -3, 0, 1, 2], [-1, 2, 1, 1, -1, -2, 5, 1, 0]])
    gradients, found = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(targets)
    assert found.success.all() and found.differentiable.all()
    for p, x, gradient in zip(targets, found.x, gradients, strict=True):
        np.testing.assert_allclose(
            x, [*np.maximum(p[:6], 0), *p[6:] - p[6:].mean() + 1 / 3], atol=1e-9
        )
        np.testing.assert_allclose(gradient, [*weights[:6] * (p[:6] > 0), -1, 0, 1], atol=1e-8)


def test_a_sparse_sweep_projects_each_target_onto_the_simplex():
    problem = dj.Problem(
        lambda x, p: jnp.sum((x - p) ** 2), eq=lambda x, p: jnp.sum(x) - 1, bounds=(0, None)
    )
    targets = np.array([[2.0, 0, -1], [1, 1, -3], [0, 0, 0]])
    found = dj.sweep(problem, np.ones((3, 3)), targets, params_axis=0, chunk_size=2, sparse=True)
    assert found.solutions.success.all()
    expected = [[1, 0, 0], [1 / 2, 1 / 2, 0], [1 / 3, 1 / 3, 1 / 3]]
    np.testing.assert_allclose(found.solutions.x, expected, atol=1e-9)
