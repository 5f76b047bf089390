"""Values and derivatives of `.nl` expressions, and the size of their traced programs."""

import math
import random

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from nl_samples import equations, save
from pyomo.core.expr.calculus.derivatives import differentiate

import degenjax as dj


@pytest.fixture
def read(tmp_path):
    return lambda *args, **kwargs: dj.read_nl(save(tmp_path, equations(*args, **kwargs))).problem


@pytest.fixture(params=["unrolled", "loop"])
def either_form(request, monkeypatch):
    if request.param == "loop":
        monkeypatch.setattr("degenjax._frontends._ampl._program.MAX_UNROLLED", 0)


def random_tree(rng, leaves, depth):
    """A random expression that is smooth and of moderate size wherever its leaves are."""
    if depth == 0:
        return rng.choice(leaves) * rng.choice([1, rng.uniform(-2, 2)]) + rng.choice([0, 0.5])
    a, b = (random_tree(rng, leaves, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            a + b, a - b, -a, a * b, a * a, a / (2 + b**2), 3 / (1 + a**2), a / 3, a**3,
            (1 + a**2) ** -2, (1 + a**2) ** 0.3, (1 + a**2) ** pyo.sin(b), 2 ** pyo.cos(a),
            pyo.exp(-(a**2)), pyo.log(1 + a**2), pyo.sqrt(1 + a**2), pyo.atan(a),
            sum(rng.uniform(-1, 1) * u * v for u in leaves[:6] for v in leaves[:6]),
        ]
    )  # fmt: skip


# The small model is evaluated by dense products, and the large one by gathers.
@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize(("seed", "variables", "rows"), [(0, 3, 12), (1, 90, 40)])
def test_random_trees_match_pyomo(tmp_path, seed, variables, rows):
    rng, m = random.Random(seed), pyo.ConcreteModel()
    m.x = pyo.Var(range(variables), initialize=lambda m, i: rng.uniform(-1, 1))
    leaves = list(m.x.values())
    m.shared = pyo.Expression(range(2), rule=lambda m, i: random_tree(rng, leaves, 1))
    m.total = pyo.Expression(expr=sum(pyo.sin(x) for x in leaves) / variables)
    leaves += [*m.shared.values(), m.total]
    m.c = pyo.Constraint(range(rows), rule=lambda m, i: (random_tree(rng, leaves, 2), 1))
    m.f = pyo.Objective(expr=0)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    model = dj.read_nl(tmp_path / "m.nl")
    xs = [m.find_component(name) for name in model.variable_names]
    bodies = [m.find_component(name).body for name in model.constraint_names]
    y, direction = (np.random.default_rng(seed).normal(size=len(v)) for v in (bodies, xs))
    lagrangian = sum(float(weight) * body for weight, body in zip(y, bodies, strict=True))

    def pyomo_gradient(x):
        for variable, value in zip(xs, x.tolist(), strict=True):
            variable.value = value
        return np.array(differentiate(lagrangian, wrt_list=xs))

    def evaluate(x):
        return model.problem.eq(x), jax.grad(lambda x: y @ model.problem.eq(x))(x)

    along = jax.jit(lambda x: jax.jvp(evaluate, (x,), (direction,)))
    (values, gradient), (slopes, curvature) = along(model.x0)
    np.testing.assert_allclose(values + 1, list(map(pyo.value, bodies)), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(gradient, pyomo_gradient(model.x0), rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(y @ slopes, gradient @ direction, rtol=1e-11)
    ahead, behind = (pyomo_gradient(model.x0 + step * direction) for step in (1e-6, -1e-6))
    np.testing.assert_allclose(curvature, (ahead - behind) / 2e-6, rtol=1e-6, atol=1e-6)


OPERATORS = {
    "o6 v1 v0": lambda a, b: max(b - a, 0),
    "o11 3 v1 n0.5 v0": lambda a, b: min(a, b, 0.5),
    "o12 5 n0 v0 v1 n1 n-1": lambda a, b: max(a, b, 1),
    "o15 o16 v0": lambda a, b: abs(a),
    "o37 v0": lambda a, b: math.tanh(a),
    "o38 v0": lambda a, b: math.tan(a),
    "o40 v0": lambda a, b: math.sinh(a),
    "o42 v0": lambda a, b: math.log10(a),
    "o45 v0": lambda a, b: math.cosh(a),
    "o47 v0": lambda a, b: math.atanh(a),
    "o48 v0 v1": math.atan2,
    "o50 v0": lambda a, b: math.asinh(a),
    "o51 v0": lambda a, b: math.asin(a),
    "o52 v1": lambda a, b: math.acosh(b),
    "o53 v0": lambda a, b: math.acos(a),
    "o76 v0 n1.5": lambda a, b: a**1.5,
    "o77 v0": lambda a, b: a**2,
    "o78 n3 v0": lambda a, b: 3**a,
    "o79 v0": lambda a, b: 1 / (1 + math.exp(-a)),
    "o0 o79 o16 v1 o79 n2": lambda a, b: 1 / (1 + math.exp(b)) + 1 / (1 + math.exp(-2)),
    "o80 v0 n1.5": lambda a, b: a**1.5,
    "o80 o1 v0 v1 n2": lambda a, b: -((b - a) ** 2),
    "o80 o16 v0 v1": lambda a, b: -(a**b),
    "o80 n-2 v0": lambda a, b: -(2**a),
    "o0 v0 o80 n-4 n0.5": lambda a, b: a - 2,
    "o0 o5 v0 n0 o5 v1 n1": lambda a, b: 1 + b,
    "o2 o44 n1 o3 v0 o39 n4": lambda a, b: math.e * a / 2,
    "o64 3 n-1 n-2 n3 n1 n5 v1": lambda a, b: 3 + 5 * (b - 1),
    "o35 o21 o22 v0 v1 o28 v1 v0 v0 v1": lambda a, b: a,
    "o35 o20 o29 v0 v1 o24 v0 v1 v0 v1": lambda a, b: b,
    "o35 o34 o23 v0 v1 v0 v1": lambda a, b: b,
    "o35 o70 2 o30 v0 v1 o71 2 n0 n1 v0 v1": lambda a, b: a,
}


@pytest.mark.usefixtures("either_form")
def test_other_operators_match_closed_forms(read):
    eq, x = read(2, list(OPERATORS)).eq, np.array([0.3, 1.7])

    def truth(x):
        return np.array([function(*x) for function in OPERATORS.values()])

    values, jacobian = jax.jit(lambda x: (eq(x), jax.jacrev(eq)(x)))(x)
    np.testing.assert_allclose(values, truth(x), rtol=1e-14)
    differences = [(truth(x + step) - truth(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jacobian.T, differences, atol=1e-8)
    assert jax.eval_shape(eq, x.astype(np.float32)).dtype == np.float32


def derivatives(function, points):
    def at(x):
        return function(x), jax.grad(function)(x)[0], jax.hessian(function)(x)[0, 0]

    return np.transpose(jax.jit(jax.vmap(at))(np.array(points)[:, None]))


def test_integer_powers_are_smooth_at_zero_and_below(read):
    objective = read(1, [], "o54 3 o5 v0 n2 o5 v0 n3 o5 v0 n1").objective
    np.testing.assert_equal(derivatives(objective, [0.0, -2.0]), [[0, 1, 2], [-6, 9, -10]])


def test_the_logistic_function_is_smooth_at_zero_and_right_in_its_tails(read):
    tail = math.exp(-50)
    expected = [[0, 0, 0], [tail] * 3, [0.5, 0.25, 0], [1, 0, 0]]
    found = derivatives(read(1, [], "o79 v0").objective, [-1e3, -50.0, 0.0, 1e3])
    np.testing.assert_allclose(found, expected, rtol=1e-14)


@pytest.mark.usefixtures("either_form")
def test_signed_powers_have_their_derivatives_at_zero_and_below(read):
    objective = read(1, [], "o54 3 o80 v0 n1 o80 v0 n2.5 o80 v0 n3").objective
    expected = [[0, 1, 0], [-4 - 32 - 64, 1 + 20 + 48, -7.5 - 24]]
    np.testing.assert_allclose(derivatives(objective, [0.0, -4.0]), expected, rtol=1e-14)


def test_scaling_factors_become_typical_sizes(tmp_path, read):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(5))
    m.f = pyo.Objective(expr=sum(x**2 for x in m.x.values()))
    m.c = pyo.Constraint(expr=m.x[0] == 1)
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for part, factor in [(m.x[0], 1e-5), (m.x[2], -4), (m.x[3], 0), (m.c, 10), (m.f, 2)]:
        m.scaling_factor[part] = factor
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    model = dj.read_nl(tmp_path / "m.nl")
    sizes = model.problem.scale[np.argsort(model.variable_names)]
    np.testing.assert_allclose(sizes, [1e5, np.nan, 0.25, np.nan, np.nan])
    assert model.suffixes["constraints"]["scaling_factor"] == {0: 10}
    assert read(1, []).scale is None


@pytest.mark.usefixtures("either_form")
def test_an_arm_that_is_not_taken_leaves_no_nan(read):
    # if x > 0 then (if log(x) > 0 then x·d else d) else x², where d = sqrt(x) is defined outside
    body = "o35 o29 v0 n0 o35 o29 o43 v0 n0 o2 v0 v1 v1 o5 v0 n2"
    objective = read(1, [], body, defined=["o39 v0"]).objective
    expected = [[1, -2, 2], [0, 0, 2], [0.5, 1, -2], [8, 3, 0.375]]
    np.testing.assert_allclose(derivatives(objective, [-1.0, 0.0, 0.25, 4.0]), expected)


@pytest.mark.parametrize("bad", [0.0, -1.0])
def test_a_singular_row_spoils_no_other(read, bad):
    eq = read(2, ["o39 v0", "o0 o39 v1 v0", "o2 v0 v1"]).eq
    values, jacobian = jax.jit(lambda x: (eq(x), jax.jacfwd(eq)(x)))(np.array([bad, 4.0]))
    np.testing.assert_equal(np.array(values[1:]), [2 + bad, 4 * bad])
    np.testing.assert_equal(np.array(jacobian[1:]), [[1, 0.25], [4, bad]])


def test_a_shifted_square_keeps_its_digits(read):
    assert read(1, [], "o5 o1 v0 n1e8 n2").objective(np.array([1e8 + 0.5])) == 0.25


def test_deep_expressions_need_no_recursion(read):
    alternating = read(2, [], "o1 v0 " * 20_001 + "v1").objective
    assert alternating(np.array([5.0, 2.0])) == 3
    nested, expected = read(1, [], "o41 " * 1500 + "v0").objective, 1.0
    for _ in range(1500):
        expected = math.sin(expected)
    assert nested(jnp.ones(1)) == pytest.approx(expected, rel=1e-12)


def test_the_traced_program_does_not_grow_with_the_model(read):
    def primitives(n):
        rows = [f"o2 o44 o1 v{i} v{(i + 7) % n} o41 o2 v{i} v{3 * i % n}" for i in range(n)]
        return len(jax.make_jaxpr(read(n, rows).eq)(np.zeros(n)).eqns)

    assert primitives(2000) == primitives(200) < 25


def test_a_deep_recurrence_is_one_loop_with_the_right_derivatives(read):
    def objective(depth):  # the sine of the sum of d, where d[k + 1] = cos(d[k] + x / 2)
        defined = [f"o46 o0 v{k} o2 n0.5 v0" for k in range(depth)]
        total = f"o41 o54 {depth} " + " ".join(f"v{k + 1}" for k in range(depth))
        return read(1, [], total, defined=defined).objective

    def truth(x):
        def step(d, _):
            return (jnp.cos(d + x[0] / 2),) * 2

        return jnp.sin(jax.lax.scan(step, x[0], length=300)[1].sum())

    sizes = [len(jax.make_jaxpr(objective(depth))(np.ones(1)).eqns) for depth in (300, 3000)]
    assert max(sizes) < 30
    found, expected = (derivatives(function, [0.3]) for function in (objective(300), truth))
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_one_sided_pairs_become_plain_pairs(read):
    rows, limits = ["o0 v2 n1", "o43 v1"], ["5 1 1", "5 2 2"]
    problem = read(3, rows, limits=limits, bounds=["0 1 9", "1 5", "3"])
    g, h = (side(np.array([3.0, 1.0, 7.0])).tolist() for side in problem.complementarity)
    assert (g, h) == ([2, 4], [8, 0])
    # The first pair states x0 >= 1. The bound on x1 stays, because x1 enters a logarithm.
    np.testing.assert_equal(problem.bounds, (None, [9, 5, np.inf]))


def test_two_sided_free_and_fixed_pairs(read):
    limits = ["5 3 1", "5 2 2", "5 3 3", "5 3 4"]
    problem = read(4, ["v1", "v2", "v3", "v0"], limits=limits, bounds=["0 1 9", "1 5", "3", "4 2"])
    box, x = problem.complementarity, np.array([1.0, 2.0, 3.0, 4.0])
    np.testing.assert_equal((box.lower, box.upper), ([1, -np.inf], [9, 5]))
    assert (box.variable(x).tolist(), box.function(x).tolist()) == ([1, 2], [2, 3])
    assert problem.eq(x).tolist() == [4]
    assert [side[3] for side in problem.bounds] == [2, 2]


@pytest.mark.parametrize(("bounds", "flags", "sign"), [("1 5", 2, -1), ("0 1 5", 3, 1)])
def test_a_bound_that_a_pair_states_has_its_reduced_cost(tmp_path, bounds, flags, sign):
    # min −2 x0 with x0 <= 5 ⊥ x1. The side G is 5 − x0, or x0 itself in a Box.
    text = equations(2, ["v1"], "o2 n-2 v0", limits=[f"5 {flags} 1"], bounds=[bounds, "3"])
    found = dj.Multipliers(g=[-2.0 * sign], lower=np.zeros(2), upper=np.zeros(2))
    model = dj.read_nl(save(tmp_path, text))
    assert model.reduced_costs(found).tolist() == [-2, 0]


def test_crossed_bounds_are_infeasible_and_not_malformed(read):
    problem = read(1, [], bounds=["0 3 1"])
    assert (problem.bounds[0].tolist(), problem.ineq(np.array([3.0])).tolist()) == ([3], [2])
