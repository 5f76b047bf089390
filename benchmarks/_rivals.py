"""Other solvers on a library example. Each is built by a function that returns `run(starts) -> x`.

They get the pairs as `G >= 0`, `H >= 0` and `⟨G, H⟩ <= 0`, exact derivatives, and a tolerance of
1e-10. The example is translated to CasADi expressions, so no peer pays for a call into JAX.
"""

import functools
import operator

import casadi
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from _peers import solver_options

from degenjax._lanes._graph import Graph, entries
from degenjax._lanes._unroll import unroll
from degenjax.methods import StandardForm

TOL = 1e-10
_OPERATIONS = {
    "convert_element_type": lambda a: a,
    "div": operator.truediv,
    "eq": casadi.eq,
    "select_n": lambda which, a, b: casadi.if_else(which, b, a),
}


class Program:
    """An example as `min f` with `floor <= rows <= 0`."""

    def __init__(self, example):
        self.form = form = StandardForm.of(example.mpcc or example.problem, example.x0)
        inequalities = form.m - form.n_eq + bool(form.n_pairs)
        self.floor = np.repeat([0, -np.inf], [form.n_eq, inequalities])
        self.lower, self.upper = np.asarray(form.lower), np.asarray(form.upper)
        self.x = casadi.SX.sym("x", form.n)
        jaxpr = jax.make_jaxpr(self.evaluate)(example.x0)
        results = unroll(Graph(), jaxpr, [entries("x", 0, jaxpr.in_avals[0], 0)])
        translate = functools.cache(lambda node: self._expression(node, translate))
        self.objective, self.rows = (casadi.vertcat(*map(translate, r.flat)) for r in results)

    def evaluate(self, x):
        objective, rows = self.form.evaluate(x)
        *_, minus_g, minus_h = self.form.split(rows)
        return objective, jnp.append(rows, minus_g @ minus_h) if self.form.n_pairs else rows

    def _expression(self, node, translate):
        if node.value is not None:
            return casadi.SX(float(node.value))
        if node.source is not None:
            return self.x[node.source[2]]
        name, arguments = node.primitive.name, [*map(translate, node.args)]
        if name == "integer_pow":
            return arguments[0] ** dict(node.params)["y"]
        function = _OPERATIONS.get(name) or getattr(operator, name, None) or getattr(casadi, name)
        return function(*arguments)


def _casadi(solver, program):
    options = solver_options(solver, seconds=1.0)
    if solver == "ipopt":
        options["ipopt"]["tol"] = TOL
    else:
        options |= {"tol_pr": TOL, "tol_du": TOL, "max_iter": 200}
    problem = {"x": program.x, "f": program.objective, "g": program.rows}
    solve = casadi.nlpsol("peer", solver, problem, options)
    limits = {"lbx": program.lower, "ubx": program.upper, "lbg": program.floor, "ubg": 0}
    return lambda starts: np.array([solve(x0=x0, **limits)["x"].full().ravel() for x0 in starts])


def _slsqp(program):
    def numeric(expression, shape):
        function = casadi.Function("f", [program.x], [expression])
        return lambda x: function(x).full().reshape(shape)

    def with_jacobian(expression, shape):
        jacobian = casadi.jacobian(expression, program.x)
        return {"fun": numeric(expression, shape), "jac": numeric(jacobian, (*shape, -1))}

    parts = casadi.vertsplit(-program.rows, [0, program.form.n_eq, program.floor.size])
    arguments = with_jacobian(program.objective, ()) | {
        "constraints": [
            with_jacobian(part, (part.numel(),)) | {"type": kind}
            for kind, part in zip(("eq", "ineq"), parts, strict=True)
            if part.numel()
        ],
        "bounds": scipy.optimize.Bounds(program.lower, program.upper),
        "method": "SLSQP",
        "tol": TOL,
    }
    return lambda starts: np.array([scipy.optimize.minimize(x0=x0, **arguments).x for x0 in starts])


def _septal(program):
    from septal.jax import sqp

    problem = sqp.ParametricNLPProblem(
        objective=lambda x, _: program.evaluate(x)[0],
        bounds=[program.lower, program.upper],
        n_decision=program.form.n,
        n_params=0,
        constraints=lambda x, _: program.evaluate(x)[1],
        constraint_lhs=program.floor,
        constraint_rhs=np.zeros_like(program.floor),
    )
    solve = sqp.make_solver(problem, sqp.SQPConfig(tol_stationarity=TOL, tol_feasibility=TOL))
    return jax.jit(jax.vmap(lambda x0: solve(x0, jnp.zeros(0)).x))


RIVALS = {
    "IPOPT": functools.partial(_casadi, "ipopt"),
    "sqpmethod": functools.partial(_casadi, "sqpmethod"),
    "SLSQP": _slsqp,
    "septal": _septal,
}
