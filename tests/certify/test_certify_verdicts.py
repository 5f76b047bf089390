"""`certify` and the final test of `solve` agree. The points are built around known KKT points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax import Stationarity
from degenjax._engine._optimality import assess
from degenjax.methods import StandardForm

certify = functools.partial(dj.certify, time_limit=600)
RAY = dj.Problem(lambda x: (x[0] - x[1]) ** 2 / 2 - x[0] - x[1])


@pytest.mark.parametrize("far", [1e3, 1e7, 1e12])
def test_no_point_on_a_ray_is_stationary(far):
    c = certify(RAY, [far, far])
    assert c.feasible and c.stationarity == Stationarity.NONE and not c.b_stationary


LIMITED = dj.Problem(
    lambda x, most: 2 * x[0] + 3 * x[1],
    ineq=lambda x, most: [4 - x[0] - 2 * x[1], x[0] + 2 * x[1] - most],
    bounds=lambda most: (0, most),
)


@pytest.mark.parametrize("most", [1e9, 1e20, 1e30, np.finfo(float).max, np.inf])
def test_huge_idle_limits_change_nothing(most):
    c = certify(LIMITED, [0, 2], most)
    assert c.stationarity == Stationarity.S and c.active == ("ineq[0]", "lower[0]") and c.sosc
    np.testing.assert_allclose(c.multipliers.ineq, [1.5, 0])
    assert not certify(LIMITED, [0, 0], most).feasible
    c = certify(LIMITED, [4, 0], most)
    assert c.feasible and c.stationarity == Stationarity.NONE and c.descent[1] > 0


N = 6


def offset(z, p):
    return z / p["x"] - p["centre"]


def rows(z, p):
    """An equation twice, two inequalities, and the sides of a pair."""
    d = offset(z, p)
    return p["rows"] * (p["a"] @ d + (p["bend"] @ d) ** 2 - p["room"])


BUILT = dj.Problem(
    lambda z, p: p["f"] * jnp.sum(offset(z, p) * (p["gradient"] + p["curvature"] * offset(z, p))),
    lambda z, p: rows(z, p)[:2],
    lambda z, p: rows(z, p)[2:4],
    (lambda z, p: -rows(z, p)[4:5], lambda z, p: -rows(z, p)[5:]),
    lambda p: (p["lower"] * p["x"], None),
)


def built(seed, decades, distance):
    """A point beside a KKT point, with its multipliers and its problem's data."""
    random = np.random.default_rng(seed)

    def sparse(*shape):
        return random.normal(size=shape) * (random.random(shape) < 0.6)

    twice = [0, 0, 1, 2, 3, 4]
    p = {"a": sparse(5, N)[twice], "bend": sparse(5, N)[twice], "curvature": abs(sparse(N))}
    p["room"] = np.array([0, 0, 0, random.integers(2), 0, random.integers(2)], float)
    p["centre"] = distance * sparse(N)
    held = random.random(N) < 0.3
    p["lower"] = p["centre"] - ~held
    y, z = abs(sparse(6)) * (p["room"] == 0), abs(sparse(N)) * held
    p["gradient"] = z - y @ p["a"]
    shapes = {"x": N, "rows": 6, "f": ()}
    p |= {name: 10 ** random.uniform(-decades, decades, size) for name, size in shapes.items()}
    y *= p["f"] / p["rows"]
    given = {"eq": y[:2], "ineq": y[2:4], "g": y[4:5], "h": y[5:], "lower": z * p["f"] / p["x"]}
    error = 10 ** random.uniform(-17, -7) * random.random(N)
    return (p["centre"] + error) * p["x"], given, p


@jax.jit
def passes(x, multipliers, p):
    form = StandardForm.of(BUILT, x, p)
    return assess(form, form.iterate(x, multipliers)).residual <= form.tol


@pytest.mark.parametrize(("decades", "distance"), [(0, 1), (8, 1), (0, 1e7), (8, 1e7)])
def test_whatever_passes_the_final_test_is_feasible_and_stationary(decades, distance):
    cases = [built(seed, decades, distance) for seed in range(24)]
    successes = [(seed, *case) for seed, case in enumerate(cases) if passes(*case)]
    assert len(successes) >= 6
    for seed, x, given, p in successes:
        for multipliers in (None, given):
            c = certify(BUILT, x, p, multipliers=multipliers)
            assert c.feasible and c.stationarity and c.multipliers is not None, seed
