"""Time limits, callbacks and logs: one compiled program, and the steps of a plain run."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import degenjax as dj
from degenjax._engine import _steering


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


# Its minimizer (1, 1) is inside the disc, so every feasible point ranks by its objective.
VALLEY = dj.Problem(rosenbrock, ineq=lambda x: x @ x - 9, bounds=(-4, 4))
START = np.array([-1.2, 1.0])


def assert_same_run(found, plain):
    assert (found.status, found.steps) == (plain.status, plain.steps)
    for pair in zip(*(jax.tree.leaves((s.x, s.multipliers)) for s in (found, plain)), strict=True):
        assert_array_equal(*pair)


def log_of(capsys):
    """The step number, the objective and the label of each line."""
    jax.effects_barrier()
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    return [(int(row[0]), float(row[1]), " ".join(row[7:])) for row in rows if row[0] != "iter"]


def test_all_eager_solves_of_a_problem_share_one_program(compilations, capsys):
    plain = dj.solve(VALLEY, START)
    assert plain.success and plain.steps > 10
    assert_allclose(plain.x, [1, 1], atol=1e-8)
    beside, seen = np.asarray(plain.x) + 1e-3, []
    compilations.clear()

    warm = dj.solve(VALLEY, beside, multipliers=plain.multipliers)
    method = dj.methods.Hybrid(nearby=True, restarts=2, mu_init=1.0, bound_push=0.1)
    other = dj.solve(VALLEY, beside, method=method, tol=1e-9, max_steps=77)
    limited = dj.solve(VALLEY, START, time_limit=1e6)
    watched = dj.solve(VALLEY, START, callback=seen.append)
    logged = dj.solve(VALLEY, START, verbose=True)
    assert not compilations

    assert warm.success and other.success and warm.steps < plain.steps
    for found in (limited, watched, logged):
        assert_same_run(found, plain)
    log = log_of(capsys)
    assert [line[0] for line in log] == [0, *(p.steps for p in seen)] == [*range(plain.steps + 1)]
    assert_allclose([line[1] for line in log[1:]], [p.objective for p in seen], rtol=1e-8)


def test_options_reach_the_shared_program():
    def first_point(**options):
        seen = []
        dj.solve(VALLEY, START, method=dj.methods.Hybrid(**options), callback=seen.append)
        return seen[0].x

    assert np.abs(first_point() - first_point(mu_init=100.0)).max() > 1e-3


def test_a_callback_sees_each_point_with_its_own_values():
    seen = []
    found = dj.solve(VALLEY, [3.0, 3.5], callback=seen.append)
    assert_array_equal(seen[-1].x, found.x)
    assert seen[0].residual > 1e-8 >= seen[-1].residual
    for progress in seen:
        x = progress.x
        assert progress.objective == pytest.approx(rosenbrock(x), rel=1e-9, abs=1e-20)
        assert progress.infeasibility == pytest.approx(max(0, x @ x - 9), abs=1e-12)


def assert_best_of(found, points):
    best = min(points, key=rosenbrock)
    assert all(x @ x <= 9 for x in points) and not found.success
    assert_array_equal(found.x, best)
    assert found.objective == pytest.approx(rosenbrock(best))


@pytest.mark.parametrize("last", [1, 2, 7])
def test_a_callback_stops_the_run_at_its_best_point(last):
    seen = [START]
    found = dj.solve(VALLEY, START, callback=lambda p: seen.append(p.x) or p.steps == last)
    assert (found.status, found.steps, len(seen)) == (dj.Status.STOPPED, last, last + 1)
    assert_best_of(found, seen)
    assert "STOPPED" in str(found)


def test_a_run_that_is_stopped_at_a_solution_succeeds():
    found = dj.solve(VALLEY, START, callback=lambda progress: progress.residual <= 1e-8)
    assert found.success and found.status == dj.Status.SOLVED
    assert_allclose(found.x, [1, 1], atol=1e-6)


def test_an_error_in_a_callback_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        dj.solve(VALLEY, START, callback=lambda progress: 1 / 0)


@pytest.mark.parametrize("seconds", [0, 12])
def test_a_time_limit_ends_the_run_at_its_best_point(seconds, monkeypatch):
    """The clock moves by a second whenever it is read."""
    seen = []
    plain = dj.solve(VALLEY, START, callback=seen.append)
    clock = types.SimpleNamespace(monotonic=itertools.count().__next__)
    monkeypatch.setattr(_steering, "time", clock)
    found = dj.solve(VALLEY, START, time_limit=seconds)
    assert found.status == dj.Status.TIME_LIMIT and "Raise `time_limit`" in str(found)
    assert seconds / 4 <= found.steps <= max(1, seconds) < plain.steps
    assert_best_of(found, [START, *(progress.x for progress in seen[: found.steps])])


def test_the_step_limit_keeps_its_own_status():
    found = dj.solve(VALLEY, START, max_steps=3, time_limit=1e6, callback=lambda progress: False)
    assert (found.status, found.steps) == (dj.Status.MAX_STEPS, 3)


def test_another_method_is_steered_too():
    options, seen = {"method": dj.methods.SemismoothNewton()}, []
    bowl = dj.Problem(lambda x: jnp.sum(jnp.cosh(x - 1)))
    whole = dj.solve(bowl, START, callback=seen.append, **options)
    assert whole.success and [p.steps for p in seen] == [*range(1, whole.steps + 1)]
    stopped = dj.solve(bowl, START, callback=lambda progress: progress.steps == 2, **options)
    assert (stopped.status, stopped.steps) == (dj.Status.STOPPED, 2)
    assert_array_equal(stopped.x, seen[1].x)
    assert dj.solve(bowl, START, time_limit=0, **options).status == dj.Status.TIME_LIMIT


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
@pytest.mark.parametrize("option", [{"time_limit": 1}, {"callback": print}], ids=min)
def test_under_a_transformation_the_error_points_to_max_steps(transform, option):
    with pytest.raises(TypeError, match=f"`{min(option)}` needs an eager call.*`max_steps`"):
        transform(lambda x: dj.solve(VALLEY, x * np.ones(2), **option).objective)(START)


@pytest.mark.parametrize(
    "option", [{"time_limit": -1}, {"time_limit": np.nan}, {"time_limit": "5"}, {"callback": 3}]
)
def test_bad_values_are_named(option):
    with pytest.raises((TypeError, ValueError), match=f"`{min(option)}` must be"):
        dj.solve(VALLEY, START, **option)


def test_the_log_marks_restarts_and_restoration(capsys):
    curves = dj.Problem(None, eq=lambda x: [x[1] - jnp.exp(x[0]), x[0] - x[1] ** 2])  # never meet
    found = dj.solve(curves, [1.0, 1.0], verbose=True)
    log = log_of(capsys)
    assert found.status == dj.Status.INFEASIBLE
    assert [line[0] for line in log] == [*range(found.steps + 1)]
    assert {"start", "interior", "restoration", "restart"} <= {line[2] for line in log}
    assert_same_run(found, dj.solve(curves, [1.0, 1.0]))
    dj.solve(curves, [1.0, 1.0], verbose=True, method=dj.methods.Hybrid(restarts=0))
    assert "restart" not in {line[2] for line in log_of(capsys)}
