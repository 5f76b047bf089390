"""`minimize`, against SciPy on the same arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import degenjax as dj

NEWTON = dj.methods.NewtonLagrange()
TARGET = np.array([3.0, 3, -2, 2, -4, 5, 1, -3])
ROWS = np.eye(8)[[2, 3, 6]] + 0.1 * np.eye(8)[[0, 1, 7]]
# Every kind of constraint, with a lower limit, an upper limit and a bound of each side active.
CONSTRAINTS = [
    {"type": "ineq", "fun": lambda x, radius: radius - x[0] ** 2 - x[1] ** 2, "args": (2.0,)},
    {
        "type": "eq",
        "fun": lambda x: [x[0] - 2 * x[1]],
        "jac": lambda x: np.eye(8)[:1] - 2 * np.eye(8)[1],
    },
    LinearConstraint(scipy.sparse.csr_array(ROWS), [-1, -1, 0.5], [1, 1, 0.5]),
    LinearConstraint(np.ones(8), ub=100),
    NonlinearConstraint(lambda x: x[7] ** 2, -np.inf, 4),
]
PAIRS = [(None, None)] * 4 + [(-1, None), (0, 2)] + [(None, None)] * 2


def distance(x, target):
    return ((x - target) ** 2).sum()


def test_every_kind_of_constraint_gives_scipys_answer():
    arguments = {"args": (TARGET,), "constraints": CONSTRAINTS, "method": "SLSQP", "tol": 1e-10}
    truth = scipy.optimize.minimize(distance, np.zeros(8), bounds=PAIRS, **arguments)
    result = dj.minimize(distance, [0] * 8, bounds=PAIRS, **arguments)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert truth.success and result.success is True and result.status == 0
    assert result.maxcv < 1e-10 and result.nit > 0
    np.testing.assert_allclose(result.x, truth.x, atol=1e-5)
    np.testing.assert_allclose(result.fun, truth.fun, rtol=1e-8)
    np.testing.assert_allclose(result.jac, 2 * (result.x - TARGET))

    x, unit = result.x, np.eye(8)
    jacobians = [
        [-2 * x[0] * unit[0] - 2 * x[1] * unit[1]],
        [unit[0] - 2 * unit[1]],
        ROWS,
        np.ones((1, 8)),
        [2 * x[7] * unit[7]],
        unit,
    ]
    pull = sum(v @ np.array(jacobian) for v, jacobian in zip(result.v, jacobians, strict=True))
    np.testing.assert_allclose(result.jac + pull, 0, atol=1e-8)

    limits = Bounds(*np.nan_to_num(np.array(PAIRS, float), nan=np.array([-np.inf, np.inf])).T)
    np.testing.assert_array_equal(dj.minimize(distance, [0] * 8, bounds=limits, **arguments).x, x)
    cut_short = dj.minimize(distance, [0] * 8, bounds=PAIRS, options={"maxiter": 2.0}, **arguments)
    assert (cut_short.success, cut_short.status, cut_short.nit) == (False, dj.Status.MAX_STEPS, 2)
    assert "max_steps" in cut_short.message


def test_compiling_is_shared_by_equal_programs_and_only_by_them(monkeypatch):
    centre = np.array([1.0])

    def run():
        return dj.minimize(lambda x: (distance(x, centre), None), 0, jac=True, method=NEWTON).x

    np.testing.assert_allclose(run(), [1])
    with monkeypatch.context() as patch:
        patch.delattr("degenjax._driver.run")  # which tracing a solve would need
        np.testing.assert_allclose(run(), [1])
    centre = centre + 1e-7
    np.testing.assert_allclose(run(), centre, rtol=1e-12)


def test_a_callback_sees_each_iterate_and_can_stop_the_run():
    def run(callback):
        return dj.minimize(jnp.cosh, 2.0, method=NEWTON, callback=callback)

    seen = []
    result = run(seen.append)
    assert len(seen) == result.nit > 2
    np.testing.assert_allclose(seen[0], 2 - np.tanh(2))
    np.testing.assert_array_equal(seen[-1], result.x)

    def stop(intermediate_result):
        if intermediate_result.fun < np.cosh(seen[0][0]) - 1e-9:
            raise StopIteration

    stopped = run(stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 2)
    np.testing.assert_array_equal(stopped.x, seen[1])


def test_what_is_ignored_is_warned_of():
    kept = LinearConstraint([[1.0]], 1, 1, keep_feasible=True)
    with pytest.warns(OptimizeWarning) as caught:
        result = dj.minimize(jnp.cosh, 2.0, method=NEWTON, constraints=kept, options={"eps": 1})
    assert ["keep_feasible" in str(caught[0].message), "eps" in str(caught[1].message)] == [1, 1]
    np.testing.assert_allclose(result.x, [1])


@pytest.mark.parametrize(
    "arguments, error, message",
    [
        ({"fun": lambda x: np.exp(x[0])}, TypeError, r"`fun`.*jax\.numpy"),
        ({"fun": scipy.optimize.rosen}, TypeError, r"`fun`.*jax\.numpy"),
        ({"fun": 3}, TypeError, "`fun` must be a function"),
        ({"fun": lambda x: None}, TypeError, "`fun`.*None"),
        ({"fun": lambda x: x}, ValueError, "must return a scalar"),
        ({"args": 1.0}, TypeError, "`fun` failed"),
        ({"x0": np.eye(2)}, ValueError, "`x0` must have only one dimension"),
        ({"method": "simplex-ish"}, ValueError, "`method`"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "`bounds`"),
        ({"bounds": (0, 1)}, ValueError, "`bounds`"),
        ({"bounds": [(1, 0)] * 2}, ValueError, "`bounds`"),
        ({"constraints": {"type": "le", "fun": jnp.sum}}, ValueError, r'constraints\[0\].*"type"'),
        ({"constraints": jnp.sum}, TypeError, "must be a dict"),
        ({"constraints": {"type": "eq", "fun": np.exp}}, TypeError, r"constraints.*jax\.numpy"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x > 0}}, TypeError, "comparison"),
        ({"constraints": LinearConstraint(np.eye(3))}, ValueError, "3 columns"),
        ({"constraints": NonlinearConstraint(jnp.sin, [0] * 3, 1)}, ValueError, "do not fit"),
        ({"constraints": NonlinearConstraint(jnp.sin, 1, 0)}, ValueError, "leave no value"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        dj.minimize(**{"fun": lambda x: x @ x, "x0": [1.0, 2.0], **arguments})


def test_under_a_transformation_it_points_to_solve():
    with pytest.raises(TypeError, match="`solve`"):
        jax.jit(lambda x0: dj.minimize(jnp.sum, x0).x)(jnp.ones(2))
