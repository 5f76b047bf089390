"""Vanishing, switching and cardinality constraints, against closed forms and enumeration."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj
from degenjax import Stationarity

ROOT = 5 * 2**0.5
# Achtziger and Kanzow's example. Its minimizers are (0, 0) and (0, 5), and (0, ROOT) is spurious.
ACADEMIC = dj.Problem(
    lambda x: 4 * x[0] + 2 * x[1],
    complementarity=dj.Vanishing(H=lambda x: x, G=lambda x: jnp.array([ROOT, 5]) - x.sum()),
)


def distance(x, p):
    return jnp.sum((x - p) ** 2)


AXES = dj.Problem(distance, complementarity=dj.Switching(lambda x, p: x[0], lambda x, p: x[1]))
SPARSE = dj.Problem(distance, complementarity=dj.Cardinality(lambda x, p: x, 2))
QUADRANT = dj.Problem(distance, complementarity=dj.Vanishing(lambda x, p: x[0], lambda x, p: x[1]))


def on_axes(p):
    return jnp.where(jnp.abs(p) == jnp.abs(p).max(), p, 0)


def two_largest(p):
    return jnp.where(jnp.abs(p) >= jnp.sort(jnp.abs(p))[-2], p, 0)


def on_quadrant_or_axis(p):
    return jnp.where(p[0] > p[1], jnp.array([jnp.maximum(p[0], 0), jnp.minimum(p[1], 0)]), 0) + (
        jnp.where(p[0] > p[1], 0, jnp.array([jnp.maximum(p[0], 0) * (p[1] < 0), p[1]]))
    )


def test_the_academic_example_ends_at_its_minimizers():
    found = dj.sweep(ACADEMIC, dj.uniform_starts(0, 256, -5 * np.ones(2), 20 * np.ones(2)))
    assert found.solutions.success.all()
    assert_allclose([minimum.x for minimum in found.minima()], [[0, 0], [0, 5]], atol=1e-8)


def test_its_spurious_point_is_no_success_and_is_left():
    x, forces = jnp.array([0, ROOT]), {"g": jnp.array([-2.0, 0]), "h": jnp.array([2.0, 0])}
    there = dj.solve(ACADEMIC, x, multipliers=forces, max_steps=0)
    assert there.stationarity == Stationarity.W and not there.success
    assert_allclose(dj.solve(ACADEMIC, x, multipliers=forces).x, [0, 5], atol=1e-8)


@pytest.mark.parametrize(
    ("problem", "nearest", "size"),
    [(AXES, on_axes, 2), (SPARSE, two_largest, 5), (QUADRANT, on_quadrant_or_axis, 2)],
    ids=["switching", "cardinality", "vanishing"],
)
def test_projections_and_their_derivatives(problem, nearest, size):
    # Every support has a minimum, and of two that nearly tie, one run may end at either.
    method = dj.methods.Hybrid(effort=3 if problem is SPARSE else 1)

    def solved(p, x0, multipliers, limit):
        found = dj.solve(problem, x0, p, method=method, multipliers=multipliers, max_steps=limit)
        return found.x, found

    targets = np.random.default_rng(0).normal(size=(64, size))
    run = jax.jit(jax.vmap(jax.jacfwd(solved, has_aux=True), (0, 0, None, None)))
    slopes, found = run(targets, 0 * targets, None, 500)
    assert found.success.all() and found.differentiable.all()
    assert_allclose(found.x, jax.vmap(nearest)(targets), atol=1e-8)
    assert_allclose(slopes, jax.vmap(jax.jacfwd(nearest))(targets), atol=1e-6)

    # The multipliers balance the gradient in the user's own terms, and repeat the verdict.
    g, h = problem.complementarity._sides()

    def lagrangian(x, p, y):
        return distance(x, p) - jnp.vdot(g(x, p), y.g) - jnp.vdot(h(x, p), y.h)

    assert_allclose(
        jax.vmap(jax.grad(lagrangian))(found.x, targets, found.multipliers), 0, atol=1e-8
    )
    again = dj.sweep(
        problem, found.x, targets, params_axis=0, multipliers=found.multipliers, max_steps=0
    )
    assert again.solutions.success.all()


def test_a_point_on_both_branches_is_not_differentiable_and_diagnose_says_why():
    found = dj.solve(AXES, jnp.ones(2), jnp.zeros(2))
    assert found.success and found.stationarity == Stationarity.S and not found.differentiable
    assert "On two branches at once: pairs" in dj.diagnose(AXES, found, jnp.zeros(2)).reasons[1]


@pytest.mark.parametrize("factors", [(1e-5, 1e4), (1e6, 1e-3)])
def test_units_of_the_sides_do_not_matter(factors):
    problem = dj.Problem(
        lambda x, p: distance(x, jnp.array([3.0, 1.0])),
        complementarity=dj.Switching(lambda x, p: p[0] * x[0], lambda x, p: p[1] * x[1]),
    )
    found = dj.solve(problem, jnp.ones(2), jnp.array(factors))
    assert found.success
    assert_allclose(found.x, [3, 0], atol=1e-8)


def test_all_kinds_in_one_list():
    problem = dj.Problem(
        lambda x: sum(distance(x[name], np.array(p)) for name, p in targets.items()),
        complementarity=[
            dj.Box(lambda x: x["box"][0], lambda x: x["box"][1], -1, 1),
            dj.Cardinality(lambda x: x["few"], 1),
            (lambda x: x["pair"][0], lambda x: x["pair"][1]),
            dj.Vanishing(lambda x: x["bar"][0], lambda x: x["bar"][1]),
            dj.Switching(lambda x: x["or"][0], lambda x: x["or"][1]),
        ],
    )
    targets = {"box": [3, -2], "few": [1, -4, 2], "pair": [1, 3], "bar": [4, 1], "or": [-1, -5]}
    expected = {"box": [1, -2], "few": [0, -4, 0], "pair": [0, 3], "bar": [4, 0], "or": [0, -5]}
    found = dj.solve(problem, {name: np.zeros(len(p)) for name, p in targets.items()})
    assert found.success
    for name, x in expected.items():
        assert_allclose(found.x[name], x, atol=1e-8)
    assert_allclose(found.multipliers.g[1], [-2, 0, -4], atol=1e-8)
    assert_allclose(found.multipliers.g[3], -2, atol=1e-8)
    certificate = dj.certify(problem, found.x, multipliers=found.multipliers)
    assert certificate.stationarity == Stationarity.S and certificate.piecewise_sosc
    assert "G[1][2]" in certificate.active
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, atol=1e-6), certificate.multipliers, found.multipliers
    )


def test_a_sweep_finds_the_best_subset():
    problem = dj.Problem(
        lambda x, p: jnp.sum((p[0] @ x - p[1]) ** 2),
        complementarity=dj.Cardinality(lambda x, p: x, 3),
    )
    for seed in range(3):
        random = np.random.default_rng(seed)
        a, b = random.normal(size=(12, 9)) + random.normal(size=(12, 1)), random.normal(size=12)
        least = min(np.linalg.lstsq(a[:, s], b)[1][0] for s in itertools.combinations(range(9), 3))
        found = dj.sweep(problem, random.normal(size=(8, 9)), (a, b), chunk_size=8)
        assert found.solutions.success.all()
        assert np.all(np.sum(np.abs(found.solutions.x) > 1e-8, axis=1) <= 3)
        assert found.best.objective == pytest.approx(least, abs=1e-8)


def test_certify_tells_the_three_points_of_the_academic_example_apart():
    best, spurious = dj.certify(ACADEMIC, [0, 5]), dj.certify(ACADEMIC, [0, ROOT])
    assert best.stationarity == Stationarity.S and best.piecewise_sosc
    assert spurious.stationarity == Stationarity.W and spurious.b_stationary is False
    assert spurious.biactive == ("pairs[0]",) and spurious.descent[1] < 0
    assert not dj.certify(ACADEMIC, [1, 1]).feasible


def test_certify_sees_that_a_support_with_room_is_no_minimizer():
    certificate = dj.certify(SPARSE, [3.0, 0, 0], jnp.array([3.0, 0, 1]))
    assert certificate.stationarity == Stationarity.M and certificate.b_stationary is False
    assert certificate.descent[2] > 0


def test_a_conflict_is_named_in_the_users_terms():
    problem = dj.Problem(
        lambda x: x @ x,
        ineq=lambda x: {"demand": 1 - x[:2], "idle": x[2] - 9},
        complementarity=[
            dj.Cardinality(lambda x: x[2:], 1),
            dj.Switching(lambda x: x[0], lambda x: x[1] - 0.5),
        ],
    )
    found = dj.solve(problem, jnp.ones(4), method=dj.methods.Hybrid(restarts=0))
    assert not found.success and "violated" in str(found)
    report = dj.diagnose(problem, found)
    assert set(report.conflict) == {"ineq['demand'][0]", "ineq['demand'][1]", "pairs[1]"}
    assert report.proved
    assert sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(report.relaxation)) == pytest.approx(
        0.5
    )


def test_a_support_that_is_too_small_is_a_conflict():
    problem = dj.Problem(
        None,
        eq=lambda x: x.sum() - 1,
        complementarity=dj.Cardinality(lambda x: x, 2),
        bounds=(0, 0.4),
    )
    found = dj.solve(problem, jnp.ones(4), method=dj.methods.Hybrid(restarts=0))
    report = dj.diagnose(problem, found)
    assert not found.success and {"eq", "pairs"} <= set(report.conflict)


def test_a_ray_on_a_branch():
    problem = dj.Problem(
        lambda x: x[0] + x[1] ** 2, complementarity=dj.Switching(lambda x: x[0], lambda x: x[1])
    )
    found = dj.solve(problem, jnp.ones(2), max_steps=300)
    assert not found.success
    assert_allclose(dj.diagnose(problem, found).ray, [-1, 0], atol=1e-9)


@pytest.mark.parametrize("most", [-1, 1.5, [1], True])
def test_a_malformed_count_is_named(most):
    with pytest.raises(ValueError, match="`most` of a Cardinality"):
        dj.Cardinality(lambda x: x, most)


def test_what_cannot_take_them_says_so():
    x, p = jnp.ones(2), jnp.zeros(2)
    found = dj.solve(AXES, x, p)
    for call in (
        lambda: dj.solve(AXES, x, p, method=dj.methods.SQP()),
        lambda: dj.smooth(AXES, found, p, kappa=1e-3),
        lambda: dj.directional_derivative(AXES, found, p, p),
    ):
        with pytest.raises(ValueError, match="cannot take Vanishing, Switching"):
            call()
