"""What the benchmarks' verdicts rest on: the translation for the peers, and the scoring."""

import importlib
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

casadi = pytest.importorskip("casadi")


@pytest.fixture
def module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).resolve().parents[1] / "benchmarks")
    return importlib.import_module


def test_the_translation_to_casadi_computes_what_numpy_does(module):
    def function(xp, x):
        a = x.reshape(2, 3, 2)
        return [
            xp.einsum("bij,bik->bkj", a, xp.sin(a[:, ::-1])),
            np.arange(6.0).reshape(2, 3) @ a.sum(0) / (1 + a[1, 0] ** 2),
            xp.where(x > 0, xp.exp(x), -x)[np.array([5, 0, 5, 11])],
            xp.concatenate([xp.ones(2), xp.stack([x[1], x[:0].sum()])]),
        ]

    symbols, x = casadi.SX.sym("x", 12), np.random.default_rng(0).normal(size=12)
    columns = module("_symbolic").translate(lambda x: function(jnp, x), symbols)
    values = casadi.Function("f", [symbols], columns)(x)
    for value, truth in zip(values, function(np, x), strict=True):
        np.testing.assert_allclose(value.full().ravel(), truth.ravel(), rtol=1e-13)


@pytest.mark.parametrize(
    ("ours", "peer", "verdicts"),
    [
        ({"objective": 104.9}, {}, {"hit", "peer_hit"}),
        ({"objective": 105.1}, {}, {"peer_hit"}),
        ({"objective": 90}, {}, {"hit"}),
        ({}, {"objective": 0, "violation": 1e-5}, {"hit"}),
        ({"setup": 119.5}, {"seconds": 121}, set()),
        ({"objective": 0, "violation": 1e-5}, {}, {"peer_hit", "false_success"}),
        ({"status": "INFEASIBLE", "violation": 1}, {}, {"peer_hit", "false_infeasible"}),
        ({"status": "INFEASIBLE", "violation": 1}, {"violation": 1e99}, set()),
    ],
)
def test_scoring_without_targets(module, ours, peer, verdicts):
    plain = {"status": "SOLVED", "objective": 100, "violation": 0, "seconds": 1}
    found = module("collection").score({"variables": 2}, plain | ours, plain | peer, 120, False)
    keys = "hit", "peer_hit", "false_success", "false_infeasible"
    assert {key for key in keys if found[key]} == verdicts


@pytest.mark.parametrize(
    ("target", "ours", "margin", "verdicts"),
    [
        ("100", {"objective": 104}, None, set()),
        ("100", {"objective": 104}, 0.05, {"hit"}),
        ("100", {"objective": 201}, None, {"poor_success"}),
        ("100", {"objective": -99, "maximize": True}, None, set()),
        ("100", {"status": "UNBOUNDED", "violation": 1}, None, {"false_unbounded"}),
        ("infeasible", {"status": "INFEASIBLE", "violation": 1}, None, {"hit"}),
        ("infeasible", {"status": "STALLED", "violation": 1}, None, set()),
        ("inf", {"status": "INFEASIBLE", "violation": 1}, None, set()),
    ],
)
def test_scoring_by_targets(module, target, ours, margin, verdicts):
    ours = {"status": "SOLVED", "objective": 100, "violation": 0, "seconds": 1} | ours
    row = {"variables": 2, "target": target}
    found = module("collection").score(row, ours, None, 120, True, margin)
    keys = "hit", "poor_success", "false_infeasible", "false_unbounded"
    assert {key for key in keys if found[key]} == verdicts


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_random_programs_are_what_they_are_built_to_be(module, precision):
    verdicts, random = module("verdicts"), np.random.default_rng(0)
    for kind, status in zip(verdicts.TRUTHS, (0, 3, 2, 2), strict=True):
        for n in (4, 10) * 10:
            data, best = verdicts.draw(random, kind, False, n, precision)
            found = linprog(*data[1:], bounds=(None, None), options={"presolve": False})
            assert found.status == status
            assert status or verdicts.is_solution(found.x, data, best, 1e-7)


def test_the_closed_forms_of_the_far_starts_are_where_ipopt_stays(module):
    far_starts = module("far_starts")
    for case in far_starts.CASES:
        if case.solution:
            (run,) = far_starts.peer_runs(case.problem, np.array([case.solution]) + 0.1)
            assert case.verdict(*run) == "right", case.name


def test_the_lpcc_of_the_crossover_finds_the_best_branch(module):
    """With 0 <= x ⊥ y >= 0 at the origin, −x − 2y falls most along y, and not between the axes."""
    model = types.SimpleNamespace(
        linearized=lambda _: (np.array([-1.0, -2.0]), np.zeros(1), csr_array([[0.0, 1.0]])),
        pairs=np.zeros((2, 1), int),
        lower=np.array([0, -np.inf]),
        upper=np.full(2, np.inf),
        row_lower=np.full(1, -np.inf),
        row_upper=np.full(1, np.inf),
    )
    step = module("crossover").lpcc_step(model, np.zeros(2), 0.1)
    np.testing.assert_allclose(step, [0, 0.1], atol=1e-9)
