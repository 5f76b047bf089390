"""What `diagnose` returns."""

import dataclasses
import textwrap
from typing import Any

from degenjax._solution import Multipliers, Status


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnosis:
    """Why a solve failed, or why its solution is not `differentiable`.

    Attributes:
        status: That of the solution.
        conflict: The names of constraints that cannot hold together, with none to spare. It is
            empty unless a conflict was confirmed.
        relaxation: With a conflict, the least sum of shifts s that makes the problem feasible:
            `eq = s.eq`, `ineq <= s.ineq`, `lower − s.lower <= x <= upper + s.upper`,
            `0 <= G + s.g ⊥ H + s.h >= 0`, and `cones + s.cones` in their cones. Else None.
        ray: A direction like `x`, with a largest entry of one, in which the objective falls
            without limit from a feasible point. Else None.
        proved: Whether the conflict or the ray is exact. Otherwise it rests on a local search or
            on samples, or there is none.
        reasons: The findings, as sentences.
    """

    status: Status
    conflict: tuple[str, ...] = ()
    relaxation: Multipliers | None = None
    ray: Any = None
    proved: bool = False
    reasons: tuple[str, ...] = ()

    def __repr__(self) -> str:
        wrapper = textwrap.TextWrapper(
            100, "  - ", "    ", break_long_words=False, break_on_hyphens=False
        )
        reasons = self.reasons or ["Nothing is wrong: the point is solved and differentiable."]
        return "\n".join([f"Diagnosis: {self.status.name}", *map(wrapper.fill, reasons)])
