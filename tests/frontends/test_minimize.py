"""`minimize`, against SciPy on the same arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import degenjax as dj
from degenjax._frontends._minimize import _gradient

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

    # One constraint mixes equations and inequalities, which changes the order.
    np.testing.assert_allclose(result.multipliers, truth.multipliers, atol=1e-4)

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


def test_a_loop_sees_the_present_data_and_compiles_once():
    class Fit:
        def cost(self, x, shift):
            return distance(x, self.centre + shift + offset), None

    def count(event, *_, **__):
        compilations.extend([event] * event.endswith("backend_compile_duration"))

    fit, compilations = Fit(), []
    jax.monitoring.register_event_duration_secs_listener(count)
    try:
        for i in range(4):
            compilations.clear()
            fit.centre, offset = np.array([i + 2.0, -3.0]), 1e-7 * (i + 1)
            floor = {"type": "ineq", "fun": lambda x, least: x[1] - least, "args": (i + 0.5,)}
            result = dj.minimize(fit.cost, [0, 9], args=0.25 * (i + 1), jac=True, constraints=floor)
            np.testing.assert_allclose(result.x, [2.25 + 1.25 * i + offset, i + 0.5], atol=1e-8)
            assert bool(compilations) == (i == 0)
    finally:
        jax.monitoring.unregister_event_duration_listener(count)


def test_the_gradient_of_a_loop_that_has_no_reverse_mode():
    def cube(x):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * x[0]), (0, 1.0))[
            1
        ]

    np.testing.assert_allclose(_gradient(cube, np.array([2.0])), [12])


def test_a_tolerance_of_zero_goes_as_far_as_floats_allow():
    # Newton's method is only linear here, so each tolerance ends at another point.
    def quartic(tol):
        return dj.minimize(lambda x: x[0] ** 4 + x[1] ** 2, [1.0, 1.0], method=NEWTON, tol=tol)

    usual, exact = quartic(None), quartic(0)
    assert exact.success and abs(exact.jac).max() < min(1e-14, 1e-3 * abs(usual.jac).max())
    assert usual.nfev == usual.njev == usual.nit + 1 < exact.nfev
    with pytest.raises(ValueError, match="`tol`"):
        quartic(-1)


@pytest.mark.parametrize(("name", "method"), [("gtol", "BFGS"), ("ftol", "SLSQP")])
def test_scipys_tolerances_replace_tol(name, method):
    def quartic(minimize, method, tol):
        cost = lambda x: x[0] ** 4 + x[1] ** 2  # noqa: E731
        return minimize(cost, [1.0, 1.0], method=method, tol=1e-6, options={name: tol})

    for minimize, own in ((scipy.optimize.minimize, method), (dj.minimize, NEWTON)):
        loose, tight = (quartic(minimize, own, tol) for tol in (1e-2, 1e-11))
        assert loose.nit < tight.nit and tight.fun < 1e-9 < loose.fun
    assert tight.success and abs(tight.jac).max() <= 1e-11
    with pytest.warns(OptimizeWarning, match=name):
        assert quartic(dj.minimize, NEWTON, 1e-30).success


@pytest.mark.parametrize("bounds", [Bounds([0, 1], [1, 0]), [(0, 1), (1, 0)], Bounds(1, 0)])
def test_crossed_bounds_raise_as_in_scipy(bounds):
    for minimize in (scipy.optimize.minimize, dj.minimize):
        with pytest.raises(ValueError, match="upper bound is less than the corresponding lower"):
            minimize(lambda x: x @ x, [1.0, 2.0], bounds=bounds)


def test_a_callback_runs_during_the_solve():
    evaluated, seen = [], []

    def cost(x):
        jax.debug.callback(lambda: evaluated.append(len(seen)))
        return jnp.cosh(x[0])

    result = dj.minimize(cost, 2.0, callback=seen.append)
    assert result.success and len(seen) == result.nit and set(range(result.nit)) <= set(evaluated)


def test_a_callback_with_a_state_stops_the_run_by_returning_true():
    def callback(x, state):
        np.testing.assert_allclose([state.fun, *state.grad], [np.cosh(x[0]), np.sinh(x[0])])
        np.testing.assert_allclose(state.constr_violation, abs(x[0] ** 2 - 2), atol=1e-15)
        return state.nit == 2

    root = {"type": "eq", "fun": lambda x: x**2 - 2}
    result = dj.minimize(jnp.cosh, 2.0, method=NEWTON, constraints=root, callback=callback)
    assert (result.success, result.nit, result.nfev) == (False, 2, 3)
    np.testing.assert_allclose(result.x, [17 / 12])  # two of Heron's steps from 2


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
