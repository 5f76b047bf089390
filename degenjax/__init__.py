"""JAX solvers for degenerate programs and programs with complementarity constraints."""

from degenjax import methods, problems
from degenjax._problem import Box, Problem
from degenjax._solution import History, Multipliers, Solution, Stationarity, Status, StepKind
from degenjax._solve import solve

__all__ = [
    "Box",
    "History",
    "Multipliers",
    "Problem",
    "Solution",
    "Stationarity",
    "Status",
    "StepKind",
    "methods",
    "problems",
    "solve",
]
