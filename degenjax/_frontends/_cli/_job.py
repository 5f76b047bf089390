"""Solves a file or a library example as the settings say."""

import contextlib
import dataclasses
import errno
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

import degenjax as dj  # whose names load at their first use: one solve of a file needs few
from degenjax._frontends._ampl import NlModel, beside, read_nl
from degenjax._frontends._cli._process import every_device
from degenjax._frontends._cli._settings import Settings
from degenjax._model._compiling import unoptimized
from degenjax._solution import Solution, worst_of

if TYPE_CHECKING:
    from degenjax import Sweep
    from degenjax.problems import Example

Model: TypeAlias = "NlModel | Example"

# Where a file leaves a variable unbounded, starts are drawn this far out, relative to its own.
_START_RADIUS = 10.0
# Up to this many variables, one solve takes less time than optimizing its program would.
_SMALL_MODEL = 300


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A finished run. `sweep` is None after a single solve."""

    model: Model
    starts: np.ndarray
    best: Solution
    sweep: "Sweep | None" = None  # Python 3.15 would look up `dj.Sweep`, and so load it.

    def in_own_sense(self, objective: Any) -> float:
        """An objective value of the problem, as the model's author would state it."""
        maximize = isinstance(self.model, NlModel) and self.model.maximize
        return (-1.0 if maximize else 1.0) * float(objective) + 0.0

    @property
    def _names(self) -> dict[str, list[str]] | None:
        return self.model.names if isinstance(self.model, NlModel) else None

    def worst(self) -> dict[str, str]:
        """After a failure, the worst rows and variables by the model's own names."""
        return worst_of(self.best, self._names)

    def diagnosis(self) -> "dj.Diagnosis":
        return dj.diagnose(self.model.problem, self.best, names=self._names)

    def certificate(self) -> "dj.Certificate":
        best, names = self.best, self._names
        multipliers = best.multipliers if best.success else None
        found = dj.certify(self.model.problem, best.x, multipliers=multipliers, names=names)
        return dataclasses.replace(found, objective=self.in_own_sense(found.objective))


def load_model(name: str, settings: Settings) -> Model:
    """The file of this name, else the library example, else the file with an ending added."""
    path = Path(name)
    if not path.is_file():
        if name.lower() in dj.problems.names():
            return dj.problems.get(name.lower())
        path = beside(path, ".nl", ".nl.gz") or path
    if not path.exists():
        cause = "no such file, and no such example in `degenjax list`"
        raise FileNotFoundError(errno.ENOENT, cause, name)
    return load_file(path, settings)


def load_file(path: Path, settings: Settings) -> NlModel:
    return read_nl(path, objective=settings.objno - 1 if settings.objno else None)


def run_job(model: Model, settings: Settings, history: bool = False) -> Outcome:
    """Solves the model. `history` applies to a single start only."""
    options = {name: getattr(settings, name) for name in ("method", "tol", "max_steps")}
    if settings.time_limit is not None:
        options["time_limit"] = settings.time_limit
    if settings.ignored:
        print("degenjax: ignoring IPOPT's options", ", ".join(settings.ignored), file=sys.stderr)

    def solve_from(x0: np.ndarray, **more: Any) -> Solution:
        with unoptimized() if x0.size <= _SMALL_MODEL else contextlib.nullcontext():
            solution = dj.solve(model.problem, x0, verbose=settings.verbose, **options, **more)
        jax.effects_barrier()  # The log must end before the report begins.
        return jax.device_get(solution)

    if settings.starts == 1:
        # AMPL sends the duals of its last solve, however the model has changed since.
        warm = settings.warm_start and isinstance(model, NlModel)
        multipliers = model.multipliers if warm else None
        solution = solve_from(model.x0, multipliers=multipliers, history=history)
        return Outcome(model, model.x0[None], solution)
    mesh = every_device()
    others = dj.uniform_starts(settings.seed, settings.starts - 1, *_box(model))
    starts = np.vstack([model.x0, others])
    result = jax.device_get(dj.sweep(model.problem, starts, mesh=mesh, **options))
    if settings.verbose:  # A sweep keeps no log, so the best start runs again.
        solve_from(starts[np.argmax((result.solutions.x == result.best.x).all(axis=1))])
    return Outcome(model, starts, result.best, result)


def _box(model: Model) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(model, NlModel):
        return model.box
    lower, upper = np.sort(model.bounds, axis=0)
    center = np.clip(np.nan_to_num(model.x0, posinf=0, neginf=0), lower, upper)
    radius = _START_RADIUS * np.maximum(1, np.abs(center))
    return (
        np.where(np.isfinite(lower), lower, center - radius),
        np.where(np.isfinite(upper), upper, center + radius),
    )
