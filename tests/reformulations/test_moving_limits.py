"""A Box whose function is x − target holds the target, clipped to its limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj

CLIP = dj.Problem(
    None,
    complementarity=[
        dj.Box(
            lambda x, p: x[:3],
            lambda x, p: x[:3] - p["target"][:3],
            lambda p: p["lower"],
            lambda p: p["upper"],
        ),
        dj.Box(lambda x, p: x[3], lambda x, p: x[3] - p["target"][3], None, lambda p: p["upper"]),
    ],
)
PARAMS = {"target": jnp.array([-2, 0.5, 4, 7]), "lower": jnp.array([-1, 0.0, 1]), "upper": 3.0}


def truth(p):
    return jnp.clip(p["target"], jnp.append(p["lower"], -jnp.inf), p["upper"])


@jax.jit
def solved(params):
    def x(p):
        found = dj.solve(CLIP, jnp.zeros(4), p)
        return found.x, found

    return jax.jacfwd(x, has_aux=True)(params)


@pytest.mark.parametrize(
    "change",
    [{}, {"upper": np.inf}, {"upper": 1e20, "lower": jnp.array([-np.inf, 0.7, -1e30])}],
    ids=["finite", "infinite", "huge"],
)
def test_values_and_derivatives(change):
    params = PARAMS | change
    slopes, found = solved(params)
    assert found.success and found.differentiable
    assert_allclose(found.x, truth(params), atol=1e-8)
    for name, expected in jax.jacfwd(truth)(params).items():
        assert_allclose(slopes[name], expected, atol=1e-6)


def test_crossed_limits_are_no_success():
    assert not solved(PARAMS | {"upper": 0.5})[1].success


def test_a_sweep_gives_each_member_its_limits_and_accepts_its_own_results():
    params, axis = PARAMS | {"upper": jnp.array([1.5, 5, 9])}, dict.fromkeys(PARAMS) | {"upper": 0}
    found = dj.sweep(CLIP, jnp.zeros((3, 4)), params, params_axis=axis, chunk_size=3).solutions
    assert_allclose(found.x, jax.vmap(truth, (axis,))(params), atol=1e-8)
    again = dj.sweep(
        CLIP, found.x, params, params_axis=axis, multipliers=found.multipliers, max_steps=0
    )
    assert again.solutions.success.all()


def test_a_limit_of_the_wrong_shape_is_named():
    box = dj.Box(lambda x, p: x, lambda x, p: x, upper=lambda p: jnp.ones(3))
    with pytest.raises(ValueError, match=r"limits of a Box do not broadcast to its shape \(2,\)"):
        dj.solve(dj.Problem(None, complementarity=box), jnp.zeros(2), 1.0)
