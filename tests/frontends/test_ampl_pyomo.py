"""The AMPL solver protocol, with real Pyomo on the other side."""

import os
import sysconfig

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pyomo.opt import ReaderFactory

import degenjax as dj
from degenjax._frontends._ampl import write_sol


@pytest.fixture
def solver(monkeypatch, tmp_path_factory):
    monkeypatch.setenv("PATH", sysconfig.get_path("scripts"), prepend=os.pathsep)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp()))
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Compiling takes all the time.
    return pyo.SolverFactory("asl:degenjax")


def new_model(variables):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(variables), initialize=0.5)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m, list(m.x.values())


def test_pyomo_gets_values_and_duals(solver):
    m, (a, b, c) = new_model(3)
    m.f = pyo.Objective(expr=a**2 + (b - 5) ** 2 + pyo.exp(c))
    m.at_least = pyo.Constraint(expr=a >= 2)
    m.between = pyo.Constraint(expr=(0, 2 * b, 4))
    m.equal = pyo.Constraint(expr=c == 0)
    m.slack = pyo.Constraint(expr=a * b <= 100)
    result = solver.solve(m, options={"tol": 1e-10, "max_steps": 200})
    assert result.solver.termination_condition == pyo.TerminationCondition.optimal
    assert [a.value, b.value, c.value] == pytest.approx([2, 2, 0], abs=1e-9)
    # Each dual is the derivative of the optimal value by the constraint's limit.
    duals = [m.dual[row] for row in (m.at_least, m.between, m.equal, m.slack)]
    assert duals == pytest.approx([4, -3, 1, 0], abs=1e-8)


def test_pyomo_solves_an_mpcc(solver):
    m, (a, b, c, d) = new_model(4)
    m.f = pyo.Objective(
        expr=-((a - 3) ** 2) - (b + 1) ** 2 - (c - 5) ** 2 - (d + 2) ** 2, sense=pyo.maximize
    )
    m.plain = Complementarity(expr=complements(a >= 0, b >= 0))
    m.s = pyo.Var()
    m.above = Complementarity(expr=complements(c >= 0, d + m.s >= 0))
    m.below = Complementarity(expr=complements(c <= 1, m.s >= 0))
    m.cap = pyo.Constraint(expr=a <= 2)
    result = solver.solve(m)
    assert result.solver.termination_condition == pyo.TerminationCondition.optimal
    assert [x.value for x in (a, b, c, d)] == pytest.approx([2, 0, 1, -2], abs=1e-7)
    assert m.dual[m.cap] == pytest.approx(2, abs=1e-7)


def production(sense=pyo.maximize):
    m, (x, y, z) = new_model(3)
    m.x.setlb(0)
    x.setub(3)
    m.f = pyo.Objective(expr=-sense * (5 * x + 4 * y + z), sense=sense)
    m.hours = pyo.Constraint(expr=x + 2 * y + z <= 7)
    return m


@pytest.mark.parametrize("sense", [pyo.maximize, pyo.minimize])
def test_pyomo_gets_reduced_costs_and_sends_them_back(solver, sense, tmp_path):
    m = production(sense)
    for name in ("rc", "ipopt_zL_out", "ipopt_zU_out"):
        m.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    options = {"max_iter": 100, "print_level": 0, "linear_solver": "mumps"}
    assert pyo.check_optimal_termination(solver.solve(m, options=options))
    found = [[costs[x] for x in m.x.values()] for costs in (m.rc, m.ipopt_zL_out, m.ipopt_zU_out)]
    expected = -sense * np.array([[3, 0, -1], [0, 0, -1], [3, 0, 0]])
    np.testing.assert_allclose(found, expected, atol=1e-7)

    for side in "LU":
        m.add_component(f"ipopt_z{side}_in", start := pyo.Suffix(direction=pyo.Suffix.EXPORT))
        start.update(m.component(f"ipopt_z{side}_out"))
    m.dual.direction = pyo.Suffix.IMPORT_EXPORT
    m.write(str(tmp_path / "m.nl"))
    warm = dj.read_nl(tmp_path / "m.nl").multipliers
    found = [*warm.ineq, *warm.lower, *warm.upper]
    np.testing.assert_allclose(found, [2, 0, 0, 1, 3, 0, 0], atol=1e-7)


def test_pyomo_gets_a_point_at_the_time_limit(solver):
    m = production()
    result = solver.solve(m, options={"max_wall_time": 1e-9})
    assert result.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert result.solver.id == 401 and not any(x.stale for x in m.x.values())


@pytest.mark.parametrize(
    ("residual", "infeasibility", "code"), [(3e-8, 1e-9, 100), (0.5, 0, 410), (0.5, 0.5, 500)]
)
def test_pyomo_loads_a_stalled_point_that_is_of_use(tmp_path, residual, infeasibility, code):
    m = production()
    _, symbols = m.write(str(tmp_path / "m.nl"))
    x, zeros = np.array([3.0, 2, 0]), dj.Multipliers(ineq=[0], lower=[0] * 3, upper=[0] * 3)
    found = dj.Solution(x, 0, zeros, dj.Status.STALLED, False, 0, residual, infeasibility, 9, False)
    write_sol(tmp_path / "m.sol", dj.read_nl(tmp_path / "m.nl"), found, "stalled", 0)
    result = ReaderFactory("sol")(str(tmp_path / "m.sol"))
    assert result.solver.id == code and not pyo.check_optimal_termination(result)
    if code < 500:
        result._smap_id = symbols
        m.solutions.load_from(result)
        assert [x.value for x in m.x.values()] == [3, 2, 0]


def test_pyomo_learns_that_a_model_is_infeasible(solver):
    m, (a,) = new_model(1)
    m.f = pyo.Objective(expr=a)
    m.c = pyo.Constraint(expr=a**2 == -1)
    result = solver.solve(m, load_solutions=False)
    assert result.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_pyomo_learns_that_a_model_is_unbounded(solver):
    m, (a,) = new_model(1)
    m.f = pyo.Objective(expr=a, sense=pyo.maximize)
    result = solver.solve(m, load_solutions=False)
    assert result.solver.termination_condition == pyo.TerminationCondition.unbounded
