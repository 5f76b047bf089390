"""The AMPL solver protocol: `degenjax STUB -AMPL` reads STUB.nl and writes STUB.sol."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from degenjax._frontends._ampl import beside, stub, write_sol
from degenjax._frontends._cli._job import Outcome, load_file, run_job
from degenjax._frontends._cli._program import ExitCode, banner
from degenjax._frontends._cli._report import respelled
from degenjax._frontends._cli._settings import (
    OPTIONS,
    PROTOCOL_OPTIONS,
    Settings,
    method_options,
    parse_words,
)
from degenjax._solution import Stationarity, Status, advice_on

_FLAGS = ("-AMPL", "-s")
_WRITE_SOL, _PRINT_X, _PRINT_DUALS, _NO_MESSAGE = 1, 2, 4, 8  # the bits of `wantsol`


def is_meant(arguments: Sequence[str]) -> bool:
    """Whether the arguments are those of an AMPL solver: a stub, with a flag or with options."""
    if "-AMPL" in arguments:
        return True
    if not arguments or arguments[0] in ("solve", "list"):
        return False
    return "-s" in arguments or any(word.find("=") > 0 and word[0] != "-" for word in arguments[1:])


def list_options() -> int:
    options = OPTIONS | PROTOCOL_OPTIONS | method_options(None)
    width = max(map(len, options))
    for name, option in sorted(options.items()):
        print(f"{name:{width}} {option.help}")
    return ExitCode.OK


def solve_stub(arguments: Sequence[str]) -> int:
    """Solves STUB. The exit code is 0 whenever STUB.sol is written, which holds the status."""
    words = [word for word in arguments if word not in _FLAGS]
    if not words:
        raise ValueError("-AMPL needs a model: degenjax STUB -AMPL [NAME=VALUE ...]")
    given = words.pop(0)
    inherited = os.environ.get("degenjax_options", "")  # noqa: SIM112
    settings = Settings.of(parse_words([inherited, " ".join(words)]))
    wanted = settings.wantsol | _WRITE_SOL * ("-s" in arguments)
    if "-AMPL" in arguments:  # The caller reads all from the file, whatever `wantsol` says.
        wanted = _WRITE_SOL | _NO_MESSAGE
    # As in AMPL's own library, STUB.nl comes before a file that is called STUB.
    path = beside(Path(given), ".nl") or Path(given)
    if not path.is_file():
        path = beside(path, ".nl.gz") or Path(given if stub(path) != path else f"{given}.nl")
    model = load_file(path, settings)
    outcome = run_job(model, settings)
    message = _message(outcome, settings.diagnose)
    best = outcome.best
    if wanted & _WRITE_SOL:
        write_sol(Path(f"{stub(path)}.sol"), model, best, message, settings.objno - 1)
    if not wanted & _NO_MESSAGE:
        print(message)
    if wanted & _PRINT_X:
        _print_values("variable", model.names["x"], best.x)
    if wanted & _PRINT_DUALS:
        duals = model.duals(best.multipliers)
        rows = model.constraint_names or [f"row[{i}]" for i in range(duals.size)]
        _print_values("constraint", rows, duals)
    return ExitCode.OK if wanted & _WRITE_SOL or best.success else ExitCode.NOT_SOLVED


def _print_values(title: str, names: Sequence[str], values: np.ndarray) -> None:
    width = max(map(len, [title, *names]))
    print(f"\n{title:{width}}  value")
    for name, value in zip(names, values, strict=True):
        print(f"{name:{width}}  {value + 0.0:.15g}")


def _message(outcome: Outcome, diagnose: bool) -> str:
    best = outcome.best
    status = Status(int(best.status))
    if status == Status.SOLVED:
        detail = f"{Stationarity(int(best.stationarity)).name}-stationary local solution"
    else:
        advice = "\n".join(outcome.diagnosis().reasons) if diagnose else advice_on(best)
        detail = respelled(advice, as_flags=False)
        detail += "".join(f"\n{topic} {text}" for topic, text in outcome.worst().items())
    return (
        f"{banner()}: {status.name} after {int(best.steps)} steps; "
        f"objective {outcome.in_own_sense(best.objective):.15g}; "
        f"residual {float(best.residual):.1e}\n{detail}"
    )
