"""The iteration log."""

from typing import Any

from degenjax._engine._method import Sighting
from degenjax._solution import StepKind

_ROWS_PER_HEADER = 20


def print_step(seen: Sighting, is_new: Any = True) -> None:
    """Prints one line about a point, with any columns that the method offers."""
    if not is_new:
        return
    found, steps = seen.found, int(seen.steps)
    if steps % _ROWS_PER_HEADER == 0:
        names = "inf_pr", "residual", *seen.names
        print(f"iter {'objective':>15}", *(f"{name:>8}" for name in names), " step")
    columns = (f"{float(v):8.2e}" for v in (found.infeasibility, found.residual, *seen.columns))
    label = StepKind(int(seen.kind)).name.lower().replace("_", " ")
    print(f"{steps:4} {float(found.objective):15.8e}", *columns, "", label, flush=True)
