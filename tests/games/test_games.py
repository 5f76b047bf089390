"""Games against their closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj
from degenjax import games
from degenjax.games import Nash, Player

FIRMS = "abc"


def firm(name):
    """It sells at the price 10 − Q, up to a capacity that is a parameter."""
    return Player(
        lambda x, p: -x[name] * (10 - sum(x.values()) - p["costs"][name]),
        bounds=(0, lambda p: p["capacity"]),
    )


COURNOT = Nash({name: firm(name) for name in FIRMS}, ineq=lambda x, p: sum(x.values()) - p["cap"])


def cournot(p):
    """With the cap's price s, firm i makes 10 − Q − costᵢ − s."""
    margins = jnp.array([10 - p["costs"][name] for name in FIRMS])
    total = jnp.minimum(margins.sum() / 4, p["cap"])
    price = (margins.sum() - 4 * total) / 3
    return margins - total - price, price


def test_cournot_with_a_shared_cap_in_a_batch_with_derivatives():
    def solved(p):
        found = games.solve(COURNOT, dict.fromkeys(FIRMS, 1.0), p)
        return (jnp.stack([*found.x.values()]), found.multipliers.ineq), found

    random = np.random.default_rng(0)
    params = {
        "costs": dict(zip(FIRMS, random.uniform(1, 2, (3, 16)), strict=True)),
        "cap": np.linspace(4, 8, 16),
        "capacity": np.full(16, 9.0),
    }
    slopes, found = jax.jit(jax.vmap(jax.jacrev(solved, has_aux=True)))(params)
    assert found.success.all() and found.differentiable.all()
    quantities, prices = jax.vmap(cournot)(params)
    assert_allclose(np.stack([*found.x.values()], axis=1), quantities, atol=1e-8)
    assert_allclose(found.multipliers.ineq, prices, atol=1e-8)
    assert_allclose([*found.regret.values()], 0, atol=1e-8)
    expected = jax.vmap(jax.jacrev(cournot))(params)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), slopes, expected)


def test_own_rows_and_bounds_have_their_multipliers():
    game = Nash(
        {
            "split": Player(
                lambda x: jnp.sum((x["split"] - x["one"]) ** 2),
                eq=lambda x: x["split"].sum() - 1,
                ineq=lambda x: [x["split"][0] - 0.25],
            ),
            "one": Player(lambda x: (x["one"] - 5 - x["split"][0]) ** 2, bounds=(None, 2)),
        }
    )
    found = games.solve(game, {"split": [0, 0], "one": 0})
    assert found.success and "Equilibrium: found" in str(found)
    assert_allclose([*found.x["split"], found.x["one"]], [0.25, 0.75, 2], atol=1e-8)
    own = found.multipliers.players["split"]
    assert_allclose([own.eq, own.ineq[0], found.multipliers.upper["one"]], [2.5, 1, 6.5], atol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_hide_and_seek_has_no_pure_equilibrium(unit):
    game = Nash(
        {
            "hider": Player(lambda x, u: -u * (x["hider"] - x["seeker"]) ** 2, bounds=(0, 1)),
            "seeker": Player(lambda x, u: (x["hider"] - x["seeker"]) ** 2, bounds=(0, 1)),
        }
    )
    hiders, seekers = np.random.default_rng(0).choice([0, 0.2, 0.5, 0.9, 1], (2, 32))
    found = jax.vmap(lambda x: games.solve(game, x, float(unit)))(
        {"hider": hiders, "seeker": seekers}
    )
    assert not found.success.any()
    farthest = np.maximum(found.x["seeker"], 1 - found.x["seeker"]) ** 2
    assert_allclose(found.regret["hider"] / unit, farthest + found.costs["hider"] / unit, atol=1e-6)


def test_two_leaders_and_a_follower():
    follower = dj.Problem(lambda x, u: -x * (1 - u["a"] - u["b"] - x), bounds=(0, None))
    leaders = {
        name: Player(lambda u, x, name=name: -u[name] * (1 - u["a"] - u["b"] - x), bounds=(0, 1))
        for name in "ab"
    }
    found = games.solve(Nash(leaders, lower=follower), {"a": 0.1, "b": 0.7}, lower_start=0.0)
    assert found.success and not found.cycled
    assert_allclose([found.x["a"], found.x["b"], found.lower], [1 / 3, 1 / 3, 1 / 6], atol=1e-8)


def chase(pull):
    """The lower level copies a, and its price is b − a. Leader b follows, and leader a flees."""
    copier = dj.Problem(lambda x, d: (x - d[0]["b"]) ** 2 / 2, eq=lambda x, d: x - d[0]["a"])
    leaders = {
        "a": Player(lambda u, x, y, p: p[0] * y.eq**2 + p[1] * x * u["b"], bounds=(-1, 1)),
        "b": Player(lambda u, x, y, p: y.eq**2, bounds=(-1, 1)),
    }
    game = Nash(leaders, lower=copier, prices=True)
    return games.solve(game, {"a": 0.6, "b": 0.8}, np.array(pull), lower_start=0.0)


def test_the_joint_conditions_find_an_equilibrium_around_which_best_responses_circle():
    found = chase([1.0, 6.0])  # The best response of a is −2b.
    assert found.success
    assert_allclose([found.x["a"], found.x["b"]], 0, atol=1e-8)


def test_leaders_with_no_equilibrium_report_their_cycle_and_their_regrets():
    found = chase([-1.0, 0.0])
    assert found.cycled and not found.success and "best responses cycle" in str(found)
    assert found.regret["a"] == pytest.approx((1 + abs(found.x["b"])) ** 2 + found.costs["a"])


ONE = {"a": Player(lambda x: x["a"] ** 2)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Nash([ONE["a"]]), "`players` must be a dict"),
        (lambda: Nash({"a": lambda x: x}), r"`players\['a'\]` must be a Player"),
        (lambda: Nash(ONE, prices=True), "needs a `lower` problem"),
        (lambda: Player(1.0), "`cost` must be a function"),
        (lambda: games.solve(Nash(ONE), {"b": 1}), r"lacks \['a'\] and also has \['b'\]"),
        (
            lambda: games.solve(Nash(ONE), {"a": [1, 2]}),
            r"`players\['a'\].cost` must return a scalar",
        ),
        (lambda: games.solve(Nash(ONE), {"a": 1}, 2.0), r"`players\['a'\].cost` cannot be called"),
        (lambda: games.solve(Nash(ONE), {"a": 1}, lower_start=0), "`lower_start`"),
        (
            lambda: games.solve(Nash({"a": Player(ONE["a"].cost, bounds=(2, 1))}), {"a": 1}),
            r"In `players\['a'\]`: `bounds` leave no value",
        ),
    ],
)
def test_malformed_games_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
