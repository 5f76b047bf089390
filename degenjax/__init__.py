"""JAX solvers for degenerate programs and programs with complementarity constraints."""

from degenjax import bilevel, methods, plot, problems
from degenjax._ampl import NlModel, read_nl
from degenjax._certify import Certificate, certify
from degenjax._derivatives._directional import directional_derivative
from degenjax._diagnostics import Rate, convergence_rate, criticality
from degenjax._minimize import minimize
from degenjax._problem import Box, Problem
from degenjax._solution import History, Multipliers, Solution, Stationarity, Status, StepKind
from degenjax._solve import solve
from degenjax._starts import sobol_starts, uniform_starts
from degenjax._sweep import Minimum, Sweep, sweep

__all__ = [
    "Box",
    "Certificate",
    "History",
    "Minimum",
    "Multipliers",
    "NlModel",
    "Problem",
    "Rate",
    "Solution",
    "Stationarity",
    "Status",
    "StepKind",
    "Sweep",
    "bilevel",
    "certify",
    "convergence_rate",
    "criticality",
    "directional_derivative",
    "methods",
    "minimize",
    "plot",
    "problems",
    "read_nl",
    "sobol_starts",
    "solve",
    "sweep",
    "uniform_starts",
]
