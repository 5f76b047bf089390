"""How the default method looks for good minima of problems with pairs."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax import bilevel
from degenjax._solve import make_task


def read(folder, name):
    with open(folder / "index.csv") as index:
        row = next(row for row in csv.DictReader(index) if row["name"].startswith(name))
    return dj.read_nl(folder / row["file"])


def test_a_sweep_finds_both_minima_of_a_bilevel_problem():
    """The follower answers x = max(0, 50u − 500), and each piece has a minimum."""
    lower = dj.Problem(lambda x, u: x**2 / 2 + 500 * x - 50 * u * x, bounds=(0.0, 100.0))
    game = bilevel.Bilevel(lambda u, x: (u - 1) ** 2 + (x - 1) ** 2, lower, bounds=(-100.0, 100.0))
    single = bilevel.SingleLevel(game, 0.0, 0.0)
    u, x = np.random.default_rng(0).uniform([-100, 0], 100, (256, 2)).T
    found = dj.sweep(single.problem, jax.vmap(single.start)(u, x))
    sloped = 25051 / 2501
    expected = [1, (sloped - 1) ** 2 + (50 * sloped - 501) ** 2]
    np.testing.assert_allclose([minimum.objective for minimum in found.minima()], expected)


def test_the_members_of_a_sweep_do_not_depend_on_its_chunks():
    problem = dj.Problem(
        lambda x: jnp.sum((x - jnp.array([1, 1.1])) ** 2),
        None,
        None,
        (lambda x: x[0], lambda x: x[1]),
    )
    starts = np.tile([1.0, 0.001], (12, 1))
    whole, cut = (dj.sweep(problem, starts, chunk_size=size).solutions for size in (12, 3))
    np.testing.assert_allclose(whole.x, cut.x, atol=1e-9)
    # Cautious members keep the branch of their start, and the others reach the better one.
    np.testing.assert_allclose(whole.objective, np.tile([1, 1.21, 1, 1], 3))


def test_a_loose_first_problem_reaches_the_good_swing_up(shared):
    """IPOPT in a homotopy ends at 1270. Pairs that commit early end above 3000."""
    model = read(shared / "nosbench", "CPWF_001_030")
    solution = dj.solve(model.problem, model.x0)
    assert solution.success and solution.objective < 1.05 * 1270


def test_a_car_with_hysteresis_arrives_though_its_multipliers_soar(shared):
    """IPOPT in a homotopy ends at 191.517."""
    model = read(shared / "nosbench", "CARHYS_002_031")
    solution = dj.solve(model.problem, model.x0)
    assert solution.success and solution.objective < 191.6


def test_a_restart_in_the_users_units_recovers_from_a_misleading_fit(shared):
    """The densities of this likelihood start at 1e-7, and must grow. IPOPT ends at 1142.2.

    Whether the final test then passes depends on the rounding.
    """
    model = read(shared / "collections" / "cute", "hs105")
    solution = dj.solve(model.problem, model.x0, method=dj.methods.Hybrid(restarts=1))
    assert solution.infeasibility < 1e-6 and solution.objective < 1143


@pytest.mark.parametrize(
    ("pairs", "history", "limit"),
    [(3, False, 2000), (100, False, 4000), (500, False, 8000), (500, True, 2000)],
)
def test_the_step_limit_grows_with_the_pairs(pairs, history, limit):
    problem = dj.Problem(jnp.sum, complementarity=(lambda x: x[0], lambda x: x[1]))
    task = make_task(problem, jnp.ones((2, pairs)), None, None, None, None, history)
    assert task.max_steps == limit


def test_curves_that_miss_each_other_by_less_than_the_tolerance_count_as_touching():
    """Steps that tried to hold both exactly would drive their multipliers apart for ever."""

    def parabolas(x):
        return x[1] + np.array([-1, 1]) * (x[0] ** 2 + 2e-9)

    problem = dj.Problem(lambda x: x[0] + x[1] + (x[2] - 1) ** 2, parabolas)
    solution = dj.solve(problem, np.array([2.0, -1.0, 0.0]))
    assert solution.success and np.abs(parabolas(solution.x)).max() <= 1e-8
    np.testing.assert_allclose(solution.x, [0, 0, 1], atol=1e-4)


def test_restarts_find_a_smooth_minimum_after_a_failure_at_a_kink():
    """No run can succeed at the kink, which is the lowest point, and the start lies beside it."""
    problem = dj.Problem(lambda x: jnp.minimum(30 * jnp.abs(x - 3.3), 5 + (x + 1) ** 2))
    brief, thorough = (dj.solve(problem, 3.2, method=dj.methods.Hybrid(restarts=n)) for n in (0, 5))
    assert not brief.success and thorough.success
    np.testing.assert_allclose([brief.x, thorough.x], [3.3, -1], atol=1e-3)
