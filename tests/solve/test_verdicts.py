"""A verdict belongs to the point, whatever the start was."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax._engine._optimality import assess
from degenjax.methods import StandardForm


def passes(problem, x, **multipliers):
    form = StandardForm.of(problem, x)
    return bool(jax.jit(assess)(form, form.iterate(x, multipliers)).residual <= form.tol)


STEEP = dj.Problem(lambda x: jnp.cosh(x[0] - 1) + (x[1] - 2) ** 2)
RAY = dj.Problem(lambda x: 10 * (x[0] - 2 * x[1]) ** 2 - x[1])


@pytest.mark.parametrize(
    ("problem", "right", "wrong"),
    [
        (STEEP, [1, 2], [21.1, 2]),
        (dj.Problem(lambda x: 1e-12 * (x[0] - 1) ** 2), [1], [1.3]),
        (dj.Problem(lambda x: 1e-10 * x[0] ** 2 - x[0]), [5e9], [4.999e9]),
        (dj.Problem(None, eq=lambda x: 1e-10 * (x - 2)), [2], [2.001]),
        (dj.Problem(None, eq=lambda x: x**2), [1e-9], [2e-4]),
        (dj.Problem(None, ineq=lambda x: [1 - x[0], x[0] - 1e15]), [1], [0.999]),
        (dj.Problem(None, eq=lambda x: x[0] * x[1] - 1e-14), [1e-7, 1e-7], [1.01e-7, 1e-7]),
        (
            dj.Problem(lambda x: 1e-6 * ((1e7 * x[0] - 1) ** 2 + (x[1] / 100 - 3) ** 2)),
            [1e-7, 300],
            [1e-7, 330],
        ),
        (dj.Problem(lambda x: 1e-3 * ((x[0] - 3) ** 2 + (x[1] / 1e7 - 4) ** 2)), [3, 4e7], [3, 0]),
    ],
    ids=[
        "steep",
        "small objective",
        "far minimizer",
        "small row",
        "flat row",
        "idle limit",
        "tiny row",
        "mixed units",
        "large variable at zero",
    ],
)
def test_the_test_tells_a_solution_from_a_point_beside_it(problem, right, wrong):
    assert passes(problem, np.array(right, float))
    assert not passes(problem, np.array(wrong, float))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_point_on_a_ray_passes(dtype):
    points = np.outer(10.0 ** np.arange(17), [2, 1]).astype(dtype)
    form = StandardForm.of(RAY, points[0])
    residuals = jax.jit(jax.vmap(lambda x: assess(form, form.iterate(x)).residual))(points)
    assert residuals.min() > form.tol


def test_huge_multipliers_that_cancel_excuse_nothing():
    problem = dj.Problem(lambda x: x @ x, eq=lambda x: [x.sum() - 1] * 2)
    assert passes(problem, np.array([0.5, 0.5]), eq=[100, -101])
    assert not passes(problem, np.array([0.6, 0.4]), eq=[1e15, -1e15 - 1])


def test_a_small_variable_is_not_on_its_bound_for_being_small():
    problem = dj.Problem(lambda x: (1e9 * x - 3) ** 2, bounds=(0, None))
    assert passes(problem, 3e-9) and not passes(problem, 5e-9, lower=4e9)


def test_a_steep_start():
    solution = dj.solve(STEEP, [50.0, 0.0])
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 2], atol=1e-8)


def test_a_linear_program_that_writes_no_limit_as_1e20():
    def rows(x):
        return [4 - x[0] - 2 * x[1], x[0] + 2 * x[1] - 1e20]

    problem = dj.Problem(lambda x: 2 * x[0] + 3 * x[1], ineq=rows, bounds=(0, 1e20))
    solution = dj.solve(problem, [1.0, 1.0])
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 2], atol=1e-8)


def test_a_fit_that_overflows_is_right_or_fails():
    t = np.arange(0.0, 61, 5)
    data = 3 * np.exp(0.05 * t) + 1
    problem = dj.Problem(lambda x: jnp.sum((x[0] * jnp.exp(x[1] * t) + x[2] - data) ** 2))
    solution = dj.solve(problem, np.ones(3))
    assert not solution.success or np.allclose(solution.x, [3, 0.05, 1])


def test_a_quadratic_with_no_minimum():
    assert dj.solve(RAY, np.zeros(2)).status == dj.Status.UNBOUNDED


def test_a_far_minimizer_is_no_ray():
    solution = dj.solve(dj.Problem(lambda x: 1e-10 * x**2 - x), 0.0)
    assert solution.success and solution.x == pytest.approx(5e9)


def test_a_concave_cost_ends_at_a_corner_and_not_at_its_maximizer():
    problem = dj.Problem(
        lambda x: 3 * x[0] ** 0.6 + 4 * x[1] ** 0.6, eq=lambda x: x.sum() - 10, bounds=(0, None)
    )
    solution = dj.solve(problem, [9.0, 1.0])
    np.testing.assert_allclose(np.sort(solution.x), [0, 10], atol=1e-6)


def test_a_slight_ray_beside_large_forces_does_not_pass_in_float32():
    """Along (1, 1) it falls by a third of a percent of the force on the row."""
    problem = dj.Problem(
        lambda x: (x[0] - x[1]) ** 2 / 2 - 0.1 * x.sum(), eq=lambda x: x[0] - x[1] - 30
    )
    assert not passes(problem, np.float32([2e5 + 30, 2e5]), eq=np.float32([-30]))
