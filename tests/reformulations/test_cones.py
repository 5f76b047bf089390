"""Cones and pairs of cones, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj
from degenjax import Stationarity, Status, bilevel

PROJECTION = dj.Problem(lambda x, p: jnp.sum((x - p) ** 2) / 2, cones=lambda x, p: x)
INSIDE, SIDE, APEX, TIE = np.array([[6.0, 3, 4], [1, 3, 4], [-6, 3, 4], [5, 3, 4]])


def projected(p):
    t, norm = p[0], jnp.linalg.norm(p[1:])
    on_side = jnp.maximum(t + norm, 0) / 2 * jnp.append(1, p[1:] / norm)
    return jnp.where(t >= norm, p, on_side)


def batch_with_slopes(problem, x0, params, of):
    def solved(p):
        found = dj.solve(problem, x0, p)
        return of(found), found

    return jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(params)


def assert_matches(values, slopes, truth, params):
    expected = jax.vmap(truth)(params), jax.vmap(jax.jacfwd(truth))(params)
    for found, right, tol in zip((values, slopes), expected, (1e-8, 1e-6), strict=True):
        jax.tree.map(lambda a, b, tol=tol: assert_allclose(a, b, atol=tol), found, right)


def test_projections_with_the_derivatives_of_points_and_multipliers():
    def both(found):
        return found.x, found.multipliers.cones

    targets = np.vstack([INSIDE, SIDE, APEX, np.random.default_rng(0).normal(size=(29, 3))])
    slopes, found = batch_with_slopes(PROJECTION, jnp.zeros(3), targets, both)
    assert found.success.all() and found.differentiable.all()
    assert_matches(both(found), slopes, lambda p: (projected(p), projected(-p)), targets)


def test_the_group_lasso_with_mixed_sizes_a_tiny_group_and_a_cone_stated_twice():
    def cones(x, _):
        small = jnp.concatenate([x["t"][:2, None], x["w"][:6].reshape(2, 3)], axis=1)
        return {"small": small, "large": jnp.append(x["t"][2], x["w"][6:]), "again": 2 * small[0]}

    def shrunk(p):
        groups = jnp.split(p, [3, 6])
        return jnp.concatenate([g * jnp.maximum(1 - 1 / jnp.linalg.norm(g), 0) for g in groups])

    problem = dj.Problem(lambda x, p: jnp.sum((x["w"] - p) ** 2) / 2 + x["t"].sum(), cones=cones)
    targets = np.random.default_rng(0).normal(size=(16, 11)) * 0.6
    targets[:4, 3:6] *= (1 + 1e-4) / np.linalg.norm(targets[:4, 3:6], axis=1, keepdims=True)
    x0 = {"w": np.zeros(11), "t": np.ones(3)}
    slopes, found = batch_with_slopes(problem, x0, targets, lambda found: found.x["w"])
    assert found.success.all() and found.differentiable.all()
    assert found.multipliers.cones["small"].shape == (16, 2, 4)
    assert_matches(found.x["w"], slopes, shrunk, targets)


FRICTION = dj.Problem(  # x holds ψ and the friction impulse, and p its limit and the free velocity.
    None,
    complementarity=dj.Cones(
        lambda x, p: jnp.append(p[0], x[1:]), lambda x, p: jnp.append(x[0], p[1:] + x[1:])
    ),
)


def test_sticking_and_sliding():
    def impulse(p):
        return -p[1:] * jnp.minimum(1, p[0] / jnp.linalg.norm(p[1:]))

    random = np.random.default_rng(0)
    params = np.column_stack([random.uniform(0.2, 2, 32), random.normal(size=(32, 2))])
    params[0] = 5, 3, 4
    slopes, found = batch_with_slopes(FRICTION, jnp.zeros(3), params, lambda found: found.x[1:])
    assert found.success.all() and found.differentiable.tolist() == [False] + 31 * [True]
    assert_matches(found.x[1:, 1:], slopes[1:], impulse, params[1:])


def test_an_objective_over_a_pair_of_cones_has_multipliers_in_the_users_terms():
    problem = dj.Problem(
        lambda x: jnp.sum((x - np.array([SIDE, 2 * SIDE * [1, -1, -1]])) ** 2) / 2,
        complementarity=dj.Cones(lambda x: x[0], lambda x: x[1]),
    )
    found = dj.solve(problem, jnp.ones((2, 3)))
    assert found.success and found.stationarity == Stationarity.S
    assert_allclose(found.x, [projected(SIDE), projected(2 * SIDE * [1, -1, -1])], atol=1e-8)
    forces = jnp.stack([found.multipliers.g, found.multipliers.h])
    assert_allclose(forces, jax.grad(problem.objective)(found.x), atol=1e-8)
    assert dj.solve(problem, found.x, multipliers=found.multipliers, max_steps=0).success
    assert dj.certify(problem, found.x).piecewise_sosc


def test_the_verdict_belongs_to_the_point_and_a_warm_start_is_short():
    for target in (INSIDE, SIDE, APEX):
        found = dj.solve(PROJECTION, jnp.zeros(3), target)
        assert dj.solve(
            PROJECTION, found.x, target, multipliers=found.multipliers, max_steps=0
        ).success
        warm = dj.solve(PROJECTION, found.x, target + 0.01, multipliers=found.multipliers)
        assert warm.success and warm.steps <= 3
    # At the apex these balance the gradient, but lie outside the cone.
    wrong = dj.solve(PROJECTION, jnp.zeros(3), SIDE, multipliers={"cones": -SIDE}, max_steps=0)
    assert not wrong.success
    outside = dj.solve(PROJECTION, SIDE, SIDE, max_steps=0)
    assert outside.infeasibility == 4 and "violated      cones: 4.0e+00" in str(outside)


def test_units():
    problem = dj.Problem(
        lambda x, p: p[0] * jnp.sum((x / p[2:] - SIDE) ** 2), cones=lambda x, p: p[1] * x / p[2:]
    )
    factors = 10 ** np.random.default_rng(0).uniform(-4, 4, (32, 5))
    found = dj.sweep(problem, factors[:, 2:], factors, params_axis=0, chunk_size=32).solutions
    assert found.success.all()
    assert_allclose(found.x / factors[:, 2:], np.tile(projected(SIDE), (32, 1)), atol=1e-6)


@pytest.mark.filterwarnings("ignore:degenjax is solving in float32")
def test_float32():
    targets = np.random.default_rng(0).normal(size=(32, 3)).astype(np.float32)
    found = dj.sweep(PROJECTION, 0 * targets, targets, params_axis=0, chunk_size=32).solutions
    assert found.success.all() and found.x.dtype == np.float32
    assert_allclose(found.x, jax.vmap(projected)(targets), atol=1e-4)


def jordan(a, b):
    return jnp.append(a @ b, a[0] * b[1:] + b[0] * a[1:])


def test_smoothing_a_cone_and_a_pair():
    def smoothed(p):
        return dj.smooth(PROJECTION, found, p, kappa=0.01)

    def root(p):
        """x∘(x − p) = κe, eigenvalue by eigenvalue."""
        norm = jnp.linalg.norm(p[1:])
        a, b = ((v + jnp.sqrt(v**2 + 0.04)) / 2 for v in (p[0] + norm, p[0] - norm))
        return jnp.append(a + b, (a - b) * p[1:] / norm) / 2

    found = dj.solve(PROJECTION, jnp.zeros(3), TIE)
    assert found.success and not found.differentiable
    assert "Not strictly complementary: cones" in dj.diagnose(PROJECTION, found, TIE).reasons[1]
    slopes, x = jax.jacfwd(lambda p: (smoothed(p).x,) * 2, has_aux=True)(TIE)
    assert_allclose(x, root(TIE), atol=1e-8)
    assert_allclose(slopes, jax.jacfwd(root)(TIE), atol=1e-6)

    x = dj.smooth(FRICTION, dj.solve(FRICTION, jnp.zeros(3), TIE), TIE, kappa=0.01).x
    g, h = (side(x, TIE) for side in FRICTION.complementarity._sides())
    assert_allclose(jordan(g, h), [0.01, 0, 0], atol=1e-8)


def test_certificates():
    for target in (SIDE, APEX):
        certificate = dj.certify(PROJECTION, projected(target), target)
        assert certificate.stationarity == Stationarity.S and certificate.sosc
        assert_allclose(certificate.multipliers.cones, projected(-target), atol=1e-6)
    wrong = dj.certify(PROJECTION, np.zeros(3), SIDE)
    assert wrong.feasible and wrong.stationarity == Stationarity.NONE and not wrong.b_stationary
    assert not dj.certify(PROJECTION, SIDE, SIDE).feasible


def test_a_conflict_and_a_ray():
    problem = dj.Problem(
        lambda x, p: x[1] - p[0] * x[0],
        ineq=lambda x, p: {"cap": p[1] * x[0] - 1, "idle": x[2] - 9},
        cones=lambda x, p: {"far": jnp.append(x[0], x[1:] - p[2]), "near": jnp.append(x[0], x[1:])},
    )
    params = np.array([0, 1, 3.0])
    found = dj.solve(problem, jnp.zeros(3), params)
    report = dj.diagnose(problem, found, params)
    assert found.status == Status.INFEASIBLE
    assert set(report.conflict) == {"ineq['cap']", "cones['far']", "cones['near']"}
    least = sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(report.relaxation))
    assert least == pytest.approx(1.5 * 2**0.5 - 1, rel=1e-2)

    params = np.array([1, 0, 3.0])
    found = dj.solve(problem, jnp.zeros(3), params)
    ray = dj.diagnose(problem, found, params).ray
    assert found.status == Status.UNBOUNDED
    assert np.linalg.norm(ray[1:]) <= ray[0] + 1e-7 and ray[1] < ray[0]


def test_a_cone_in_the_lower_level():
    """The follower takes the point of the unit disc that is nearest to u."""
    follower = dj.Problem(lambda x, u: jnp.sum((x - u) ** 2), cones=lambda x, u: jnp.append(1, x))
    axis = np.array([0.6, 0.8])
    game = bilevel.Bilevel(lambda u, x: jnp.sum((u - 3 * axis) ** 2) - x @ axis, follower)
    single = bilevel.SingleLevel(game, np.ones(2), np.zeros(2))
    answer = single.answer(dj.solve(single.problem, single.x0))
    assert answer.success
    assert_allclose([answer.upper, answer.lower], [[1.8, 2.4], [0.6, 0.8]], atol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cones": lambda x: (x[0], x[1:])}, "`cones` must return vectors"),
        ({"complementarity": dj.Cones(lambda x: x, lambda x: x.reshape(2, 2))}, "last axes"),
        (
            {"complementarity": dj.Cones(lambda x: x[0], lambda x: x[1])},
            "`complementarity: G` must",
        ),
    ],
)
def test_wrong_shapes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        dj.solve(dj.Problem(None, **options), jnp.zeros(4))


def test_another_method_says_that_it_cannot_take_them():
    with pytest.raises(ValueError, match="The method SQP cannot take cones"):
        dj.solve(PROJECTION, jnp.zeros(3), SIDE, method=dj.methods.SQP())
