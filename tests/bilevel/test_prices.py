"""A seller of u earns the market's price, which is a multiplier of the lower problem."""

import jax.numpy as jnp
import optax
import pytest

import degenjax as dj
from degenjax import bilevel


def market(unit):
    """Consumers buy x = u at the price (10 − x)·unit. Each unit costs the seller 2·unit."""
    clearing = dj.Problem(lambda x, u: -unit * (10 * x - x**2 / 2), eq=lambda x, u: x - u)
    return bilevel.Bilevel(
        lambda u, x, prices: -u * (prices.eq / unit - 2), clearing, bounds=(0, 10), prices=True
    )


def test_single_level():
    single = bilevel.SingleLevel(market(1.0), 1.0, 1.0)
    answer = single.answer(dj.solve(single.problem, single.x0))
    assert answer.success
    assert (answer.upper, answer.multipliers.eq) == pytest.approx((4, 6), abs=1e-8)


def test_descent_follows_the_derivative_of_the_price():
    found = bilevel.descend(market(1.0), 1.0, 1.0, optax.sgd(0.4), steps=20)
    assert (found.upper, found.objective) == pytest.approx((4, -16), abs=1e-8)


def test_a_sweep_passes_prices_in_the_units_of_the_lower_objective():
    starts = jnp.linspace(0.5, 9, 8)
    best = bilevel.sweep(market(1e-4), starts, starts[::-1]).best
    assert best.success
    assert (best.upper, best.multipliers.eq / 1e-4) == pytest.approx((4, 6), abs=1e-7)


def test_an_upper_function_without_the_prices_is_named():
    game = bilevel.Bilevel(lambda u, x: u, market(1.0).lower, prices=True)
    single = bilevel.SingleLevel(game, 1.0, 1.0)
    with pytest.raises(TypeError, match=r"called as fn\(u, x, multipliers\)"):
        dj.solve(single.problem, single.x0)
