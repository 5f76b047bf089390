"""A limit of 1e19 or more gives what no limit gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import degenjax as dj
from degenjax.methods import StandardForm

HUGE = [1e19, 1e20, 1e30, float(np.finfo(np.float32).max), float(np.finfo(float).max)]
X = np.array([1.0, 2.0])
# Its solution is (0, 2), and the parameter is the limit that stands for none.
LP = dj.Problem(
    lambda x, limit: 2 * x[0] + 3 * x[1],
    ineq=lambda x, limit: [4 - x[0] - 2 * x[1], x[0] + 2 * x[1] - limit],
    bounds=(0, lambda limit: limit),
)


@pytest.mark.filterwarnings("ignore:degenjax is solving in float32")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_takes_the_steps_that_it_takes_with_no_limit(dtype):
    limits = jnp.array([np.inf, *HUGE]).astype(dtype)
    found = jax.vmap(lambda limit: dj.solve(LP, np.ones(2, dtype), limit))(limits)
    assert found.success.all() and (found.steps == found.steps[0]).all()
    np.testing.assert_allclose(found.x, [[0, 2]] * len(limits), atol=1e-3)
    np.testing.assert_array_equal(found.x, [found.x[0]] * len(limits))


def test_minimize():
    for limit in HUGE:
        found = dj.minimize(
            lambda x: 2 * x[0] + 3 * x[1],
            [1.0, 1.0],
            bounds=[(0, limit)] * 2,
            constraints=LinearConstraint([[1, 2]], 4, limit),
        )
        assert found.success
        np.testing.assert_allclose(found.x, [0, 2], atol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("limit", HUGE)
def test_bounds(limit, dtype):
    def sides(bounds, params=None):
        form = StandardForm.of(dj.Problem(None, bounds=bounds), X.astype(dtype), params)
        return form.lower, form.upper

    traced = jax.jit(lambda p: sides(([-limit, 0], lambda p: p), p))(np.array([5, limit]))
    for found in (sides(([-limit, 0], [5, limit])), traced):
        np.testing.assert_array_equal(found, [[-np.inf, 0], [5, np.inf]])
    bounds = StandardForm.of(dj.Problem(None, bounds=(-limit, limit)), X.astype(dtype)).bounds
    assert bounds.lower is None and bounds.upper is None


def test_a_range_of_huge_numbers_stays():
    lower, upper = [1e20, -3e20], [1e20, -2e20]
    form = StandardForm.of(dj.Problem(None, bounds=(lower, upper)), X)
    np.testing.assert_array_equal([form.lower, form.upper], [lower, upper])


@pytest.mark.parametrize("limit", HUGE)
def test_a_box(limit):
    def traced(limit):
        box = dj.Box(lambda x: x, lambda x: x - 1, [0, -limit], limit)
        return StandardForm.of(dj.Problem(None, complementarity=box), X).traced

    assert traced(limit) is traced(np.inf)


def rows_and_jacobian(problem, start=X, x=X):
    form = StandardForm.of(problem, x)
    local = form._derivatives(x, np.zeros(form.m), form._constant_derivatives(start))
    return local.rows, local.jacobian.dense()


ROWS = {
    "sum": lambda x, limit: x[0] + 2 * x[1] - limit,
    "lower limit": lambda x, limit: -limit - x[0],
    "matrix": lambda x, limit: np.eye(2) @ x - np.array([limit, 3]),
    "factor": lambda x, limit: -(limit - x) / 1e6,
    "nonlinear": lambda x, limit: jnp.linalg.norm(x) - limit,
    "assembled": lambda x, limit: x.at[1].set(jax.jit(jnp.subtract)(x[0], limit))[::-1],
    "chosen": lambda x, limit: jnp.where(np.array([True, False]), x - limit, x),
}


@pytest.mark.parametrize("name", ROWS)
def test_a_row(name):
    def stated(limit):
        return rows_and_jacobian(dj.Problem(None, ineq=lambda x: ROWS[name](x, limit)))

    for limit in HUGE:
        jax.tree.map(np.testing.assert_array_equal, stated(limit), stated(np.inf))


def test_rows_that_are_huge_for_other_reasons_keep_their_slopes():
    problem = dj.Problem(None, ineq=lambda x: [x[0] - 3, 1e25 * (x[1] - 5)])
    rows, jacobian = rows_and_jacobian(problem, start=np.full(2, -1e30))
    np.testing.assert_allclose(rows, [-2, -3e25])
    np.testing.assert_allclose(jacobian, np.diag([1, 1e25]))


def test_a_point_beyond_a_huge_limit_is_not_feasible():
    form = StandardForm.of(dj.Problem(None, ineq=lambda x: x - 1e20), X)
    np.testing.assert_allclose(form.evaluate(np.array([0, 3e20]))[1], [-1, 2e20])


NL = """g3 1 1 0
 2 1 1 1 0
 0 0
 0 0
 0 0 0
 0 0 0 1
 0 0 0 0 0
 2 2
 0 0
 0 0 0 0 0
C0
n0
O0 0
n0
r
0 4 {limit!r}
b
0 0 {limit!r}
0 -{limit!r} 7
k1
1
J0 2
0 1
1 2
G0 2
0 2
1 3
"""


@pytest.mark.parametrize("limit", HUGE)
def test_a_file(limit, tmp_path):
    (tmp_path / "lp.nl").write_text(NL.format(limit=limit))
    problem = dj.read_nl(tmp_path / "lp.nl").problem
    form, (rows, jacobian) = StandardForm.of(problem, X), rows_and_jacobian(problem)
    np.testing.assert_array_equal([form.lower, form.upper], [[0, -np.inf], [np.inf, 7]])
    np.testing.assert_array_equal(jacobian[0], [-1, -2])
    assert (rows == -1).all() and not jacobian[1:].any()
