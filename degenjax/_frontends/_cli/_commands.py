"""`degenjax solve` and `degenjax list`."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from degenjax._frontends._cli import _report
from degenjax._frontends._cli._job import load_model, run_job
from degenjax._frontends._cli._picture import draw, picture_path
from degenjax._frontends._cli._program import ExitCode, banner
from degenjax._frontends._cli._settings import (
    OPTIONS,
    Option,
    Settings,
    boolean,
    method_options,
    parse_words,
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see `{self.prog} --help`")


def dispatch(arguments: Sequence[str]) -> int:
    # The method decides which other options there are, so it is read first.
    first = _Parser(prog="degenjax solve", add_help=False)
    _add_option(first, "method", OPTIONS["method"])
    method = getattr(first.parse_known_args(arguments)[0], "method", None)
    options = OPTIONS | method_options(method)
    parser = _parser(options)
    try:
        chosen, words = parser.parse_known_args(arguments)
    except SystemExit:  # after --help or --version
        return ExitCode.OK
    solving = chosen.command == "solve"
    if stray := [word for word in words if not solving or word[:1] == "-" or "=" not in word]:
        parser.error(f"unrecognized arguments: {' '.join(stray)}")
    if not solving:
        return _list()
    given = {name: value for name, value in vars(chosen).items() if name in options}
    written = parse_words(words, method)
    if method and "method" in written:
        parser.error("the method is given twice")
    if "method" in written and (foreign := given.keys() - OPTIONS.keys()):
        parser.error(f"--{min(foreign)} needs the method to be given as --method")
    return _solve(chosen, Settings.of(given | written))


def _parser(options: dict[str, Option]) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="degenjax",
        description="Solves degenerate programs and programs with complementarity constraints.",
        epilog="As a solver for AMPL or Pyomo: degenjax STUB -AMPL [NAME=VALUE ...]. "
        "degenjax -= lists those options.",
    )
    parser.add_argument("-v", "--version", action="version", version=banner())
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = commands.add_parser(
        "solve",
        help="solve a .nl file or an example",
        epilog="Options of the method and of the run may also follow MODEL as NAME=VALUE. "
        "Exit codes: 0 solved, 1 not solved, 2 bad input, 3 the run itself failed.",
    )
    solve.add_argument("model", metavar="MODEL", help="a .nl file, or a name from `degenjax list`")
    for name, option in options.items():
        _add_option(solve, name, option)
    solve.add_argument("--json", action="store_true", help="print the result as one JSON object")
    solve.add_argument("--certify", action="store_true", help="report what the point found is")
    solve.add_argument(
        "--plot",
        type=_argument_type(picture_path),
        metavar="FILE",
        help="draw the residuals of one start, or the basins of several",
    )
    commands.add_parser("list", help="list the examples")
    return parser


def _add_option(parser: argparse.ArgumentParser, name: str, option: Option) -> None:
    how: dict[str, Any] = {"type": _argument_type(option.parse), "metavar": option.metavar}
    if option.parse is boolean:
        how = {"action": argparse.BooleanOptionalAction}
    flag = "--" + name.replace("_", "-")
    parser.add_argument(flag, default=argparse.SUPPRESS, help=option.help, **how)


def _argument_type(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:  # argparse would replace the message of a ValueError
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _solve(chosen: argparse.Namespace, settings: Settings) -> int:
    model = load_model(chosen.model, settings)
    # With --json, standard output holds nothing else.
    with contextlib.redirect_stdout(sys.stderr if chosen.json else sys.stdout):
        outcome = run_job(model, settings, history=chosen.plot is not None)
    facts = _report.summary(outcome, chosen.certify, settings.diagnose)
    print(_report.as_json(facts) if chosen.json else _report.as_text(facts, outcome))
    if chosen.plot is not None:
        draw(outcome, chosen.plot)
    return ExitCode.OK if facts["success"] else ExitCode.NOT_SOLVED


def _list() -> int:
    from degenjax import problems

    width = max(map(len, problems.names()))
    for name in problems.names():
        print(f"{name:{width}}  {problems.get(name).description}")
    return ExitCode.OK
