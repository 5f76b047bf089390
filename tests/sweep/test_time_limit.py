"""A sweep against the clock. The clock here is a model, so that no test depends on real time."""

import types

import jax
import numpy as np
import pytest

import degenjax as dj
from degenjax._sweep import _deadline

EXAMPLE = dj.problems.get("scholtes3")
STARTS = np.random.default_rng(0).uniform(*EXAMPLE.box, (200, 2))


def sweep(starts=STARTS, **options):
    return jax.device_get(dj.sweep(EXAMPLE.problem, starts, chunk_size=64, **options))


@pytest.fixture
def clock(monkeypatch):
    """It moves by `tick` at each reading, and whenever a test adds to `now`."""
    state = types.SimpleNamespace(now=0.0, tick=0.0)

    def monotonic():
        state.now += state.tick
        return state.now

    monkeypatch.setattr(_deadline, "time", types.SimpleNamespace(monotonic=monotonic))
    return state


def assert_same(found, plain, members=...):
    for field in ("status", "steps", "x"):
        np.testing.assert_array_equal(*(getattr(s, field)[members] for s in (found, plain)))


@pytest.mark.parametrize("max_steps", [None, 0, 5])
@pytest.mark.parametrize("seconds", [1e6, np.inf])
def test_an_ample_limit_changes_nothing_and_compiles_nothing(max_steps, seconds, compilations):
    plain = sweep(max_steps=max_steps)
    compilations.clear()
    assert_same(sweep(max_steps=max_steps, time_limit=seconds).solutions, plain.solutions)
    assert not compilations


def test_with_no_time_every_member_stays_at_its_start():
    result = sweep(time_limit=0)
    found = result.solutions
    assert (found.status == dj.Status.TIME_LIMIT).all() and not found.success.any()
    np.testing.assert_array_equal(found.x, STARTS)
    assert result.best.objective == pytest.approx(np.sum((STARTS[0] - 1) ** 2) / 2)
    assert result.minima() == [] and "200 TIME_LIMIT" in str(result)
    assert "Raise `time_limit`" in str(jax.tree.map(lambda leaf: leaf[-1], found))


def test_members_that_finish_in_time_have_their_usual_result(clock):
    clock.tick = 1
    result = sweep(time_limit=20)
    found = result.solutions
    assert set(found.status) == {dj.Status.SOLVED, dj.Status.TIME_LIMIT}
    assert_same(found, sweep().solutions, found.success)
    assert result.best.objective == pytest.approx(0.5)


def modelled(clock, needs, seconds):
    """Members that need so many steps, at 10 µs each and 1 ms a call."""
    like = sweep(max_steps=0).solutions

    def solve(members, limit):
        steps = np.minimum(needs[members], limit)
        clock.now += 1e-3 + 1e-5 * np.sum(steps + 1)
        done = needs[members] <= limit
        status = np.where(done, dj.Status.SOLVED, dj.Status.MAX_STEPS).astype(np.int32)
        found = jax.tree.map(lambda leaf: leaf[0 * members], like)
        return found.replace(steps=steps.astype(np.int32), status=status, success=done)

    return _deadline.run_against_clock(solve, np.zeros((len(needs), 2)), 4096, 2000, seconds)


@pytest.mark.parametrize("hard", [0, 0.01, 0.3])
@pytest.mark.parametrize("seconds", [0.3, 3])
def test_the_time_is_kept_and_goes_into_finished_members(clock, hard, seconds):
    random = np.random.default_rng(0)
    needs = np.where(random.random(100_000) < hard, 1500, random.integers(10, 30, 100_000))
    found = modelled(clock, needs, seconds)
    assert 0.9 * seconds <= clock.now <= 1.1 * seconds
    in_turn = np.searchsorted(1e-5 * np.cumsum(needs + 1), seconds)
    assert found.success.sum() >= 0.7 * in_turn
    assert (found.status[~found.success] == dj.Status.TIME_LIMIT).all()


def test_time_for_a_little_more_than_all_finishes_all(clock):
    needs = np.random.default_rng(0).geometric(0.03, 20_000)
    assert modelled(clock, needs, 1.5 * 1e-5 * np.sum(needs + 1)).success.all()


def test_bad_limits_are_named():
    with pytest.raises(ValueError, match="`time_limit` must be a number"):
        sweep(time_limit=-1)
    with pytest.raises(TypeError, match=r"`time_limit` needs an eager call.*`max_steps`"):
        jax.jit(lambda starts: dj.sweep(EXAMPLE.problem, starts, time_limit=1))(STARTS)
