"""JAX solvers for degenerate programs and programs with complementarity constraints."""

import importlib
import sys
import typing

# This import adds to the key of JAX's caches. If it first came inside a user's `jit`, the next call
# of that function would compile again.
if "jax" in sys.modules:
    importlib.import_module("jax.extend")

# Each name is imported at its first use, so that a program pays only for what it needs.
_SUBMODULES = ("bilevel", "games", "methods", "plot", "problems")
_EXPORTS = {
    "_certify": ("Certificate", "certify"),
    "_certify._diagnostics": ("Rate", "convergence_rate", "criticality"),
    "_derivatives._smoothing": ("smooth",),
    "_diagnose": ("Diagnosis", "diagnose"),
    "_directional._derivative": ("directional_derivative",),
    "_frontends._ampl": ("NlModel", "read_nl"),
    "_frontends._minimize": ("minimize",),
    "_groups": ("Box", "Cardinality", "Cones", "Switching", "Vanishing"),
    "_problem": ("Problem",),
    "_solution": ("History", "Multipliers", "Solution", "Stationarity", "Status", "StepKind"),
    "_solve": ("solve",),
    "_sweep": ("Minimum", "Sweep", "sweep"),
    "_sweep._starts": ("sobol_starts", "uniform_starts"),
}

if typing.TYPE_CHECKING:
    from degenjax import bilevel, games, methods, plot, problems
    from degenjax._certify import Certificate, certify
    from degenjax._certify._diagnostics import Rate, convergence_rate, criticality
    from degenjax._derivatives._smoothing import smooth
    from degenjax._diagnose import Diagnosis, diagnose
    from degenjax._directional._derivative import directional_derivative
    from degenjax._frontends._ampl import NlModel, read_nl
    from degenjax._frontends._minimize import minimize
    from degenjax._groups import Box, Cardinality, Cones, Switching, Vanishing
    from degenjax._problem import Problem
    from degenjax._solution import History, Multipliers, Solution, Stationarity, Status, StepKind
    from degenjax._solve import solve
    from degenjax._sweep import Minimum, Sweep, sweep
    from degenjax._sweep._starts import sobol_starts, uniform_starts
else:  # hidden from type checkers, which would accept any misspelt name

    def __getattr__(name: str) -> object:
        if name in _SUBMODULES:
            return importlib.import_module(f"{__name__}.{name}")
        for module, names in _EXPORTS.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("_"))})


__all__ = [
    "Box",
    "Cardinality",
    "Certificate",
    "Cones",
    "Diagnosis",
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
    "Switching",
    "Vanishing",
    "bilevel",
    "certify",
    "convergence_rate",
    "criticality",
    "diagnose",
    "directional_derivative",
    "games",
    "methods",
    "minimize",
    "plot",
    "problems",
    "read_nl",
    "smooth",
    "sobol_starts",
    "solve",
    "sweep",
    "uniform_starts",
]
