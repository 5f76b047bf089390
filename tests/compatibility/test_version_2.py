"""What users wrote against the second release, commit f191682, or stored with it, keeps working."""

import dataclasses
import pickle
from pathlib import Path

import jax
import pytest
from numpy.testing import assert_allclose

import degenjax as dj

ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).with_name("version_2")


@pytest.mark.parametrize("page", sorted(STORED.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_code_of_its_manual_runs(page, tmp_path, monkeypatch):
    """Compiling is slow, so a page is left to other tests while they run each of its blocks.

    Those are the tests of the same page in the first release's manual, and in the present one.
    """
    own = page.read_text("utf-8").split("# ---\n")
    first = (STORED.with_name("version_1") / "manual" / page.name).read_text("utf-8")
    present = [*ROOT.glob(f"{page.stem}.md"), *ROOT.glob(f"docs/{page.stem}.md")]
    present = "".join(path.read_text("utf-8") for path in present)
    if all(block in first or f"```python\n{block}```" in present for block in own):
        pytest.skip("the tests of the other two manuals run the same blocks")
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(own), page.name, "exec"), {"__name__": __name__})


@pytest.fixture(scope="module")
def stored():
    """The results of `record.py`."""
    return pickle.loads((STORED / "results.pickle").read_bytes())


def fields(value):
    if not dataclasses.is_dataclass(value):
        return [value]
    return [leaf for f in dataclasses.fields(value) for leaf in fields(getattr(value, f.name))]


def test_each_has_all_fields_and_can_be_stored_again(stored):
    for value in stored.values():
        again = pickle.loads(pickle.dumps(value))
        assert str(fields(again)) == str(fields(value)) and str(again) == str(value)


def test_solutions(stored):
    solution, failure = (jax.jit(lambda same: same)(stored[n]) for n in ("solution", "failure"))
    assert solution.success and solution.differentiable
    assert_allclose(
        [solution.x, solution.objective, solution.multipliers.ineq], [0, 0.5, 1], atol=1e-8
    )
    assert failure.status == dj.Status.MAX_STEPS and failure.infeasibility == 3
    assert "ineq" in str(failure)
    assert stored["sweep"].solutions.success.tolist() == [True, True, False]
    assert [minimum.count for minimum in stored["sweep"].minima()] == [2]
    assert stored["certificate"].stationarity is dj.Stationarity.S


def test_a_smoothed_solution(stored):
    """x (x + 1) = 0.75."""
    found = stored["smoothed"]
    assert found.success
    assert_allclose([found.x, found.multipliers.ineq], [0.5, 1.5])


def test_bilevel_results(stored):
    descent, best = stored["descent"], stored["search"].best
    assert descent.solution.success and best.success and descent.history.upper.shape == (41,)
    for found in (descent, best):
        assert_allclose([found.upper, found.lower, found.objective], [4, 2, -8], atol=1e-6)
