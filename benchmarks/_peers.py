"""A text .nl file as CasADi reads it: an independent check of points, and the peer solvers."""

import functools
import gzip
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import casadi
import numpy as np
from scipy.sparse import csr_array

FEASIBLE = 1e-6
_RELAXATIONS = 10.0 ** -np.arange(15)
_QUIET = {"print_time": False, "error_on_fail": False, "show_eval_warnings": False}


class PeerRun(NamedTuple):
    """A peer's point, its claim as the name of a `Status`, and its steps."""

    x: np.ndarray
    status: str
    steps: int


class PeerModel:
    """The model in CasADi, as a minimization.

    Attributes:
        pairs: For each pair, its row and its variable.
    """

    def __init__(self, path):
        raw = Path(path).read_bytes()
        lines = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode().splitlines()
        self.pairs = _free_the_pairs(lines)
        builder = casadi.NlpBuilder()
        with tempfile.TemporaryDirectory() as folder:
            plain = Path(folder, "model.nl")
            plain.write_text("\n".join(line.split("#")[0].rstrip() for line in lines) + "\n")
            builder.import_nl(str(plain))
        objective = builder.f if builder.f.numel() else casadi.MX(0)
        outputs = [objective, casadi.vertcat(*builder.g)]
        self._values = casadi.Function("values", [casadi.vertcat(*builder.x)], outputs).expand()
        self.x0, self.lower, self.upper, self.row_lower, self.row_upper = map(
            np.array, (builder.x_init, builder.x_lb, builder.x_ub, builder.g_lb, builder.g_ub)
        )

    def judge(self, x):
        """The objective, and the largest violation of a bound, a row or a pair."""
        objective, rows = (value.full().ravel() for value in self._values(x))
        row, variable = self.pairs
        moved = np.clip(x[variable] - rows[row], self.lower[variable], self.upper[variable])
        errors = [self.lower - x, x - self.upper, self.row_lower - rows, rows - self.row_upper]
        violation = np.max(np.concatenate([*errors, np.abs(x[variable] - moved)]), initial=0)
        return float(objective[0]), float(np.nan_to_num(violation, nan=np.inf))

    def linearized(self, x):
        """The gradient, the rows, and their Jacobian as a sparse array."""
        gradient, rows, jacobian = self._first_order(x)
        return gradient.full().ravel(), rows.full().ravel(), csr_array(jacobian.sparse())

    @functools.cached_property
    def _first_order(self):
        x = casadi.SX.sym("x", self.x0.size)
        objective, rows = self._values(x)
        outputs = [casadi.gradient(objective, x), rows, casadi.jacobian(rows, x)]
        return casadi.Function("first_order", [x], outputs)

    def homotopy(self, solver="ipopt", seconds=30.0):
        """Builds `run(x0) -> PeerRun`: Scholtes' relaxation, tightened tenfold until feasible.

        With no pairs, this is one plain solve.
        """
        x, relaxation = casadi.SX.sym("x", self.x0.size), casadi.SX.sym("t")
        objective, rows = self._values(x)
        row_lower, row_upper, products = self.row_lower.copy(), self.row_upper.copy(), []
        for row, variable in self.pairs.T:
            lower, upper = self.lower[variable], self.upper[variable]
            limits = [limit for limit in (lower, upper) if np.isfinite(limit)]
            products += [(x[variable] - limit) * rows[row] - relaxation for limit in limits]
            row_lower[row] = 0 if np.isinf(upper) else -np.inf
            row_upper[row] = 0 if np.isinf(lower) else np.inf
        program = {"x": x, "p": relaxation, "f": objective, "g": casadi.vertcat(rows, *products)}
        solve = casadi.nlpsol("peer", solver, program, solver_options(solver, seconds))
        limits = {
            "lbx": self.lower,
            "ubx": self.upper,
            "lbg": np.r_[row_lower, np.full(len(products), -np.inf)],
            "ubg": np.r_[row_upper, np.zeros(len(products))],
        }

        def run(x0):
            deadline, steps = time.process_time() + seconds, 0
            for t in _RELAXATIONS if products else [0]:
                x0 = solve(x0=x0, p=t, **limits)["x"].full().ravel()
                stats = solve.stats()
                steps += stats.get("iter_count", 0)
                if not products or self.judge(x0)[1] <= FEASIBLE or time.process_time() > deadline:
                    break
            infeasible = stats["return_status"] == "Infeasible_Problem_Detected"
            return PeerRun(x0, _claim(stats["success"], infeasible), steps)

        return run

    def piqp(self):
        """Builds `run(x0) -> PeerRun` for an LP or a convex QP. PIQP takes no start."""
        import piqp

        x = casadi.SX.sym("x", self.x0.size)
        objective, rows = self._values(x)
        if self.pairs.size or not (casadi.is_quadratic(objective, x) and casadi.is_linear(rows, x)):
            raise ValueError("PIQP takes only LPs and QPs.")
        parts = [*casadi.hessian(objective, x), casadi.jacobian(rows, x), rows]
        hessian, slope, jacobian, offset = casadi.Function("parts", [x], parts)(0)
        jacobian, offset = jacobian.sparse(), offset.full().ravel()
        lower, upper = self.row_lower - offset, self.row_upper - offset
        eq = lower == upper
        data = hessian.sparse(), slope.full().ravel(), jacobian[eq], upper[eq], jacobian[~eq]

        def run(_):
            solver = piqp.SparseSolver()
            solver.setup(*data, lower[~eq], upper[~eq], self.lower, self.upper)
            status = solver.solve()
            claim = _claim(status == piqp.PIQP_SOLVED, status == piqp.PIQP_PRIMAL_INFEASIBLE)
            return PeerRun(np.array(solver.result.x), claim, solver.result.info.iter)

        return run


def _claim(solved, infeasible):
    return "SOLVED" if solved else "INFEASIBLE" if infeasible else "STALLED"


def solver_options(solver, seconds):
    if solver == "ipopt":
        ipopt = {"print_level": 0, "sb": "yes", "max_cpu_time": seconds, "bound_relax_factor": 0}
        return _QUIET | {"ipopt": ipopt}
    silent = {"print_header": False, "print_iter": False, "print_info": False}
    return _QUIET | {
        "qpsol": "qrqp",
        "qpsol_options": silent | {"error_on_fail": False},
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }


def _free_the_pairs(lines):
    """CasADi reads no pairs, so their rows lose their limits. Returns the rows and variables."""
    row_count = int(lines[1].split()[1])
    start = next((i + 1 for i, line in enumerate(lines) if line.split()[:1] == ["r"]), 0)
    pairs = []
    for row in range(row_count):
        fields = lines[start + row].split()
        if fields[0] == "5":
            pairs.append((row, int(fields[2]) - 1))
            lines[start + row] = "3"
    return np.array(pairs, int).reshape(-1, 2).T
