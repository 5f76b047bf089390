"""Ways in which a pattern, a constant part or a reused program once differed from the function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax.methods import StandardForm

N = 12
X = np.random.default_rng(0).uniform(0.5, 1.5, N)


def form_of(problem):
    return StandardForm.of(problem, X).replace(sparse=True)


def assert_jacobian(problem, expected):
    """At X, with what is constant taken from another point."""

    @jax.jit
    def jacobians(form, x):
        y = jnp.ones(form.m)
        local = form._derivatives(x, y, form._constant_derivatives(-2 * x))
        return local.jacobian.dense(), form.replace(sparse=False).linearize(x, y).jacobian

    for found in jacobians(form_of(problem), X):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_matrix_edited_in_place():
    a = np.eye(N)
    problem = dj.Problem(lambda x: jnp.sum((x - 2) ** 2), lambda x: (a @ x - 1)[:3])
    for a[0, 5] in (0, 0.2):
        found = dj.solve(problem, np.zeros(N))
        nearest = 2 + np.linalg.pinv(a[:3]) @ (1 - 2 * a[:3].sum(1))
        assert found.success
        np.testing.assert_allclose(found.x, nearest, atol=1e-8)


def with_rule(a):
    product = jax.custom_jvp(lambda x: a @ x)
    product.defjvp(lambda x, dx: (product(*x), a @ dx[0]))
    return product


@pytest.mark.parametrize(
    ("dtype", "make"),
    [
        (float, lambda a: lambda x: a @ x),
        (int, lambda a: lambda x: x[a[:, 5]] + jnp.flip(a) @ x),
        (float, lambda a: jax.jit(lambda x: a @ x)),
        (float, with_rule),
    ],
    ids=["numbers", "indices", "inside jit", "custom rule"],
)
def test_an_edit_reaches_all_of_its_own_problem_and_none_of_a_twin(dtype, make):
    a, b = np.eye(N, dtype=dtype), np.eye(N, dtype=dtype)
    problem, before = dj.Problem(None, make(a)), jax.jacfwd(make(b))(X)
    assert_jacobian(problem, before)
    twin = dj.Problem(None, make(b))
    assert form_of(twin).traced is form_of(problem).traced
    a[0, 5], a[3, 3] = 2, 4
    assert_jacobian(twin, before)
    assert_jacobian(problem, jax.jacfwd(make(a.copy()))(X))


def test_the_limits_of_a_box_edited_in_place():
    lower = np.zeros(N)
    problem = dj.Problem(None, complementarity=dj.Box(lambda x: x, lambda x: x, lower))
    for lower[0] in (0, 3):
        np.testing.assert_allclose(form_of(problem).evaluate(X)[1][:N], lower - X)


def test_an_integer_matrix():
    d = np.diff(np.eye(N, dtype=int), axis=0)
    w = 3 * np.eye(N - 1) + np.eye(N - 1, k=1) + np.eye(N - 1, k=-1)
    differences = jnp.asarray(d)
    problem = dj.Problem(None, lambda x, b: differences.T @ w @ differences @ x + x - b)

    def solution(b):
        found = dj.solve(problem, np.zeros(N), b)
        return found.x, found

    slopes, found = jax.jacfwd(solution, has_aux=True)(X)
    inverse = np.linalg.inv(d.T @ w @ d + np.eye(N))
    assert found.success and found.differentiable
    np.testing.assert_allclose(found.x, inverse @ X, atol=1e-9)
    np.testing.assert_allclose(slopes, inverse, atol=1e-8)


TENTHS = np.arange(N, dtype=np.float32) / 10
COUNTS = np.arange(120, 120 + N).astype(np.int8)
MASKS = {
    "rounding": lambda: jnp.asarray(TENTHS) == 0.1,
    "wrapping": lambda: jnp.asarray(COUNTS) + 3 < 0,
    "saturating": lambda: (jnp.asarray(TENTHS) * 300).astype(np.int8) == 127,
}


@pytest.mark.parametrize("name", MASKS)
def test_constants_are_computed_as_xla_computes_them(name):
    rows = jax.jit(lambda x: jnp.where(MASKS[name](), x, x[::-1]))
    assert_jacobian(dj.Problem(None, rows), jax.jacfwd(rows)(X))


def test_a_rule_that_computes_its_own_value():
    rounded = jax.custom_jvp(lambda x: jnp.round(x))
    rounded.defjvp(lambda x, dx: (jnp.round(*x), jnp.cos(*x) * dx[0]))
    assert_jacobian(dj.Problem(None, rounded), np.diag(np.cos(X)))


def test_rules_that_differ_in_which_factor_is_the_tangent():
    def problem(rule):
        product = jax.custom_jvp(lambda a, b: a * b)
        product.defjvp(lambda x, dx: (product(*x), rule(*x, *dx)))
        return dj.Problem(None, lambda x: product(x[:1], x[1:2]))

    first, second = problem(lambda a, b, da, db: da * b), problem(lambda a, b, da, db: a * db)
    assert_jacobian(first, X[1] * np.eye(1, N))
    assert_jacobian(second, X[0] * np.eye(1, N, 1))


def test_values_that_pass_through_a_mutable_array():
    def rows(x):
        cell = jax.new_ref(jnp.zeros(N))
        cell[...] = x[::-1]
        return cell[...] ** 2

    structure = form_of(dj.Problem(None, rows))._structure
    assert structure.jacobian.size == N * N and not any(structure.constant)
