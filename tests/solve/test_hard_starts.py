"""Starts and limits at which a derivative is huge, missing or zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import degenjax as dj


def test_a_diode_far_up_its_exponential():
    def current(v, xp=jnp):
        return 1e-12 * (xp.exp(v / 0.025) - 1) - (5 - v) / 1000

    found = dj.solve(dj.Problem(None, eq=current), 2.0)
    assert found.success and found.x == pytest.approx(brentq(current, 0, 1, (np,)), abs=1e-9)


def test_a_quartic_ball_from_starts_of_every_size():
    problem = dj.Problem(lambda x: x[0] + 2 * x[1], ineq=lambda x: jnp.sum(x**4) - 1)
    starts = np.random.default_rng(0).normal(size=(32, 2)) * np.logspace(0, 7, 32)[:, None]
    found, direction = dj.sweep(problem, starts).solutions, -np.cbrt([1, 2])
    assert found.success.all()
    assert np.abs(found.x - direction / np.linalg.norm(direction, 4)).max() < 1e-8


def test_big_m_rows():
    problem = dj.Problem(
        lambda x: (x[0] - 4) ** 2 + (x[1] - 6) ** 2 + 10 * x[2] + 20 * x[3],
        ineq=lambda x: (x[:2] - 1e9 * x[2:], x[0] + x[1] - 8),
        bounds=(0, [np.inf, np.inf, 1, 1]),
    )
    found = dj.solve(problem, np.zeros(4))
    assert found.success
    assert_allclose(found.x, [3, 5, 3e-9, 5e-9], rtol=1e-7)


def test_a_narrow_conflict_is_found_in_tens_of_steps():
    problem = dj.Problem(lambda x: x @ x, ineq=lambda x: [x.sum() - 1, 1.01 - x.sum()])
    found = dj.solve(problem, np.zeros(2))
    assert found.status == dj.Status.INFEASIBLE and found.steps < 50


def test_a_fixed_variable_needs_no_slope():
    problem = dj.Problem(
        lambda x, total: -jnp.sqrt(x) @ jnp.arange(1.0, 4),
        eq=lambda x, total: x.sum() - total,
        bounds=(0, [9, 9, 0]),
    )

    def solve(total):
        found = dj.solve(problem, [1.0, 1.0, 0.0], total)
        return found.x, found

    slopes, found = jax.jit(jax.jacfwd(solve, has_aux=True))(5.0)
    assert found.success
    assert_allclose(found.x, [1, 4, 0], atol=1e-8)
    assert not found.differentiable or np.allclose(slopes, [0.2, 0.8, 0])
    assert dj.certify(problem, found.x, 5.0).stationarity == dj.Stationarity.S


def test_a_start_on_the_edge_of_a_domain():
    problem = dj.Problem(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 4) ** 2, eq=lambda x: x[0] + x[1] ** 1.5 - 9
    )
    found = dj.solve(problem, np.zeros(2))
    assert found.success
    assert_allclose(found.x, [1, 4], atol=1e-8)


def test_a_start_at_a_saddle_with_no_curvature():
    problem = dj.Problem(lambda x: -x[0] * x[1] * x[2], ineq=lambda x: x @ x - 3)
    found = dj.solve(problem, np.zeros(3))
    assert found.success and found.objective == pytest.approx(-1)


def test_a_row_with_no_variable_and_a_large_limit():
    rows, limits = np.array([[1.0, 2], [0, 0], [3, 1]]), np.array([4, 5e4, 7])
    problem = dj.Problem(lambda x: -x.sum(), ineq=lambda x: rows @ x - limits, bounds=(0, None))
    found = dj.solve(problem, np.zeros(2))
    assert found.success and found.steps < 20
    assert_allclose(found.x, [2, 1])
