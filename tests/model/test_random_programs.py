"""The structured derivatives of random programs, against JAX's dense ones."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from _programs import N, chain, scalar_loop

import degenjax as dj
from degenjax.methods import StandardForm

SEEDS = range(int(os.environ.get("DEGENJAX_RANDOM_PROGRAMS", 24)))
LANES = 3


def assert_true_derivatives(objective, rows, random, stated_rows=None):
    form = StandardForm.of(dj.Problem(objective, ineq=stated_rows or rows), np.zeros(N), np.ones(N))
    x, elsewhere, p = random.uniform(-1, 1, (3, N, LANES))
    y = random.normal(size=(form.m, LANES))

    def structured(form, x, y, elsewhere):
        local = form._derivatives(x, y, form._constant_derivatives(elsewhere))
        return local.rows, local.jacobian.dense(), local.hessian.dense()

    def dense(x, y, p):
        def lagrangian(x):
            return objective(x, p) + y @ rows(x, p)

        try:
            jacobian = jax.jacfwd(rows)(x, p)
        except TypeError:  # a custom_vjp has no forward mode
            jacobian = jax.jacrev(rows)(x, p)
        return rows(x, p), jacobian, jax.jacfwd(jax.grad(lagrangian))(x)

    @jax.jit
    def compute(form, x, y, elsewhere, p):
        single = structured(form.replace(data=[p[:, 0]]), x[:, 0], y[:, 0], elsewhere[:, 0])
        window = form.replace(data=[p], tol=jnp.full(LANES, form.tol))
        return single, structured(window, x, y, elsewhere), jax.vmap(dense, -1, -1)(x, y, p)

    single, window, truth = compute(form, x, y, elsewhere, p)
    # A rule that is no function's derivative may give an asymmetric matrix, which is no Hessian.
    count = 3 if np.allclose(truth[2], np.swapaxes(truth[2], 0, 1)) else 2
    for one, many, expected in list(zip(single, window, truth, strict=True))[:count]:
        assert np.isfinite(expected).all()
        margin = 1e-10 * (1 + np.abs(expected).max())
        np.testing.assert_allclose(one, expected[..., 0], atol=margin)
        np.testing.assert_allclose(many, expected, atol=margin)


@pytest.mark.parametrize("seed", SEEDS)
def test_chains_of_array_operations(seed):
    random = np.random.default_rng(seed)
    f, g, h = (chain(random, length) for length in (1, 1, 2))
    assert_true_derivatives(
        lambda x, p: jnp.sum(f(x)[:4] ** 2), lambda x, p: jnp.append(g(x), h(p * x)), random
    )


def test_a_long_loop_over_scalars():
    random = np.random.default_rng(0)
    looped, at_once = scalar_loop(random)
    vectorized = StandardForm.of(dj.Problem(None, ineq=looped), np.zeros(N)).traced._ineq
    # In JAX 0.10.0, the loop's own `stack` takes an operation for each value.
    stacking = len(jax.make_jaxpr(jnp.stack)([0.0] * vectorized.out_avals[0].size).eqns)
    assert len(vectorized.eqns) - stacking < 599
    assert_true_derivatives(
        lambda x, p: x @ p, lambda x, p: at_once(x), random, lambda x, p: looped(x)
    )
