"""A solve sees the present data, compiles once for all numbers, and takes any JAX function."""

import dataclasses
import gc
import subprocess
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import degenjax as dj
from degenjax._model import _compiling
from degenjax.methods import StandardForm


@dataclasses.dataclass
class Target:
    point: np.ndarray
    weight: float = 1.0

    def __call__(self, x):
        return self.weight * jnp.sum((x - self.point) ** 2)


def test_a_new_problem_sees_what_its_functions_close_over(compilations):
    def cost(x):
        return 1.0 * jnp.sum((x - target) ** 2)

    target = np.array([1.0, 2.0])
    np.testing.assert_allclose(dj.solve(dj.Problem(cost), np.zeros(2)).x, [1, 2])
    compilations.clear()
    target = np.array([7.0, 8.0])
    np.testing.assert_allclose(dj.solve(dj.Problem(cost), np.zeros(2)).x, [7, 8])
    target[0] = 0
    np.testing.assert_allclose(dj.solve(dj.Problem(cost), np.zeros(2)).x, [0, 8], atol=1e-12)
    model = Target(target, 3.0)
    for model.point in np.array([[3.0, 4.0], [5.0, 6.0]]):
        np.testing.assert_allclose(dj.solve(dj.Problem(model), np.zeros(2)).x, model.point)
    assert not compilations


def test_sweeps_certificates_and_directions_see_it_too():
    model = Target(np.zeros(2))

    def cost(x, p):
        return model(x - p * model.point)

    for model.point in np.array([[1.0, 2.0], [7.0, 8.0]]):
        best = dj.sweep(dj.Problem(cost), np.zeros((2, 2)), 1.0, chunk_size=2).best
        np.testing.assert_allclose(best.x, 2 * model.point)
        assert dj.certify(dj.Problem(cost), 2 * model.point, 1.0).b_stationary
        slope = dj.directional_derivative(dj.Problem(cost), best, 1.0, 1.0)
        np.testing.assert_allclose(slope, model.point, rtol=1e-6)


def test_problems_that_differ_in_numbers_compile_once(compilations):
    for i in range(30):
        problem = dj.Problem(lambda x: jnp.sum((x - i) ** 2), ineq=lambda x: x @ x - 1)  # noqa: B023
        np.testing.assert_allclose(dj.solve(problem, np.ones(2)).x, min(i, 0.5**0.5), atol=1e-8)
    assert len(compilations) == 1


def traced(function):
    return StandardForm.of(dj.Problem(function), np.zeros(3)).traced


def with_rule(slope):
    function = jax.custom_jvp(lambda x: x @ x)
    function.defjvp(lambda x, dx: (function(*x), slope * x[0] @ dx[0]))
    return function


@pytest.mark.parametrize(
    ("make", "shared"),
    [
        (lambda k: lambda x: jax.nn.relu(x - k).sum() + jnp.array([k, 1, 2]) @ x, True),
        (lambda k: lambda x: x[np.array([k, 0])].sum(), False),
        (lambda k: lambda x: jnp.sum(x ** float(k)), False),
        (lambda k: lambda x: jax.lax.scan(lambda c, a: (c + k * a, a), 0.0, x)[0], False),
        (lambda k: lambda x: x @ np.eye(3, k=k) @ x, False),
        (with_rule, False),
    ],
    ids=["numbers", "indices", "exponent", "inside a loop", "pattern", "custom rule"],
)
def test_only_equal_programs_are_shared(make, shared):
    first, again, other = (traced(make(k)) for k in (1, 1, 2))
    assert first is again and (first is other) == shared


def test_a_reduction_is_known_by_what_it_computes():
    def reducing(combine):
        return dj.Problem(lambda x: jax.lax.reduce(x, 0.0, lambda a, b: combine(a, b), [0]))

    first, again, other = (
        StandardForm.of(reducing(combine), np.ones(3)).traced
        for combine in (jax.lax.add, jax.lax.add, jax.lax.max)
    )
    assert first is again and first is not other


def test_what_is_kept_is_bounded():
    def value(form, x):
        return form.evaluate(x)[0]

    kept = []
    for n in range(1, _compiling.PROGRAMS_KEPT + 9):
        form = StandardForm.of(dj.Problem(lambda x: x @ x), np.ones(n))
        assert form._jit(value)(form, np.ones(n)) == n
        kept += map(weakref.ref, (form._jit(value), form._structure))
    gc.collect()
    assert sum(ref() is not None for ref in kept) == 2 * _compiling.PROGRAMS_KEPT


def test_a_function_with_only_reverse_mode():
    def misfit(k, target):
        return (odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k)[1] - target) ** 2

    def rate(target):
        return dj.solve(dj.Problem(misfit), 0.2, target, tol=1e-6).x

    np.testing.assert_allclose(rate(np.exp(-0.7)), 0.7, atol=1e-5)


def test_functions_with_one_mode_each_have_derivatives():
    def root(a):
        return jax.lax.while_loop(
            lambda x: abs(x * x - a) > 1e-14, lambda x: (x + a / x) / 2, a + 1
        )

    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (cube(x), x), lambda x, w: (3 * x**2 * w,))
    problem = dj.Problem(
        lambda x, p: (root(x[0]) - p) ** 2, eq=lambda x, p: cube(x[1]) - x[0], bounds=(0.1, None)
    )
    value, slope = jax.value_and_grad(lambda p: dj.solve(problem, np.ones(2), p).x[1])(2.0)
    np.testing.assert_allclose([value, slope], [2 ** (2 / 3), 2 ** (2 / 3) / 3], rtol=1e-8)


def test_leaves_that_are_not_arrays():
    problem = dj.Problem(lambda x, p: (p["activation"](p["weight"] * x) - 0.5) ** 2)
    params = {"activation": jnp.tanh, "weight": 2.0, "name": "layer"}
    np.testing.assert_allclose(dj.solve(problem, 0.0, params).x, np.arctanh(0.5) / 2)
    params |= {"activation": jnp.sin, "weight": np.array([1.0, 2.0])}
    found = dj.sweep(problem, np.zeros(2), params, params_axis=0, chunk_size=2)
    np.testing.assert_allclose(found.solutions.x, np.arcsin(0.5) / params["weight"])


def test_no_derivative_at_the_start():
    problem = dj.Problem(
        lambda f: jnp.sum((f - np.array([3, 4, 2])) ** 2),
        ineq=lambda f: jnp.linalg.norm(f[:2]) - f[2] / 2,
    )
    found = dj.solve(problem, [0.0, 0.0, 1.0])
    assert found.success
    np.testing.assert_allclose(found.x, [1.08, 1.44, 3.6])


BOWL = dj.Problem(lambda x, p: (x - p**2) ** 2)


def test_eager_forward_derivatives_with_no_constraints():
    def solution(p):
        return dj.solve(BOWL, 0.0, p).x

    assert jax.jvp(solution, (3.0,), (1.0,))[1] == pytest.approx(6)
    assert jax.jacfwd(solution)(3.0) == pytest.approx(6)
    assert jax.hessian(solution)(3.0) == pytest.approx(2)


def test_tangents_of_a_very_large_batch():
    problem = dj.Problem(lambda x, p: jnp.sum((x - p) ** 2), eq=lambda x, p: x.sum() - 1)
    solve = jax.vmap(lambda p: dj.solve(problem, np.zeros(2), p).x)
    p, direction = np.random.default_rng(0).normal(size=(2, 20_000, 2))
    _, tangents = jax.jit(lambda p, v: jax.jvp(solve, (p,), (v,)))(p, direction)
    np.testing.assert_allclose(tangents, direction - direction.mean(1, keepdims=True), atol=1e-9)


IN_A_THREAD = """
import threading, jax, numpy as np, degenjax as dj
jax.config.update("jax_enable_x64", True)
problem = dj.Problem(lambda x: ((x - 1) ** 2).sum(), eq=lambda x: x[1:] - x[:-1])
dj.solve(problem, np.zeros(400), sparse=True)
def late():
    threading.main_thread().join()
    print(dj.solve(problem, np.zeros(400), sparse=True).success)
threading.Thread(target=late).start()
"""


def test_a_sparse_solve_in_a_thread_that_outlives_the_main_one():
    done = subprocess.run([sys.executable, "-c", IN_A_THREAD], capture_output=True, timeout=300)
    assert done.stdout.split() == [b"True"], done.stderr


FIRST_USE_INSIDE_JIT = """
import degenjax as dj, jax, numpy as np
problem, traces = dj.Problem(lambda x, p: (x - p) @ (x - p), lambda x, p: x.sum()), []
solve = jax.jit(lambda p: traces.append(p) or dj.solve(problem, np.ones(2), p).x)
for _ in range(2):
    solve.lower(np.ones(2))
print(len(traces))
"""


def test_the_imports_of_a_first_solve_do_not_make_the_callers_jit_trace_again():
    done = subprocess.run(
        [sys.executable, "-c", FIRST_USE_INSIDE_JIT], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.split() == ["1"], done.stderr
