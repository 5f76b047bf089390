"""The flag belongs to the point. Points and multipliers are built by hand, so nothing is solved."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax._derivatives import differentiate
from degenjax._engine._optimality import assess
from degenjax._model._form import Units
from degenjax.methods import StandardForm


@functools.partial(jax.jit, static_argnums=0)
def at_point(problem, x, multipliers, p, units=(1.0, 1.0, 1.0)):
    """The Jacobian of x in p, whether the point passes the final test, and the flag."""

    def moved(p):
        form = StandardForm.of(problem, x, p)
        sizes = zip(((form.n,), (form.m,), ()), units, strict=True)
        form = form.replace(estimated=Units(*(jnp.full(*size, float) for size in sizes)))
        frozen, point = jax.lax.stop_gradient(form), form.iterate(x, multipliers)
        local = frozen._derivatives(point.x, point.y)
        success = assess(frozen, point, local).residual <= frozen.tol
        found = differentiate(form, point, local, success)
        return found.point.x, (success, found.differentiable)

    jacobian, (success, flag) = jax.jacfwd(moved, has_aux=True)(p)
    return jacobian, success, flag


# A group lasso in (x, t) with two groups of two, whose cones are written as squares.
LASSO = dj.Problem(
    lambda z, p: jnp.sum((z[:4] - p) ** 2) / 2 + z[4:].sum(),
    ineq=lambda z, p: jnp.sum(z[:4].reshape(2, 2) ** 2, axis=1) - z[4:] ** 2,
    bounds=([None] * 4 + [0, 0], None),
)


def shrunk(p):
    groups = p.reshape(2, 2)
    norms = jnp.linalg.norm(groups, axis=1)
    t = jnp.maximum(norms - 1, 0)
    return jnp.append(groups * (t / norms)[:, None], t)


def lasso_at(true_norm, norm, t):
    """A stationary point at which the second group has this `norm` and this `t`."""
    direction = np.array([0.6, 0.8])
    p = np.append(3 * direction, (1 + true_norm) * direction)
    y = (1 + true_norm - norm) / (2 * norm)
    z = np.r_[2 * direction, norm * direction, 2, t]
    multipliers = {"ineq": np.array([0.25, y]), "lower": np.eye(6)[5] * (1 - 2 * y * t)}
    return *at_point(LASSO, z, multipliers, p), jax.jacfwd(shrunk)(p)


@pytest.mark.parametrize("norm", [1, 1e-2, 2e-4])
def test_a_cone_written_as_squares_away_from_its_apex(norm):
    jacobian, success, flag, expected = lasso_at(norm, norm, norm)
    assert success and flag
    np.testing.assert_allclose(jacobian, expected, atol=1e-7)


@pytest.mark.parametrize("norm", [7e-5, 1e-6, 1e-8])
@pytest.mark.parametrize("on_the_bound", [True, False])
def test_a_cone_written_as_squares_near_its_apex(norm, on_the_bound):
    t = 0 if on_the_bound else norm / (1 + 2e-4 - norm)
    jacobian, success, flag, expected = lasso_at(2e-4, norm, t)
    assert success or norm > 1e-6
    assert not flag or np.allclose(jacobian, expected, atol=1e-6)


# min (x/u − p)²/2 + (y − 1)²/2 with x >= 0, as a row or as a bound.
def distance(z, p):
    return ((z[0] / p[1] - p[0]) ** 2 + (z[1] - 1) ** 2) / 2


AS_ROW = dj.Problem(distance, ineq=lambda z, p: -z[:1])
AS_BOUND = dj.Problem(distance, bounds=([0, None], None))


def half_line_at(problem, p, x, force, unit, start=1.0):
    given = {"ineq": np.array([force / unit])}
    if problem is AS_BOUND:
        given = {"lower": np.array([force / unit, 0])}
    units = np.array([unit, 1]), unit * start, start
    return at_point(problem, np.array([x * unit, 1]), given, np.array([p, unit]), units)


@pytest.mark.parametrize("problem", [AS_ROW, AS_BOUND], ids=["row", "bound"])
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("start", [1.0, 1e20])
def test_the_flag_depends_on_neither_units_nor_the_start(problem, unit, start):
    for p in (-0.5, 0.5):
        jacobian, success, flag = half_line_at(problem, p, max(p, 0), max(-p, 0), unit, start)
        assert success and flag
        np.testing.assert_allclose(jacobian[0, 0] / unit, p > 0, atol=1e-9)
    _, success, flag = half_line_at(problem, 0.0, 0.0, 0.0, unit, start)
    assert success and not flag


@pytest.mark.parametrize("problem", [AS_ROW, AS_BOUND], ids=["row", "bound"])
@pytest.mark.parametrize(("unit", "error"), [(1.0, 3e-12), (1e-8, 1e-4), (1e8, 1e-4)])
def test_an_error_is_neither_a_slack_nor_a_force(problem, unit, error):
    """An interior method leaves both, of which the final test sees only the smaller."""
    _, success, flag = half_line_at(problem, 0.0, error, error, unit)
    assert success and not flag


def test_one_sided_derivatives_where_the_terms_of_a_row_all_vanish():
    problem = dj.Problem(lambda x, p: (x - p) ** 2, ineq=lambda x, p: -x)
    found = dj.solve(problem, 1.0, 0.0)
    assert found.success and not found.differentiable
    for x in (found.x, *jnp.array([0, 3e-12, 1e-9])):
        slopes = [
            dj.directional_derivative(problem, found.replace(x=x), 0.0, d) for d in (-1.0, 1.0)
        ]
        np.testing.assert_allclose(slopes, [0, 1], atol=1e-6)
