"""What users wrote against the first release, commit 5ebbc11, or stored with it, keeps working."""

import dataclasses
import json
import pickle
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import degenjax as dj
from degenjax._frontends._cli import run

STORED = Path(__file__).with_name("version_1")


@pytest.mark.parametrize("page", sorted(STORED.glob("manual/*.txt")), ids=lambda page: page.stem)
def test_the_code_of_its_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(page.read_text("utf-8"), page.name, "exec"), {"__name__": __name__})


def load(name, kind):
    """The pickles come from `record.py`, whose minima are (2, 0, 1) and (0, 1, 1)."""
    value = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    assert type(value) is kind
    assert_whole(value)
    assert str(value) == str(pickle.loads(pickle.dumps(value)))
    return value


def assert_whole(value):
    """Unpickling skips `__init__`, so a field that was added later needs a default in its class."""
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            assert_whole(getattr(value, field.name))


def assert_multipliers(found):
    # ∇f = (0, −2, −4) at (2, 0, 1)
    assert_allclose(np.r_[found.g, found.h, found.ineq], [0, -2, 4], atol=1e-7)


def test_a_pickled_solution_with_its_history():
    solution = load("solution", dj.Solution)
    assert (solution.status, solution.stationarity) == (dj.Status.SOLVED, dj.Stationarity.S)
    assert solution.success and solution.differentiable and "SOLVED" in str(solution)
    assert max(solution.residual, solution.infeasibility) <= 1e-8
    assert_allclose([*solution.x, solution.objective], [2, 0, 1, 5], atol=1e-8)
    assert_multipliers(solution.multipliers)
    history, steps = jax.device_get(solution.history), int(solution.steps)
    assert history.x.shape == (41, 3) and np.isnan(history.x[steps + 1 :]).all()
    assert_allclose(history.x[[0, steps]], [[3, 0, 0], [2, 0, 1]], atol=1e-8)
    assert_allclose(history.objective[[0, steps]], [11, 5], atol=1e-8)
    assert_multipliers(jax.tree.map(lambda leaf: leaf[steps], history.multipliers))
    kinds = [dj.StepKind(kind).name for kind in history.kind]
    assert (kinds[0], kinds[1], kinds[-1]) == ("START", "INTERIOR", "NONE")
    assert_allclose(jax.jit(lambda same: same)(solution).x, solution.x)


def test_a_pickled_sweep():
    result = load("sweep", dj.Sweep)
    statuses = [dj.Status(int(status)).name for status in result.solutions.status]
    assert statuses == ["SOLVED"] * 3 + ["NOT_FINITE"]
    minima = [[*minimum.x, minimum.objective, minimum.count] for minimum in result.minima()]
    assert_allclose(minima, [[2, 0, 1, 5, 2], [0, 1, 1, 8, 1]], atol=1e-8)
    assert_allclose(result.best.x, [2, 0, 1], atol=1e-8)
    assert_multipliers(result.best.multipliers)
    assert "SOLVED" in str(jax.tree.map(lambda leaf: leaf[1], result.solutions))


def test_a_pickled_certificate():
    found = load("certificate", dj.Certificate)
    assert (found.objective, found.infeasibility, found.rank) == (5, 0, 2)
    assert found.stationarity is dj.Stationarity.S
    assert found.feasible and found.b_stationary and found.licq and found.piecewise_sosc
    assert (len(found.active), found.biactive, found.undecided) == (2, (), {})
    assert_multipliers(found.multipliers)
    assert "a strict local minimizer" in str(found)


def test_the_sol_file_has_the_same_lines(tmp_path):
    assert run([str(shutil.copy(STORED / "model.nl", tmp_path)), "-AMPL"]) == 0
    (message, new), (_, old) = (
        (folder / "model.sol").read_text("utf-8").split("\n\n") for folder in (tmp_path, STORED)
    )
    assert all(word in message for word in ("degenjax ", ": SOLVED after", "; objective 6."))
    new, old = new.splitlines(), old.splitlines()
    assert new[:9] + new[15:16] == old[:9] + old[15:]  # Suffixes follow.
    assert_allclose(np.array(new[9:15], float), np.array(old[9:15], float), atol=1e-7)


def assert_keeps(new, old, key=None):
    """Keys may be added. What depends on the path to the solution need only keep its type."""
    assert type(new) is type(old), key
    if isinstance(old, dict):
        for name, value in old.items():
            assert_keeps(new[name], value, name)
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_keeps(*pair, key)
    elif key not in ("steps", "radius"):
        assert new == pytest.approx(old, abs=1e-7), key


def test_the_json_report_has_the_same_fields(capsys):
    assert run(["solve", str(STORED / "model.nl"), "--json", "--certify"]) == 0
    old = json.loads((STORED / "model.json").read_text("utf-8"))
    assert_keeps(json.loads(capsys.readouterr().out), old)
