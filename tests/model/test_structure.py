"""Patterns and coloured derivatives, against dense derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import primitives
from jax.scipy.signal import convolve2d

import degenjax as dj
from degenjax._algebra._dense import DenseSystem
from degenjax._algebra._sparse import SparseSystem
from degenjax.methods import StandardForm

N = 12
BAND = np.eye(N) + np.eye(N, k=1)
ORDER = np.random.default_rng(0).permutation(N)


def form_of(objective, eq, n=N, sparse=None):
    return StandardForm.of(dj.Problem(objective, eq), np.zeros(n)).replace(sparse=sparse)


def assert_dense_derivatives(form, seed=1):
    @jax.jit
    def both(x, y):
        local, truth = form._derivatives(x, y), form.replace(sparse=False).linearize(x, y)
        found = local.jacobian.dense(), local.hessian.dense(), local.gradient
        found += local.jacobian @ x, y @ abs(local.jacobian), local.jacobian.row_norms(1 + 0 * x)
        expected = truth.jacobian, truth.hessian, truth.gradient
        expected += truth.jacobian @ x, y @ abs(truth.jacobian), abs(truth.jacobian).max(1)
        return found, expected

    random = np.random.default_rng(seed)
    for _ in range(8):
        for pair in zip(*both(random.normal(size=form.n), random.normal(size=form.m)), strict=True):
            np.testing.assert_allclose(*pair, rtol=1e-10, atol=1e-10)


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


def called(x):
    """Calls a program as JAX's own transformations do."""
    call, body = primitives.closed_call_p, jax.make_jaxpr(jnp.sin)(x)
    return call.bind(x, **call.get_bind_params({"call_jaxpr": body}))[0]


# Each function, with the most entries that its Jacobian may be found to have.
STRUCTURES = {
    "constant matrix": (lambda x: jnp.sin(BAND @ x) + x @ BAND.T, 2 * N),
    "scaled matrix": (lambda x: jnp.sin((0.5 * jnp.asarray(BAND)).T @ x), 2 * N),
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
    "convolution of an image": (
        lambda x: convolve2d(x.reshape(3, 4), BAND[:2, :2], "same") ** 2,
        3 * N,
    ),
    "cond": (lambda x: jax.lax.cond(x[0] > 0, jnp.sin, lambda x: x[::-1] ** 2, x), 2 * N),
    "scan": (scanned, 2 * N),
    "loop with a counter": (
        lambda x: jax.lax.fori_loop(1, N, lambda i, out: out.at[i].set(x[i] * x[i - 1]), 0 * x),
        2 * N,
    ),
    "checkpoint in a scan": (
        lambda x: jax.lax.scan(jax.checkpoint(lambda c, v: (v, jnp.sin(c * v))), x[0], x)[1],
        2 * N,
    ),
    "plain call": (called, N),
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
    form = form_of(lambda x: x[0], lambda x: function(x).ravel())
    assert_dense_derivatives(form)
    assert form._structure.jacobian.size <= most


def test_full_rows_and_columns_need_few_colours():
    form = form_of(lambda x: x[0] * jnp.sum(x**2), lambda x: jnp.append(x[0] * x, x @ x), 500)
    found = form._structure
    assert (found._forward.count, found._reverse.count, found._symmetric.count) == (2, 1, 2)
    assert_dense_derivatives(form)


def test_a_design_variable_per_column_of_a_grid_needs_few_colours():
    side = 12

    def objective(x):
        design, grid = x[: side + 1], x[side + 1 :].reshape(side, side)
        return jnp.sum(jnp.sin(grid * design[1:] / (3 + design[:-1] ** 2)))

    form = form_of(objective, lambda x: x[:1], side**2 + side + 1)
    assert_dense_derivatives(form)
    assert form._structure._symmetric.count <= 5


@pytest.mark.parametrize(
    ("objective", "eq", "constant"),
    [
        (lambda x: x @ BAND @ x + jnp.sum((x - 1) ** 2), lambda x: BAND @ x - 1, [True, True]),
        (lambda x: jnp.sum(jnp.exp(x)), lambda x: x.sum(), [True, False]),
        (lambda x: x @ x, lambda x: x @ x, [False, False]),
        (lambda x: x @ x, lambda x: jnp.abs(x[0]), [False, True]),
    ],
)
def test_constant_derivatives_are_told_from_others(objective, eq, constant):
    assert form_of(objective, eq)._structure.constant == constant


def band(x):
    return jnp.sum(jnp.diff(x) ** 4)


def crowd(x):
    return jnp.sum(x) ** 4


@pytest.mark.parametrize(
    ("objective", "n", "sparse", "expected"),
    [
        (band, 50, None, SparseSystem),
        (band, 50, False, DenseSystem),
        (band, 10_000, None, SparseSystem),
        (crowd, 60, True, SparseSystem),
        (crowd, 1000, None, DenseSystem),
    ],
)
def test_choice_follows_the_work(objective, n, sparse, expected):
    form = form_of(objective, lambda x: x[:10] ** 2, n, sparse)
    assert isinstance(form._structure.system, expected)


def test_a_large_dense_problem_is_refused_before_it_fills_the_memory():
    with pytest.raises(ValueError, match="sparse=False"):
        dj.solve(dj.Problem(crowd), np.ones(20_000))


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
