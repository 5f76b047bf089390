"""Loops over lanes, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from degenjax._support._loops import computed_once, if_any, while_any, while_loop


def bookkeeping(xp, a, b, vector):
    ratio, far = a / (1 + b * b), xp.abs(a) > 0.5
    size = xp.sqrt(xp.sum((ratio * vector) ** 2, axis=0))
    count = xp.where(far, 1, 2) + (size < 1)
    return ratio, far, count, xp.log(1 + size) * count, xp.minimum(size, b), ~far | (b > 0), a


@pytest.mark.parametrize("lanes", [(), (5,), (64,)])
def test_stacked_numbers_keep_their_values(lanes):
    random = np.random.default_rng(0)
    arrays = [random.normal(size=shape) for shape in (lanes, lanes, (3, *lanes))]
    function = jax.jit(lambda arrays: computed_once(bookkeeping(jnp, *arrays), arrays[0]))
    for found, expected in zip(function(arrays), bookkeeping(np, *arrays), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_each_lane_runs_as_long_as_it_needs():
    def step(carry):
        n, count = carry
        return jnp.where(n == 1, 1, jnp.where(n % 2, 3 * n + 1, n // 2)), count + (n > 1)

    numbers = jnp.array([1, 2, 3, 6, 27])
    _, counts = while_any(lambda carry: carry[0] > 1, step, (numbers, 0 * numbers), numbers)
    assert counts.tolist() == [0, 1, 7, 8, 111]


def test_a_branch_runs_only_if_a_lane_wants_it():
    double = jax.jit(lambda wanted: if_any(wanted, lambda x: 2 * x, jnp.ones(2)))
    assert double(np.array([False, True])).tolist() == [2, 2]
    assert double(np.array([False, False])).tolist() == [1, 1]


def test_a_step_must_keep_shapes():
    with pytest.raises(TypeError, match="keep the shapes"):
        while_loop(lambda x: x.sum() < 1, lambda x: jnp.append(x, 1), jnp.zeros(2))
