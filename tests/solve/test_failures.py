"""What the printed form of a failed solve says about its rows and variables."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import degenjax as dj

# With no step allowed, a method that leaves its start alone reports on exactly that point.
AT_THE_START = {"method": dj.methods.AugmentedLagrangian(), "max_steps": 0}


def line(solution, topic):
    found = [text for text in str(solution).splitlines() if text.startswith(f"  {topic} ")]
    return found[0].removeprefix(f"  {topic}").strip() if found else None


@pytest.fixture(scope="module")
def batch():
    """The last row of `mass` cannot hold unless its parameter is positive."""
    problem = dj.Problem(
        lambda x, p: x["flow"] @ x["flow"] + (x["level"] - 1) ** 2,
        eq=lambda x, p: {"energy": x["level"] - 2, "mass": jnp.exp(x["flow"]) - p},
        ineq=lambda x, p: x["level"] - 5,
        bounds=({"flow": -1, "level": None}, None),
    )
    x0 = {"flow": np.zeros(4), "level": 0.0}
    p = np.array([[1, 2, 3, 4.0], [1, 2, 3, -1], [1, np.nan, 3, 4]])
    return jax.vmap(lambda p: dj.solve(problem, x0, p))(p)


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def test_the_worst_row_is_named_by_its_place(batch):
    solved, infeasible, undefined = (member(batch, i) for i in range(3))
    assert solved.success and line(solved, "violated") is line(solved, "unbalanced") is None
    assert infeasible.status == dj.Status.INFEASIBLE and line(infeasible, "unbalanced") is None
    assert line(infeasible, "violated").startswith("eq['mass'][3]: 1.4e+00")
    assert line(undefined, "violated").startswith("eq['mass'][1]: nan")


def test_the_names_survive_pickling_and_scan(batch):
    failed = member(batch, 1)
    assert str(pickle.loads(pickle.dumps(failed))) == str(failed)
    last, _ = jax.lax.scan(lambda _, one: (one, None), failed, member(batch, slice(2)))
    assert str(jax.device_get(last)) == str(failed)
    assert "_evidence" not in repr(jax.tree.map(np.shape, failed))


def test_a_solution_of_the_released_fields_prints(batch):
    failed = member(batch, 1)
    names = [field.name for field in dataclasses.fields(failed) if field.name[0] != "_"]
    rebuilt = dj.Solution(*(getattr(failed, name) for name in names))
    assert "INFEASIBLE" in str(rebuilt) and line(rebuilt, "violated") is None


def test_the_advice_fits_what_the_point_shows(batch):
    def stuck(solution, steps=500, **changes):
        return str(solution.replace(status=np.int32(dj.Status.MAX_STEPS), steps=steps, **changes))

    def causes(text):
        return [word for word in ("conflict", " ray", "kink") if word in text]

    solved, infeasible = member(batch, 0), member(batch, 1)
    assert causes(str(infeasible)) == causes(stuck(infeasible)) == ["conflict"]
    assert causes(stuck(infeasible, steps=3)) == causes(stuck(solved)) == []
    sloped = solved._evidence.replace(slopes=np.array([0, 0, 50.0, 0, 0]))
    assert causes(stuck(solved, _evidence=sloped)) == ["kink"]
    far = stuck(solved, x={"flow": np.array([1, 3e12, 0, 0]), "level": 2.0}, objective=-1e12)
    assert causes(far) == [" ray"] and line(far, "farthest") == "x['flow'][1]: 3.0e+12"


def test_a_long_array_hides_no_other_constraint(batch):
    failed = member(batch, 1)
    evidence = failed._evidence.replace(rows=np.array([0, 9, 8, 7, 6, 0.5]))
    text = line(failed.replace(_evidence=evidence), "violated")
    assert text.endswith("eq['mass'][2]: 7.0e+00 and 2 more, such as ineq: 5.0e-01")


def test_boxes_slopes_and_the_ranking_in_the_users_units():
    box = dj.Box(lambda x: x[:3], lambda x: x[3:6], [0, -np.inf, 0], [1, np.inf, np.inf])
    problem = dj.Problem(
        lambda x: (x[6] - 4) ** 2,
        ineq=lambda x: [1e6 * (x[6] - 0.999), 1e-6 * (x[6] + 2), x[6] - 2],
        complementarity=box,
    )
    found = dj.solve(problem, [1.5, 0, 0, 0, 2, 1, 1], **AT_THE_START)
    assert line(found, "violated") == (
        "ineq[0]: 1.0e+03, pairs[1]: 2.0e+00, pairs[0]: -5.0e-01 and 1 more"
    )
    assert line(found, "unbalanced").startswith("x[6]: -6.0e+00")
