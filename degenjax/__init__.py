"""JAX solvers for degenerate programs and programs with complementarity constraints."""

from degenjax import methods, problems
from degenjax._ampl import NlModel, read_nl
from degenjax._problem import Box, Problem
from degenjax._solution import History, Multipliers, Solution, Stationarity, Status, StepKind
from degenjax._solve import solve
from degenjax._starts import sobol_starts, uniform_starts
from degenjax._sweep import Minimum, Sweep, sweep

__all__ = [
    "Box",
    "History",
    "Minimum",
    "Multipliers",
    "NlModel",
    "Problem",
    "Solution",
    "Stationarity",
    "Status",
    "StepKind",
    "Sweep",
    "methods",
    "problems",
    "read_nl",
    "sobol_starts",
    "solve",
    "sweep",
    "uniform_starts",
]
