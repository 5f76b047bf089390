"""The parts of the default method, each on a model whose answer is known."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj
from degenjax._engine._method import Job
from degenjax._kkt import Constraints, Direction, Inertia, Model, Newton, Request
from degenjax._model._form import Units
from degenjax.methods import StandardForm
from degenjax.methods._hybrid._barrier import Interior, Reach, next_mu
from degenjax.methods._hybrid._direction import find_direction
from degenjax.methods._hybrid._launch import prepared
from degenjax.methods._hybrid._line_search import Progress, Trial, judge, search
from degenjax.methods._hybrid._settings import Settings
from degenjax.methods._hybrid._state import Phase, blank_run

SETTINGS = Settings(soft=0, radius=np.inf)
YES, ZERO = np.True_, np.float64(0)


def model_of(problem, x):
    """The model in the user's own units, and a state that has no slacks yet."""
    form = StandardForm.of(problem, x)
    point, blank = form.iterate(x), blank_run(form)
    local = form._derivatives(point.x, point.y)
    units = Units(jnp.ones(form.n), jnp.ones(form.m), ZERO + 1)
    state = blank.barrier.replace(
        x=point.x, centre=point.x, rows=local.rows, radius=ZERO + np.inf, funnel=ZERO + 100
    )
    return Model(Constraints(form, units, blank.plan.pinned), point, local), state


@pytest.mark.parametrize(
    ("theta", "new_theta", "expected", "rise", "accepted"),
    [
        (0, 0, -1, -0.5, True),
        (0, 0, -1, 0.1, False),
        (1, 0.5, 1, 1, True),  # pays for feasibility
        (1, 2, -1, -1, True),  # gives some up, within the funnel
        (1, 20, -1, -1, False),
        (1, 1, 1, 1, False),
    ],
)
def test_a_trial_must_gain_something_and_stay_in_the_funnel(
    theta, new_theta, expected, rise, accepted
):
    trial = Progress(*jnp.array([theta, new_theta, expected, rise, 0.0]))
    verdict, funnel = judge(SETTINGS, trial, ZERO, ZERO + 10)
    assert verdict == accepted
    assert not accepted or new_theta <= funnel <= 10


@pytest.mark.parametrize(
    ("objective", "step", "cuts"),
    [
        (lambda x: (x - 1) ** 2, -2, 0),
        (lambda x: jnp.sqrt(1 + x**2), -30, 2),  # Newton's step, which ends at −27
        (lambda x: x - jnp.log(x), -6, 1),  # and one that leaves the domain
    ],
)
def test_the_search_takes_the_longest_step_that_descends(objective, step, cuts):
    @jax.jit
    def searched():
        model, state = model_of(dj.Problem(objective), 3.0)
        direction = Direction(jnp.full(1, step, float), state.dual, state.dual)
        return search(
            SETTINGS, model, state, direction, state.slack, ZERO,
            longest=ZERO + 1, wanted=YES, judges=YES,
        )  # fmt: skip

    trial, length = searched(), SETTINGS.backtrack**cuts
    assert trial.accepted and objective(trial.x[0]) < objective(3.0)
    assert_allclose([trial.length, *trial.x], [length, 3 + length * step])


def test_mu_is_the_gap_times_the_cube_of_what_the_predictor_leaves():
    found = next_mu(ZERO + 2, jnp.array([0, 1, 2, 5.0]), ZERO + 0.01)
    assert_allclose(found, [0.01, 0.25, 2, 2])


def test_the_predictor_lowers_mu_faster_than_the_monotone_rule():
    """min x with x >= 0, at the point of the path with μ = 0.1, where the predictor is exact."""

    @jax.jit
    @chex.assert_max_traces(n=1)
    def aimed(settings):
        model, state = model_of(dj.Problem(lambda x: x, bounds=(0, None)), 0.1)
        state = state.replace(
            slack=jnp.full(1, 0.1), dual=jnp.ones(1), mu=ZERO + 0.1, handover=ZERO + 1e-4
        )
        model.gradient -= state.dual
        interior, nothing = Interior(settings, model, state), 0 * state.dual
        request = interior.request(nothing)
        return find_direction(settings, interior, request, nothing, nothing, ZERO, YES, YES).aim.mu

    adaptive, monotone = (aimed(SETTINGS._replace(adaptive=on)) for on in (1, 0))
    assert monotone == pytest.approx(0.1 / SETTINGS.mu_down)
    assert 0 < adaptive < 1e-5


def test_mu_of_a_stage_follows_the_force_on_the_products():
    """At x = (1, 1) with τ = 2, where the product's slack is 1 and the gradient is balanced."""

    @jax.jit
    def aimed(force, many_pairs=SETTINGS.many_pairs):
        pair = lambda x: x[0], lambda x: x[1]
        model, state = model_of(dj.Problem(None, complementarity=pair), np.ones(2))
        dual = jnp.array([0.1, 0.1, force])
        state = state.replace(
            slack=jnp.ones(3), dual=dual, mu=ZERO + 0.1, tau=ZERO + 2, handover=ZERO + 1e-4
        )
        model.gradient += 100  # so that τ stays
        interior = Interior(SETTINGS._replace(mu_by_error=0, many_pairs=many_pairs), model, state)
        perfect = Direction(0 * state.x, 0 * dual, -dual)
        reach = Reach(0 * dual, ZERO + 1, ZERO + 1)
        return interior.corrected(interior.first_aim(), perfect, reach).mu

    # A twentieth of ten times the force, within the limits on that size and on a rise of μ.
    assert_allclose([aimed(f) for f in (1e-4, 0.1, 0.3, 10.0)], [0.005, 0.05, 0.15, 0.2])
    # With ten times `many_pairs`, the stage's error is 0.03 τ, and no longer its limit of 0.5.
    assert_allclose(aimed(0.1, 0.1), 0.006)


@pytest.mark.parametrize(("many_pairs", "share"), [(1, 0.8), (0, 0.1)])
def test_with_many_pairs_the_duals_wait_for_a_blocked_step(many_pairs, share):
    pair = lambda x: x[0], lambda x: x[1]
    problem = dj.Problem(None, lambda x: x[0] - x[1], complementarity=pair)

    @jax.jit
    def duals():
        model, state = model_of(problem, np.ones(2))
        ones = jnp.ones_like(state.dual)
        state = state.replace(slack=ones, dual=ones, mu=ZERO + 1, tau=ZERO + 2)
        interior = Interior(SETTINGS._replace(many_pairs=many_pairs), model, state)
        step, reach = Direction(state.x, ones, ones), Reach(ones, ZERO + 0.1, ZERO + 0.8)
        trial = Trial(reach.primal, ZERO + 1, YES, state.funnel, ZERO, state.x, state.rows, ones)
        return interior.stepped(state.mu, step, reach, ZERO, trial).dual

    assert_allclose(duals(), 1 + share)


def test_a_remedy_keeps_the_units_of_a_problem_with_pairs():
    """At this corner x₂ is a rounding error, which a new fit takes for its size."""
    problem = dj.Problem(
        lambda x: 1e3 * x[0] ** 2,
        lambda x: x[2] * (1 + x[0]),
        complementarity=(lambda x: x[0], lambda x: x[1]),
    )

    @jax.jit
    def units(anew):
        form = StandardForm.of(problem, np.array([1, 1, 1e-20]))
        point, run = form.iterate(np.array([1, 1, 1e-20])), blank_run(form)
        run = run.replace(
            phase=jnp.int32(Phase.LAUNCH),
            point=point,
            derivatives=form._derivatives(point.x, point.y),
            units=run.units.replace(x=jnp.array([2.0, 3, 4])),
            plan=run.plan.replace(provisional=anew),
        )
        return prepared(form, SETTINGS, Job(point, False, 1, None, None), run).units.x

    assert_allclose(units(False), [2, 3, 4])
    assert units(True)[2] < 1e-10


def test_a_restoration_keeps_tau_until_it_has_converged():
    """At x = (1, 1) with τ = 2, where the only error is that of the gradient."""

    @jax.jit
    def next_tau(error, softness):
        pair = lambda x: x[0], lambda x: x[1]
        model, state = model_of(dj.Problem(None, complementarity=pair), np.ones(2))
        state = state.replace(
            slack=jnp.ones(3), dual=jnp.full(3, 1e-9), tau=ZERO + 2, softness=softness
        )
        model.gradient += error
        return Interior(SETTINGS, model, state).state.tau

    assert next_tau(0.01, 0.0) < 2
    assert next_tau(0.01, 1.0) == 2
    assert next_tau(1e-6, 1.0) < 2


def test_the_shift_answers_only_to_curvature_along_the_constraints():
    """The row, which is stated twice, leaves x₁ and x₂ free."""

    @jax.jit
    @chex.assert_max_traces(n=1)
    def solved(curvatures):
        problem = dj.Problem(lambda x: curvatures @ x**2 / 2 + x.sum(), eq=lambda x: [x[0] - 2] * 2)
        model, state = model_of(problem, np.zeros(3))
        request = Request(
            model.gradient, state.dual, state.dual + 1e-9, ZERO, YES, np.zeros(0), YES
        )
        newton = Newton(model, request, Inertia(*jnp.array([0, 1e-4, 8, 1e20])), YES)
        first = step = Direction(0 * state.x, state.dual, state.dual)
        for _ in range(2):
            step = newton.refined(step, model.rows)
        chex.assert_trees_all_equal_shapes_and_dtypes(step, first)
        return newton.shift, newton.definite, step

    for curvatures, least in [([1.0, 2, 3], 0), ([-5.0, 2, 3], 0), ([1.0, -2, 3], 2)]:
        shift, definite, step = solved(np.array(curvatures))
        assert definite and least <= shift <= 8 * least
        shifted = np.array(curvatures) + shift
        assert_allclose(step.x, [2, *(-1 / shifted[1:])], rtol=1e-12)
        assert step.dual.sum() == pytest.approx(-1 - 2 * shifted[0])


def test_a_restoration_runs_only_in_a_conflict_and_ends_at_its_least_squares_point():
    """x = 0 and x = gap cannot both hold, and the objective pulls away from their middle."""
    problem = dj.Problem(lambda x, gap: (x - 9) ** 2, eq=lambda x, gap: [x, x - gap])
    solution = dj.solve(problem, 5.0, 2.0, history=True, max_steps=100)
    restores = np.asarray(solution.history.kind) == dj.StepKind.RESTORATION
    assert solution.status == dj.Status.INFEASIBLE
    assert solution.history.x[restores][-1] == pytest.approx(1, abs=1e-3)

    solution = dj.solve(problem, 5.0, 0.0, history=True, max_steps=100)
    assert solution.success and dj.StepKind.RESTORATION not in np.asarray(solution.history.kind)
