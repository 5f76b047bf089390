"""`degenjax solve` and `degenjax list`."""

import argparse
import contextlib
import enum
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, NoReturn

from degenjax import problems
from degenjax._cli import _report
from degenjax._cli._job import load_model, run_job
from degenjax._cli._picture import draw, picture_path
from degenjax._cli._settings import OPTIONS, Settings


class ExitCode(enum.IntEnum):
    OK = 0
    NOT_SOLVED = 1
    BAD_INPUT = 2
    FAILED = 3
    BROKEN_PIPE = 141  # what a shell reports for SIGPIPE


def banner() -> str:
    try:
        return f"degenjax {metadata.version('degenjax')}"
    except metadata.PackageNotFoundError:  # run from a checkout
        return "degenjax 0.0.0"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def dispatch(arguments: Sequence[str]) -> int:
    try:
        chosen = _parser().parse_args(arguments)
    except SystemExit:  # after --help or --version
        return ExitCode.OK
    return chosen.command(chosen)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="degenjax",
        description="Solves degenerate programs and programs with complementarity constraints.",
        epilog="As a solver for AMPL or Pyomo: degenjax STUB -AMPL [NAME=VALUE ...]. "
        "degenjax -= lists those options.",
    )
    parser.add_argument("-v", "--version", action="version", version=banner())
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="solve a .nl file or an example",
        epilog="Exit codes: 0 solved, 1 not solved, 2 bad input, 3 the run itself failed.",
    )
    solve.set_defaults(command=_solve)
    solve.add_argument("model", metavar="MODEL", help="a .nl file, or a name from `degenjax list`")
    for name, option in OPTIONS.items():
        solve.add_argument(
            "--" + name.replace("_", "-"),
            type=_argument_type(option.parse),
            default=getattr(Settings, name),
            metavar=option.metavar,
            help=option.help,
        )
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    solve.add_argument("--certify", action="store_true", help="report what the point found is")
    solve.add_argument("--verbose", action="store_true", help="print a line for each step")
    solve.add_argument(
        "--plot",
        type=_argument_type(picture_path),
        metavar="FILE",
        help="draw the residuals of one start, or the basins of several",
    )
    commands.add_parser("list", help="list the examples").set_defaults(command=_list)
    return parser


def _argument_type(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:  # argparse would replace the message of a ValueError
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _solve(chosen: argparse.Namespace) -> int:
    settings = Settings(**{name: getattr(chosen, name) for name in (*OPTIONS, "verbose")})
    model = load_model(chosen.model, settings)
    # With --json, standard output holds nothing else.
    with contextlib.redirect_stdout(sys.stderr if chosen.json else sys.stdout):
        outcome = run_job(model, settings, history=chosen.plot is not None)
    facts = _report.summary(outcome, chosen.certify)
    print(_report.as_json(facts) if chosen.json else _report.as_text(facts))
    if chosen.plot is not None:
        draw(outcome, chosen.plot)
    return ExitCode.OK if facts["success"] else ExitCode.NOT_SOLVED


def _list(_: argparse.Namespace) -> int:
    width = max(map(len, problems.names()))
    for name in problems.names():
        print(f"{name:{width}}  {problems.get(name).description}")
    return ExitCode.OK
