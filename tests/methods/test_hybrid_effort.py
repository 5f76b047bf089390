"""Several first relaxations in one solve."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj
from degenjax._engine._effort import best_index
from degenjax.methods import Hybrid

# The nearest point on the two axes. A tight first relaxation keeps the axis of the start.
NEAREST = dj.Problem(
    lambda x, goal: jnp.sum((x - goal) ** 2),
    complementarity=(lambda x, goal: x[0], lambda x, goal: x[1]),
)
START, GOAL = np.array([1.0, 1e-3]), np.array([1.0, 1.1])
TIGHT = {"relaxation": 0.02, "mu_init": 1e-3, "bound_push": 1e-3}


def test_more_effort_returns_the_best_of_its_relaxations(compilations):
    alone = [
        dj.solve(NEAREST, START, GOAL, method=Hybrid(**TIGHT | {"relaxation": 0.02 * 10.0**k}))
        for k in (0, -1, 1, -2, 2)
    ]
    compilations.clear()
    together = dj.solve(NEAREST, START, GOAL, method=Hybrid(**TIGHT, effort=5))
    assert not compilations
    assert alone[0].objective == pytest.approx(1.21)
    assert together.success and together.objective == pytest.approx(1)
    assert together.objective == min(each.objective for each in alone)


def test_the_runs_are_lanes_under_vmap_and_the_best_is_differentiated():
    def nearest(goal):
        return dj.solve(NEAREST, START, goal, method=Hybrid(**TIGHT, effort=5)).x

    slopes = jax.jit(jax.vmap(jax.jacfwd(nearest)))(np.array([GOAL, GOAL[::-1]]))
    np.testing.assert_allclose(slopes, [np.diag([0, 1]), np.diag([1, 0])], atol=1e-9)


def test_a_sweep_returns_the_best_run_of_each_start():
    starts = np.array([START, START[::-1]])
    found = dj.sweep(NEAREST, starts, GOAL, method=Hybrid(**TIGHT, effort=5), chunk_size=2)
    np.testing.assert_allclose(found.solutions.x, [[0, 1.1]] * 2, atol=1e-9)


def test_under_jit_each_run_prints_its_log_and_the_history_is_that_of_the_best(capsys):
    options = {"method": Hybrid(**TIGHT, effort=5), "max_steps": 60}
    found = jax.jit(lambda x0: dj.solve(NEAREST, x0, GOAL, history=True, verbose=True, **options))(
        START
    )
    jax.effects_barrier()
    assert capsys.readouterr().out.count("start") == 5
    np.testing.assert_allclose(found.history.x[int(found.steps)], [0, 1.1], atol=1e-9)


def test_a_callback_that_stops_one_run_stops_all():
    seen = []

    def stop(progress):
        seen.append(progress.steps)
        return True

    found = dj.solve(NEAREST, START, GOAL, method=Hybrid(effort=3), callback=stop)
    assert found.status == dj.Status.STOPPED and seen == [1]


def test_a_ray_beats_a_success_and_a_success_beats_any_failure():
    ranking = [
        (dj.Status.UNBOUNDED, 9, 0),
        (dj.Status.SOLVED, 1, 1e-9),
        (dj.Status.SOLVED, 2, 0),
        (dj.Status.MAX_STEPS, 0, 1),
        (dj.Status.INFEASIBLE, -1, 2),
        (dj.Status.NOT_FINITE, np.nan, np.nan),
    ]
    for better, worse in itertools.combinations(ranking, 2):
        assert best_index(*np.transpose([worse, better]), xp=np) == 1


@pytest.mark.parametrize("effort", [0, 1.5, "high"])
def test_effort_must_be_a_positive_integer(effort):
    with pytest.raises(ValueError, match="`effort` of Hybrid must be a positive integer"):
        Hybrid(effort=effort)
