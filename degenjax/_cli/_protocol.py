"""The AMPL solver protocol: `degenjax STUB -AMPL` reads STUB.nl and writes STUB.sol."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from degenjax._ampl import beside, stub, write_sol
from degenjax._cli._commands import ExitCode, banner
from degenjax._cli._job import Outcome, load_file, run_job
from degenjax._cli._report import advice
from degenjax._cli._settings import OPTIONS, Option, Settings, integer
from degenjax._solution import Stationarity, Status

_OPTIONS = OPTIONS | {"verbose": Option(integer(0, 1), "0|1", "whether to log each step")}
_WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s=]+""")


def list_options() -> int:
    for name, option in sorted(_OPTIONS.items()):
        print(f"{name:10} {option.help}")
    return ExitCode.OK


def solve_stub(arguments: Sequence[str]) -> int:
    """Solves STUB. The exit code is 0 whenever STUB.sol is written, which holds the status."""
    if not arguments:
        raise ValueError("-AMPL needs a model: degenjax STUB -AMPL [NAME=VALUE ...]")
    given, *words = arguments
    options = _parse(os.environ.get("degenjax_options", ""))  # noqa: SIM112
    settings = Settings(**options | _parse(" ".join(words)))
    # As in AMPL's own library, STUB.nl comes before a file that is called STUB.
    path = beside(Path(given), ".nl") or Path(given)
    if not path.is_file():
        path = beside(path, ".nl.gz") or Path(given if stub(path) != path else f"{given}.nl")
    model = load_file(path, settings)
    outcome = run_job(model, settings)
    message = _message(outcome)
    write_sol(Path(f"{stub(path)}.sol"), model, outcome.result.best, message, settings.objno - 1)
    return ExitCode.OK


def _parse(text: str) -> dict[str, Any]:
    """Options are written `name=value` or `name value`."""
    words = (word.strip("'\"") for word in _WORD.findall(text))
    values = {}
    for word in words:
        name = word.lower()
        if name not in _OPTIONS:
            raise ValueError(f"unknown option {word!r}; the options are {', '.join(_OPTIONS)}")
        try:
            values[name] = _OPTIONS[name].parse(next(words, ""))
        except ValueError as error:
            raise ValueError(f"the option {name} {error}") from None
    return values


def _message(outcome: Outcome) -> str:
    best = outcome.result.best
    status = Status(int(best.status))
    if status == Status.SOLVED:
        detail = f"{Stationarity(int(best.stationarity)).name}-stationary local solution"
    else:
        detail = advice(status, "the option starts", "max_steps", "tol")
    return (
        f"{banner()}: {status.name} after {int(best.steps)} steps; "
        f"objective {outcome.in_own_sense(best.objective):.15g}; "
        f"residual {float(best.residual):.1e}\n{detail}"
    )
