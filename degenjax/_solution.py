"""What a solve returns."""

import dataclasses
import enum
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from degenjax._faults import CONFLICT, RAY, Evidence, farthest, faults, likely_cause
from degenjax._support._display import fits_fixed_notation
from degenjax._support._internals import is_traced
from degenjax._support._pytree import Record

# A run that a limit ends sooner says little about the problem.
_LONG_RUN = 100


class Status(enum.IntEnum):
    """Why a run ended. `Solution.status` compares with these."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    STALLED = 4
    NOT_FINITE = 5
    TIME_LIMIT = 6
    STOPPED = 7

    @property
    def advice(self) -> str:
        """What happened, and what to try next."""
        return _ADVICE[self]


_ADVICE = {
    Status.SOLVED: "The point and its multipliers pass the test of the problem.",
    Status.INFEASIBLE: (
        "The constraint violation has a local minimum above zero. Check the constraints, or try "
        "other starts with `sweep`."
    ),
    Status.UNBOUNDED: "The objective falls without limit. Add the missing bounds or constraints.",
    Status.MAX_STEPS: "The step limit was reached. Raise `max_steps`, or try another start.",
    Status.STALLED: (
        "No step makes progress. Check that the functions are smooth and well scaled, loosen "
        "`tol`, or try another start."
    ),
    Status.NOT_FINITE: (
        "A function or derivative is NaN or infinite. Start inside the functions' domain, or "
        "state that domain with `bounds`."
    ),
    Status.TIME_LIMIT: "The time limit was reached. Raise `time_limit`, or go on from this point.",
    Status.STOPPED: "The callback asked to stop.",
}


class Stationarity(enum.IntEnum):
    """The stationarity class of a point, from weakest to strongest.

    The classes differ in the multipliers (g, h) of pairs with G = H = 0: any for W (weak),
    g·h >= 0 for C (Clarke), g, h > 0 or g·h = 0 for M (Mordukhovich), g, h >= 0 for S (strong).
    """

    NONE = 0
    W = 1
    C = 2
    M = 3
    S = 4


class StepKind(enum.IntEnum):
    """The step that led to an iterate. `History.kind` compares with these."""

    NONE = 0  # padding past the last step
    START = 1
    INTERIOR = 2
    PROJECTED_NEWTON = 4
    NEWTON = 5
    DAMPED_NEWTON = 6
    GRADIENT = 7
    SQP = 8
    ACTIVE_SET = 9
    NEGATIVE_CURVATURE = 10
    MULTIPLIER_UPDATE = 11
    RESTART = 12
    RESTORATION = 13


class Multipliers(Record):
    """Multipliers of `f + eq·λ + ineq·μ − G·g − H·h − (x − lower)·l − (upper − x)·u − cones·z`.

    Each field is shaped like the value of its constraint, and `lower` and `upper` like `x`. In
    a warm start, a field left at None counts as zero. `cones` is None in a problem with none.
    """

    eq: Any = None
    ineq: Any = None
    g: Any = None
    h: Any = None
    lower: Any = None
    upper: Any = None
    cones: Any = None

    def __post_init__(self) -> None:
        # Programs that loop over `vars` of a problem with no cones expect the other six fields.
        if self.cones is None:
            object.__delattr__(self, "cones")


class History(Record):
    """The iterates of a run, stacked on a leading axis of length `max_steps + 1`.

    Entry 0 is the start. Entries past `Solution.steps` are NaN, of kind `StepKind.NONE`.
    """

    x: Any
    multipliers: Multipliers
    objective: Array
    residual: Array
    kind: Array


class Solution(Record):
    """The result of a solve, as a pytree.

    `differentiable` is decided as follows.

    - A slack or a multiplier counts as zero below `tol ** 0.75`, which is 1e-6 by default, in the
      measure of the final test. A variable at zero has the size at which it would matter as much as
      the others, in a constraint or in the objective.
    - It also counts as zero if one more Newton step takes half of it away.
    - That step must change the derivative, and the gradient of each active constraint, by less than
      1 %. This exposes singular solutions which are only met to within `tol`, as beside the apex of
      a cone written as `u·u <= t²`.
    - If active constraints are dependent, or one has no multiplier, they are probed: x and the data
      move by 1 % in a fixed pseudo-random direction, and restoring the independent constraints must
      restore all of them. A fault above the fifth order, as in x⁶ = 0, is too small to see.

    With no `params` and nothing traced there is nothing to differentiate by. The flag then says
    only that the solve succeeded and that every active inequality has a positive multiplier.

    Attributes:
        x: The point, shaped like `x0`. After a failure, the best finite point seen.
        objective: Its value.
        multipliers: Its multipliers. Passing them back is a warm start.
        status: Why the run ended, a `Status`.
        success: Whether `x` and `multipliers` pass the test of the problem to `tol`.
        stationarity: The `Stationarity` class that the multipliers show.
        residual: The largest error in feasibility, stationarity and complementarity.
        infeasibility: The largest violation of a constraint, a bound or a pair.
        steps: The number of steps taken.
        differentiable: Whether `jax.grad` through this solution is the true derivative.
        history: A `History` if one was asked for, else None.
    """

    x: Any
    objective: Array
    multipliers: Multipliers
    status: Array
    success: Array
    stationarity: Array
    residual: Array
    infeasibility: Array
    steps: Array
    differentiable: Array
    history: History | None = None
    _evidence: Evidence | None = None

    def __repr__(self) -> str:
        if is_traced(self.status) or not hasattr(self.status, "__array__"):
            names = (f.name for f in dataclasses.fields(self) if not f.name.startswith("_"))
            return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"
        return _describe_batch(self) if np.ndim(self.status) else _describe(self)


def worst_of(
    solution: Solution, names: Mapping[str, Sequence[str]] | None = None
) -> dict[str, str]:
    """What keeps one solution from success, as text under its topics."""
    status, evidence = Status(int(solution.status)), solution._evidence
    if evidence is None or status == Status.SOLVED:
        return {}
    found = faults(evidence, solution.multipliers, names)
    if status == Status.INFEASIBLE:  # No multipliers could balance the objective there.
        found.pop("unbalanced", None)
    if _cause(solution) == RAY:
        found.pop("unbalanced", None)
        found["farthest"] = farthest(solution.x, names)
    return found


def advice_on(solution: Solution) -> str:
    """The advice of one solution's status, and of the cause that its point suggests."""
    return " ".join(filter(None, [Status(int(solution.status)).advice, _cause(solution)]))


def wrapped(text: str, width: int = 98) -> str:
    """Breaks lines only between sentences or clauses, so that a formula stays whole."""
    clauses = re.sub(r"(?<![.,:]) ", "\0", text)
    lines = textwrap.fill(clauses, width, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def _cause(solution: Solution) -> str | None:
    status, evidence = Status(int(solution.status)), solution._evidence
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return CONFLICT if status == Status.INFEASIBLE else RAY
    is_limit = status in (Status.MAX_STEPS, Status.TIME_LIMIT)
    is_stuck = status == Status.STALLED or (is_limit and int(solution.steps) >= _LONG_RUN)
    if evidence is None or not is_stuck:
        return None
    return likely_cause(evidence, solution.x, float(solution.objective), solution.multipliers)


def _describe(solution: Solution) -> str:
    status, evidence = Status(int(solution.status)), solution._evidence
    fixed = evidence is None or fits_fixed_notation(evidence.x_sizes)
    with np.printoptions(precision=8, threshold=12, suppress=fixed, legacy="1.25"):
        x = str(jax.tree.map(np.asarray, solution.x))
    lines = [
        f"Solution: {status.name} after {int(solution.steps)} steps",
        f"  x             {x}",
        f"  objective     {float(solution.objective):.10g}",
        f"  stationarity  {Stationarity(int(solution.stationarity)).name}",
        f"  residual      {float(solution.residual):.1e}",
    ]
    if status != Status.SOLVED:
        lines.append(f"  infeasibility {float(solution.infeasibility):.1e}")
        lines += [f"  {topic:<14}{text}" for topic, text in worst_of(solution).items()]
        lines.append(textwrap.indent(wrapped(advice_on(solution)), "  "))
    return "\n".join(lines)


def require_one_solution(solution: Any, caller: str) -> None:
    if not isinstance(solution, Solution):
        raise TypeError(f"`solution` must be a Solution, but it is {type(solution).__name__}.")
    if np.ndim(solution.success):
        raise ValueError(f"`solution` is a batch. Pass one, or apply `jax.vmap` to `{caller}`.")


def _describe_batch(solutions: Solution) -> str:
    codes, counts = np.unique(np.asarray(solutions.status), return_counts=True)
    tally = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
    return f"Solution, a batch of shape {np.shape(solutions.status)}: {tally}"
