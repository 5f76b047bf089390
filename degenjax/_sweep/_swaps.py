"""Improves the support of a `Cardinality` constraint by exchanging one entry at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join
from degenjax._engine import _driver
from degenjax._engine._method import Job, Method, Outcome
from degenjax._model._form import StandardForm
from degenjax._reformulations import Kind, Pairs, ranks
from degenjax._solution import Stationarity, Status
from degenjax._support._loops import while_loop
from degenjax._support._pytree import Record, select

_PATIENCE = 24  # swaps in a row that gain nothing
_STEPS_PER_SWAP = 40  # beyond these, its support is most likely infeasible
_RELAXED_EVERY = 4  # The other members that explore begin on the largest entries of their starts.


class _Search(Record):
    """`misses` counts the swaps since the last gain, and is −1 before the first solve."""

    best: Outcome
    misses: Array


def run_with_swaps(form: StandardForm, method: Method, job: Job, *_: Any) -> tuple[Outcome, None]:
    """Solves, and then tries the most promising swaps. All steps count towards one limit."""
    assert form._choices is not None
    swaps = sum(
        quota.zeros * (quota.stop - quota.start - quota.zeros) for quota in form._choices.quotas
    )
    first = job.replace(warm=jnp.asarray(job.warm), branch=_first_branch(form, job))

    def solve(job: Job) -> Outcome:
        return _driver.run(form, method, job, None, False)[0]

    def goes_on(search: _Search) -> Array:
        may_gain = (search.misses < min(swaps, _PATIENCE)) & _is_solved(search.best)
        return (search.misses < 0) | (may_gain & (search.best.steps < job.max_steps))

    def attempt(search: _Search) -> _Search:
        best, is_first = search.best, search.misses < 0
        steps = jnp.minimum(_STEPS_PER_SWAP, job.max_steps - best.steps)
        swap = first.replace(
            start=jax.tree.map(jnp.zeros_like, best.iterate).replace(x=best.iterate.x),
            warm=jnp.asarray(False),
            max_steps=jnp.where(goes_on(search), steps, -1),
            branch=_swapped(form, best, search.misses),
        )
        new = solve(select(is_first, first, swap))
        gain, size = best.found.objective - new.found.objective, jnp.abs(best.found.objective)
        gains = is_first | (_is_solved(new) & (gain > 100 * form.tol * size))
        best = select(gains, new, best).replace(steps=best.steps + new.steps)
        return _Search(best, jnp.where(gains, 0, search.misses + 1))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, first))
    return while_loop(goes_on, attempt, _Search(blank, jnp.int32(-1))).best, None


def _is_solved(outcome: Outcome) -> Array:
    passes = outcome.found.stationarity >= Stationarity.M.value
    return passes & (outcome.status != Status.UNBOUNDED.value)


def _as_branch(form: StandardForm, is_zero: Array, wanted: Any = True) -> Array:
    """Pins the counted pairs and their twins. All others stay relaxed."""
    assert form._choices is not None
    entries = form.traced.layout.origins.g
    pins = np.isin(entries, entries[form._choices.kinds == Kind.COUNTED]) & wanted
    return join([pins & is_zero, pins & ~is_zero])


def _first_branch(form: StandardForm, job: Job) -> Array:
    assert form._choices is not None
    *_, a, b = form.split(form.evaluate(form.clip(job.start.x))[1])
    explores = job.member is not None and job.member % _RELAXED_EVERY > 0
    return _as_branch(form, form._choices.choose(Pairs(a, b)), explores)


def _swapped(form: StandardForm, best: Outcome, number: Array) -> Array:
    """Zeros that are held by a large force come in first, and small entries go out first."""
    choices, units = form._choices, best.units
    assert choices is not None
    *_, a, b = form.split(best.local.rows / units.rows)
    # A bound that holds an entry too may bear any part of its force.
    pull = best.iterate.y @ best.local.jacobian + best.iterate.z_upper - best.iterate.z_lower
    others = form.split(best.iterate.y)
    rest = join([*others[:2], 0 * others[2], 0 * others[3]]) @ best.local.jacobian
    *_, forces, _ = form.split(best.local.jacobian @ (units.x**2 * (pull - rest)) / units.rows)
    is_zero = choices.choose(Pairs(a, b))
    turn, number = number % len(choices.quotas), number // len(choices.quotas)
    for place, (start, stop, zeros) in enumerate(choices.quotas):
        if 0 < zeros < stop - start:
            own, kept = is_zero[start:stop], stop - start - zeros
            entering, leaving = jnp.asarray(_order(zeros, kept)).at[number].get(mode="clip")
            enters = ranks(jnp.where(own, -jnp.abs(forces[start:stop]), np.inf)) == entering
            leaves = ranks(jnp.where(own, np.inf, jnp.abs(a[start:stop]))) == leaving
            is_zero = is_zero.at[start:stop].set(own ^ ((enters | leaves) & (turn == place)))
    return _as_branch(form, is_zero)


def _order(entering: int, leaving: int) -> np.ndarray:
    """Pairs of ranks, by their sum."""
    pairs = np.indices((min(entering, _PATIENCE), min(leaving, _PATIENCE))).reshape(2, -1).T
    return pairs[np.argsort(pairs.sum(axis=1), kind="stable")][:_PATIENCE]
