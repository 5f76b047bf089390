"""What `certify` returns, and the report that it prints."""

import dataclasses
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from degenjax._solution import Multipliers, Stationarity


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate:
    """What a point is. A test that was not decided, or that does not apply, is None.

    With pairs, the constraint qualifications are the MPCC forms, in which each active side of a
    pair is an equality.

    `sosc` asks for positive curvature on the critical cone, whose directions may leave both sides
    of a biactive pair. `piecewise_sosc` is what Harder, Mehlitz and Wachsmuth call MPCC-SOSC. Both
    need an S-multiplier. `strong_sosc` asks for it wherever the constraints of nonzero multiplier
    stay at zero, on each branch, and needs an M-multiplier. Each is False without one. An active
    set is admissible if it holds every constraint of nonzero multiplier, and a side of every pair.

    Attributes:
        objective: The value at the point.
        feasible: Whether every constraint holds to the tolerance, by the final test of `solve`.
        infeasibility: The largest violation of a constraint, a bound or `min(G, H) = 0`.
        stationarity: The strongest class over all multipliers. Without pairs, a KKT point is S.
        b_stationary: Whether no feasible direction of the linearized problem descends.
        descent: Such a direction, shaped like `x`, if the point is feasible and not B-stationary.
        radius: The distance within which a constraint counts as active, as a multiple of the
            typical sizes of the variables.
        active: The names of the active constraints.
        biactive: The names of the pairs with both sides active.
        rank: The rank of the gradients of the active constraints.
        licq: Whether those gradients are linearly independent.
        mfcq: Whether the Mangasarian-Fromovitz condition holds.
        dependent_rows: Maps each redundant constraint to those that its gradient is a
            combination of. One whose gradient vanishes maps to none.
        unique_multipliers: Whether there is only one S-multiplier; at a point that has none,
            whether there is only one W-multiplier.
        multipliers: Those that the second-order tests use: the ones given, else ones of the
            strongest class. None if those given are not multipliers of this point.
        sosc: The second-order sufficient condition; with pairs, MPCC-SOSC.
        piecewise_sosc: SOSC on every branch, which proves a strict local minimizer.
        strong_sosc: The strong SOSC; with pairs, MPCC-SSOC.
        critical: Whether the reduced Hessian is singular for some admissible active set.
        undecided: Maps each test that was given up to the reason.
    """

    objective: float
    feasible: bool
    infeasibility: float
    stationarity: Stationarity | None = None
    b_stationary: bool | None = None
    descent: Any = None
    radius: float | None = None
    active: tuple[str, ...] | None = None
    biactive: tuple[str, ...] | None = None
    rank: int | None = None
    licq: bool | None = None
    mfcq: bool | None = None
    dependent_rows: dict[str, tuple[str, ...]] | None = None
    unique_multipliers: bool | None = None
    multipliers: Multipliers | None = None
    sosc: bool | None = None
    piecewise_sosc: bool | None = None
    strong_sosc: bool | None = None
    critical: bool | None = None
    undecided: dict[str, str] = dataclasses.field(default_factory=dict)
    _has_pairs: bool = False

    def __repr__(self) -> str:
        lines = [f"Certificate: {_verdict(self)}"]
        for topic, text in _findings(self):
            lines += textwrap.wrap(
                text, 100, initial_indent=f"  {topic:<14}", subsequent_indent=" " * 16
            )
        return "\n".join(lines)


_CLASSES = {
    Stationarity.S: "S (strong): no biactive pair needs a negative multiplier.",
    Stationarity.M: "M (Mordukhovich): at best, some biactive pair has multipliers (0, negative).",
    Stationarity.C: "C (Clarke): at best, some biactive pair has two negative multipliers.",
    Stationarity.W: "W (weak): at best, some biactive pair has multipliers of opposite signs.",
    Stationarity.NONE: "None: no multipliers make the gradient of the Lagrangian vanish.",
}


def _verdict(c: Certificate) -> str:
    if not c.feasible:
        return "the point is not feasible"
    if c.piecewise_sosc:
        return "a strict local minimizer"
    if c.b_stationary:
        return "no direction descends to first order"
    if c.b_stationary is None:
        return "a feasible point, which may or may not be stationary"
    return "a direction descends in the linearized problem"


def _some(names: Sequence[str], most: int = 6) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _outcomes(tests: dict[str, bool | None]) -> str:
    decided = {name: holds for name, holds in tests.items() if holds is not None}
    return " ".join(f"{name} {'holds' if holds else 'fails'}." for name, holds in decided.items())


def _findings(c: Certificate) -> Iterator[tuple[str, str]]:
    yield "objective", f"{c.objective:.10g}"
    yield "violation", f"{c.infeasibility:.1e}"
    if c.feasible and c.stationarity is not None:
        is_kkt = c.stationarity == Stationarity.S and not c._has_pairs
        yield "stationarity", "A KKT point." if is_kkt else _CLASSES[c.stationarity]
    if c.b_stationary:
        yield "descent", "None: the point is B-stationary."
    elif c.descent is not None:
        with np.printoptions(precision=4, threshold=12, suppress=True, legacy="1.25"):
            direction = str(jax.tree.map(np.asarray, c.descent))
        doubt = "" if c.mfcq else " Without MFCQ the true constraints may still block it."
        yield "descent", f"Not B-stationary: the objective falls along {direction}.{doubt}"
    yield from _constraints(c)
    yield from _second_order(c)
    for reason in dict.fromkeys(c.undecided.values()):
        tests = [name for name, why in c.undecided.items() if why == reason]
        yield "undecided", f"{', '.join(tests)}: {reason}."


def _constraints(c: Certificate) -> Iterator[tuple[str, str]]:
    if c.active is None:
        return
    yield "active", f"{_some(c.active) or 'No constraint'} (within {c.radius:.0e})"
    if c.biactive:
        yield "biactive", _some(c.biactive)
    prefix = "MPCC-" if c._has_pairs else ""
    rank = "" if c.rank is None else f"The active gradients have rank {c.rank}. "
    yield "constraints", rank + _outcomes({f"{prefix}LICQ": c.licq, f"{prefix}MFCQ": c.mfcq})
    dependent = c.dependent_rows or {}
    for row, others in list(dependent.items())[:4]:
        yield "", f"{row} depends on {_some(others)}." if others else f"{row} has no gradient."
    if len(dependent) > 4:
        yield "", f"`dependent_rows` lists {len(dependent) - 4} more."


def _second_order(c: Certificate) -> Iterator[tuple[str, str]]:
    remarks = []
    if c.unique_multipliers is not None:
        remarks.append("Unique." if c.unique_multipliers else "Not unique.")
    if c.critical:
        remarks.append("The one examined is critical, so Newton-type methods crawl towards it.")
    elif c.critical is not None:
        remarks.append("The one examined is not critical.")
    yield "multipliers", " ".join(remarks)
    if c.multipliers is not None:
        tests = {"SOSC": c.sosc, "Strong SOSC": c.strong_sosc}
        if c._has_pairs:
            tests = {"MPCC-SOSC": c.sosc, "Piecewise SOSC": c.piecewise_sosc}
            tests = tests if c.stationarity == Stationarity.S else {}
            tests["MPCC-SSOC"] = c.strong_sosc
        yield "second order", _outcomes(tests)
