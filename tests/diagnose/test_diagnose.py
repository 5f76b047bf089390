"""`diagnose`. It needs only a point and a status, so most cases compile no solve."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import degenjax as dj
from degenjax._diagnose._degree import within_degree

HOURS = 24


def ended(x, status=dj.Status.MAX_STEPS, **multipliers):
    """The result of a solve that ended at `x`."""
    x = x if isinstance(x, dict) else np.array(x, float)
    success = status == dj.Status.SOLVED
    return dj.Solution(x, 0.0, dj.Multipliers(**multipliers), status, success, 0, 1, 1, 9, False)


def total(shifts):
    return sum(np.abs(leaf).sum() for leaf in jax.tree.leaves(shifts))


def battery(x, p):
    before = jnp.concatenate([jnp.array([40.0]), x["stored"][:-1]])
    return {
        "balance": x["coal"] + x["gas"] + x["out"] - x["in"] - p["load"],
        "storage": x["stored"] - before - 0.9 * x["in"] + x["out"] / 0.9,
    }


CAPACITY = {"coal": 60, "gas": 50, "in": 20, "out": 20, "stored": 80}
DISPATCH = dj.Problem(
    lambda x, p: jnp.sum(20 * x["coal"] + 45 * x["gas"] + 0.05 * x["gas"] ** 2),
    eq=battery,
    ineq=lambda x, p: {"cap": jnp.sum(x["coal"] + 0.4 * x["gas"]) - p["cap"]},
    complementarity=(lambda x, p: x["in"], lambda x, p: x["out"]),
    bounds=({"coal": 0, "gas": 0, "in": None, "out": None, "stored": 0}, CAPACITY),
)
LOAD = 75 + 20 * np.sin(np.arange(HOURS) / 4)
IDLE = {name: np.zeros(HOURS) for name in CAPACITY}


@pytest.mark.parametrize("peak", [131, 200])
def test_an_hour_whose_load_exceeds_all_capacity(peak):
    params = {"load": np.where(np.arange(HOURS) == 7, peak, LOAD), "cap": 1e4}
    report = dj.diagnose(DISPATCH, dj.solve(DISPATCH, IDLE, params), params)
    limits = {f"upper['{name}'][7]" for name in ("coal", "gas", "out")}
    assert set(report.conflict) == {"eq['balance'][7]", "G[7]", *limits}
    assert report.proved and report.ray is None
    assert_allclose([report.relaxation.eq["balance"][7], -total(report.relaxation)], 130 - peak)
    assert "eq['balance'][7]" in str(report) == str(pickle.loads(pickle.dumps(report)))


def test_a_cap_that_is_too_low():
    params = {"load": LOAD, "cap": 500.0}
    report = dj.diagnose(DISPATCH, dj.solve(DISPATCH, IDLE, params), params)
    assert "ineq['cap']" in report.conflict and "together: ineq['cap']" in report.reasons[0]

    # The same model for `linprog`, over (coal, gas, in, out, stored).
    one, none = np.eye(HOURS), np.zeros((HOURS, HOURS))
    rows = {"ineq['cap']": (np.repeat([1, 0.4, 0, 0, 0], HOURS), 500)}
    balance = np.hstack([one, one, -one, one, none])
    storage = np.hstack([none, none, -0.9 * one, one / 0.9, one - np.eye(HOURS, k=-1)])
    for t in range(HOURS):
        rows[f"eq['balance'][{t}]"] = balance[t], LOAD[t]
        rows[f"eq['storage'][{t}]"] = storage[t], 40 * (t == 0)
        for (name, most), unit in zip(CAPACITY.items(), np.eye(5 * HOURS)[t::HOURS], strict=True):
            lower = {"in": "G", "out": "H"}.get(name, f"lower['{name}']")
            rows[f"{lower}[{t}]"], rows[f"upper['{name}'][{t}]"] = (-unit, 0), (unit, most)

    def holds(names):
        sides = [(s, rows[name]) for name in names for s in (1, -1)[: 1 + name.startswith("eq")]]
        a, b = zip(*((s * row, s * limit) for s, (row, limit) in sides), strict=True)
        return linprog(np.zeros(5 * HOURS), a, b, bounds=(None, None)).success

    assert not holds(report.conflict)
    assert all(holds(set(report.conflict) - {name}) for name in report.conflict)


LINEAR = dj.Problem(
    lambda x, p: x @ p["q"] @ x / 2 + p["c"] @ x, ineq=lambda x, p: p["a"] @ x - p["b"]
)


@pytest.mark.parametrize("seed", range(12))
def test_random_systems_in_any_units(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(12, 4)), random.normal(size=12) + 0.7
    rows, columns = (10 ** random.uniform(-6, 6, size) for size in a.shape)
    params = {"q": np.eye(4), "c": np.ones(4), "a": rows[:, None] * a * columns, "b": rows * b}
    report = dj.diagnose(LINEAR, ended(10 / columns), params)

    def holds(index):
        return linprog(np.zeros(4), a[index], b[index], bounds=(None, None)).success

    members = [int(name[5:-1]) for name in report.conflict]
    assert bool(members) != holds(slice(None)) and report.ray is None
    if members:
        assert not holds(members)
        assert all(holds(list(rest)) for rest in itertools.combinations(members, len(members) - 1))
        b = b + report.relaxation.ineq / rows + 1e-9
        assert holds(slice(None))


@pytest.mark.parametrize("rank", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_rays_of_linear_and_quadratic_programs(seed, rank):
    random = np.random.default_rng(seed)
    ray, a, c = random.normal(size=4), random.normal(size=(12, 4)), random.normal(size=4)
    root = random.normal(size=(rank, 4))
    root -= np.outer(root @ ray, ray) / (ray @ ray)
    a, c = -np.sign(a @ ray)[:, None] * a, -np.sign(c @ ray) * c
    params = {"q": root.T @ root, "c": c, "a": a, "b": random.normal(size=12)}
    report = dj.diagnose(LINEAR, ended(np.zeros(4) + seed * 1e12 * ray), params)
    assert report.proved and not report.conflict and np.abs(report.ray).max() == 1
    assert (a @ report.ray).max() < 1e-10 and c @ report.ray < -1e-3
    assert_allclose(root @ report.ray, 0, atol=1e-10)
    assert dj.diagnose(LINEAR, ended(1e9 * ray), params | {"q": 1e-10 * np.eye(4)}).ray is None


def first(x):
    return x[0]


def second(x):
    return x[1]


@pytest.mark.parametrize(
    ("problem", "x", "ray", "proved"),
    [
        (dj.Problem(lambda x: 10 * (x[0] - 2 * x[1]) ** 2 - x[1]), [0, 0], [1, 0.5], True),
        (dj.Problem(lambda x: -x[0] * x[1], bounds=(0, None)), [0, 0], [1, 1], True),
        (dj.Problem(lambda x: -x.sum(), complementarity=(first, second)), [0, 3], [0, 1], True),
        (dj.Problem(lambda x: x[1] ** 2 - jnp.log(x[0]), bounds=(1, None)), [9, 1], [1, 0], False),
        (dj.Problem(lambda x: -x[0], ineq=lambda x: x[1] ** 2 - x[0]), [9, 1], [1, 0], False),
        (dj.Problem(lambda x: jnp.exp(-x[0]) + x[1] ** 2), [9, 0], None, False),
        (dj.Problem(lambda x: -x[0], ineq=lambda x: x @ x - 1e8), [0, 0], None, False),
    ],
)
def test_rays_with_curvature_and_pairs(problem, x, ray, proved):
    report = dj.diagnose(problem, ended(x))
    assert report.proved == proved and (report.ray is None) == (ray is None)
    assert ray is None or np.allclose(report.ray, ray)


def test_a_conflict_that_needs_its_pair():
    problem = dj.Problem(
        None,
        ineq=lambda x: [1 - x[0], 2 - x[1], x[2] - 5],
        complementarity=(lambda x: x[::2], lambda x: x[1::2]),
    )
    report = dj.diagnose(problem, ended(np.ones(4), dj.Status.STALLED))
    assert report.proved and report.conflict == ("ineq[0]", "ineq[1]", "pairs[0]")
    assert total(report.relaxation) == pytest.approx(1)


def test_a_conflict_with_a_box_has_shifts_in_its_terms():
    box = dj.Box(first, second, 0, 10)  # x[1] > 0 needs x[0] = 0
    problem = dj.Problem(None, eq=lambda x: 100 * (x - np.array([9.5, 3])), complementarity=box)
    report = dj.diagnose(problem, ended([0, 0]))
    assert report.conflict == ("eq[0]", "eq[1]", "pairs")
    assert_allclose([report.relaxation.g, report.relaxation.h], [0, -3], atol=1e-12)


def test_a_nonlinear_conflict_is_called_local():
    problem = dj.Problem(
        None, ineq=lambda x: [x[2] ** 2 - 4, x[:2] @ x[:2] - 1, 3 - x[0] - x[1]], bounds=(-5, 5)
    )
    report = dj.diagnose(problem, ended([1, 1, 1]), names={"ineq": ["other", "disc", "line"]})
    assert report.conflict == ("disc", "line") and not report.proved and "local" in str(report)
    assert_allclose(report.relaxation.ineq, [0, 0, 3 - np.sqrt(2)], atol=1e-3)


@pytest.mark.parametrize("eq", [lambda x: x**2 - 1, lambda x: x**3 - 3 * x + 3])
def test_a_stationary_violation_is_no_conflict(eq):
    for x in (0, 1.01):
        report = dj.diagnose(dj.Problem(None, eq=eq), ended([x], dj.Status.INFEASIBLE))
        assert not report.conflict and report.relaxation is None and "can hold" in str(report)


def test_one_bad_choice_of_sides_is_no_conflict():
    def conflict(least):  # The start has x[0] = 0, and only x[1] = 0 can serve.
        rows = lambda x: [1 - x[0] - x[0] ** 3, least - jnp.sinh(x[1])]  # noqa: E731
        problem = dj.Problem(None, ineq=rows, complementarity=(first, second))
        return dj.diagnose(problem, ended([0, 5])).conflict

    assert conflict(0.0) == () and conflict(1.0) == ("ineq[0]", "ineq[1]", "pairs")


@pytest.mark.parametrize("limit", [1e20, np.inf])
def test_a_row_with_no_limit_stops_no_ray(limit):
    problem = dj.Problem(lambda x: -x[0], ineq=lambda x: x - limit, bounds=(0, limit))
    report = dj.diagnose(problem, ended([1]))
    assert report.proved and report.ray.tolist() == [1]


def test_single_precision():
    found = ended([0, 0]).replace(x=np.zeros(2, np.float32))
    valley = dj.Problem(lambda x: 10 * (x[0] - 2.1 * x[1]) ** 2 - x[1])
    assert_allclose(dj.diagnose(valley, found).ray, [1, 1 / 2.1], rtol=1e-5)
    narrow = dj.Problem(None, ineq=lambda x: [x.sum() - 1, 1.01 - x.sum()])
    assert total(dj.diagnose(narrow, found).relaxation) == pytest.approx(0.01, rel=1e-4)


def test_only_what_is_affine_everywhere_counts_as_affine():
    def rows(x):
        rollout = jax.lax.scan(lambda s, u: (0.5 * s + u,) * 2, 0.0, x)[1]
        bent = jax.lax.scan(lambda s, u: (jnp.abs(s) + u,) * 2, 0.0, x)[1]
        mixed = np.eye(4)[[0, 3]] @ jnp.concatenate([x / 3, jnp.exp(-((x - 100) ** 2))])
        far = jnp.where(x[0] > 1e30, 0, x[0])
        return jnp.r_[rollout[1], mixed, bent[1], far, x[0] * x[1], x[0] ** 2 * x[1]]

    assert within_degree(rows, np.zeros(2), 1).tolist() == [1, 1, 0, 0, 0, 0, 0]
    assert within_degree(rows, np.zeros(2), 2).tolist() == [1, 1, 0, 0, 0, 1, 0]


def distance(*target):
    return lambda x: jnp.sum((x - np.array(target)) ** 2)


@pytest.mark.parametrize(
    ("problem", "x", "multipliers", "words"),
    [
        (
            dj.Problem(
                lambda x: x @ x / 2,
                eq=lambda x: x.sum() - 1,
                ineq=lambda x: [x[0] - 9, x[0] - 2 * x[1] + 0.5],
            ),
            [0.5, 0.5],
            {"eq": -0.5},
            "Weakly active, at the limit but with no multiplier: ineq[1].",
        ),
        (
            dj.Problem(distance(0, -1), bounds=(0, None)),
            [2e-5, 0],
            {"lower": [4e-5, 2]},
            "no multiplier: lower[0].",
        ),
        (
            dj.Problem(distance(1, 0, -1, -1), complementarity=(lambda x: x[:2], lambda x: x[2:])),
            [1, 0, 0, 0],
            {"h": [2, 2]},
            "a multiplier of zero: pairs[1].",
        ),
        (
            dj.Problem(distance(1, 1), complementarity=(first, second)),
            [0, 0],
            {"g": -2, "h": -2},
            "a negative multiplier: pairs.",
        ),
        (dj.Problem(distance(0), eq=lambda x: x**2), [0], {}, "gradient of zero: eq[0]."),
        (dj.Problem(lambda x: (x[0] + x[2]) ** 2 + x[1] ** 2), [0] * 3, {}, "in x[0], x[2],"),
        (
            dj.Problem(distance(0, 0), eq=lambda x: [x[0], x[1], 2 * x[0]]),
            [0, 0],
            {},
            "dependent: eq[0], eq[2].",
        ),
    ],
)
def test_why_a_solution_has_no_derivative(problem, x, multipliers, words):
    _, reason = dj.diagnose(problem, ended(x, dj.Status.SOLVED, **multipliers)).reasons
    assert words in reason


def test_a_kink_of_abs_is_named_after_a_real_solve():
    problem = dj.Problem(lambda x: distance(3, 0.2, -2)(x) / 2 + jnp.abs(x).sum())
    found = dj.solve(problem, np.ones(3))
    (reason,) = dj.diagnose(problem, found).reasons
    assert "slope of the objective jumps in x[1]." in reason and "-t <= u <= t" in reason
    assert "kink" in str(found)


@pytest.mark.parametrize("near", [0, 1e-7, 0.07])
def test_a_norm_at_zero(near):
    problem = dj.Problem(
        distance(0.1, 0.2, -3),
        ineq=lambda x: {"cone": jnp.linalg.norm(x[:2]) - x[2], "far": jnp.abs(x[0]) - 5},
    )
    reason = dj.diagnose(problem, ended([near, -near, 1.5 * near])).reasons[-1]
    assert "slope of ineq['cone'] jumps in x[0], x[1]." in reason and "in `cones`" in reason


def test_undefined_rows_are_named_and_smooth_ones_are_not_blamed():
    problem = dj.Problem(lambda x: jnp.cosh(5 * x).sum(), eq=lambda x: jnp.log(x))
    report = dj.diagnose(problem, ended([1, -1], dj.Status.NOT_FINITE))
    assert not report.conflict and "The value of eq[1] is NaN" in str(report)
    assert "no ray or kink" in str(dj.diagnose(problem, ended([1, 2])))


def test_bounds_that_cross_through_the_parameters():
    problem = dj.Problem(
        lambda x, p: x @ x, eq=lambda x, p: x[0] + x[2] - 1, bounds=(lambda p: p, 2.0)
    )
    floors = np.array([0, 3.5, -1])
    found = jax.jit(lambda p: dj.solve(problem, np.ones(3), p))(floors)
    report = dj.diagnose(problem, found, floors)
    assert report.status == dj.Status.INFEASIBLE and report.proved
    assert report.conflict == ("lower[1]", "upper[1]")
    assert total(report.relaxation) == pytest.approx(1.5)


def test_bad_arguments_are_named():
    problem, found = dj.Problem(jnp.sum), ended([1.0])
    with pytest.raises(TypeError, match="`solution`"):
        dj.diagnose(problem, found.x)
    with pytest.raises(ValueError, match="batch"):
        dj.diagnose(problem, jax.tree.map(lambda leaf: np.stack([leaf] * 2), found))
    with pytest.raises(TypeError, match="jit"):
        jax.jit(lambda found: dj.diagnose(problem, found))(found)
    with pytest.raises(ValueError, match="1 names"):
        dj.diagnose(problem, found, names={"x": ["a", "b"]})
