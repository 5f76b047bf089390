"""The ten lines of text that start every `.nl` file."""

import re
from pathlib import Path
from typing import NamedTuple

from degenjax._frontends._ampl._files import read_bytes
from degenjax._frontends._ampl._records import PACKINGS, BinaryRecords, Records, TextRecords

MAX_COUNT = 10**6

_FIRST_LINE = re.compile(rb"[gbzh](\d|$)", re.I)
_MODEL_STATEMENT = re.compile(rb"^[ \t]*(var|param|set|minimize|maximize|subject to)\s", re.M)
_BYTE_ORDERS = {0: "=", 1: "<", 2: ">"}


class Header(NamedTuple):
    """The counts that a file promises, and the options that its `.sol` file must repeat."""

    variables: int
    rows: int
    objectives: int
    defined: int
    jacobian_entries: int
    gradient_entries: int
    options: tuple[int, ...]
    bound_tolerance: float | None
    binary: bool


def open_nl(path: Path) -> tuple[Header, Records]:
    """Reads and checks the header. Returns it with a cursor at the first segment."""
    data = read_bytes(path)
    form = data[:1].decode("latin-1").lower()
    binary = form in PACKINGS
    if not binary:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        data = data.replace("\N{NO-BREAK SPACE}".encode(), b" ")
    text = TextRecords(path, data)
    first = text.line()
    if not _FIRST_LINE.match(first):
        raise ValueError(f"{path}: {_what_else(path, data)}")
    options, bound_tolerance = _options(text, first[1:].split() or [b"0"])

    def counts(required: int) -> list[int]:
        """The next line, padded with zeros for the counts that older writers leave out."""
        words = text.words()
        values = text.convert(words, "i" * max(required, len(words)))
        return [text.count(value) for value in values] + [0] * 6

    def check_size(count: int, what: str) -> None:
        if count > MAX_COUNT:
            text.fail(f"{count} {what} are above the limit of {MAX_COUNT}")
        if count > len(data):
            text.fail(f"the file is cut short: it is too small for {count} {what}")

    variables, rows, objectives, _, _, logical, *_ = counts(3)
    check_size(variables, "variables")
    check_size(rows, "constraints")
    check_size(objectives, "objectives")
    if variables == 0:
        text.fail("the model has no variables")
    if logical:
        text.fail("logical constraints are not supported")
    for _ in range(3):  # Which rows and variables are nonlinear is plain from the expressions.
        counts(2)
    _, functions, arithmetic, *_ = counts(2)
    if functions:
        text.fail("imported functions are not supported")
    if binary and arithmetic not in _BYTE_ORDERS:
        text.fail(f"binary numbers of kind {arithmetic} are not supported; write the text form")
    if discrete := sum(counts(2)):
        text.fail(f"integer variables are not supported, and the model has {discrete}")
    jacobian, gradient, *_ = counts(2)
    counts(2)
    defined = sum(counts(3))
    check_size(defined, "defined variables")
    header = Header(
        variables, rows, objectives, defined, jacobian, gradient, options, bound_tolerance, binary
    )
    if binary:
        return header, BinaryRecords(path, data, text.offset, _BYTE_ORDERS[arithmetic], form)
    return header, text


def _options(text: TextRecords, words: list[bytes]) -> tuple[tuple[int, ...], float | None]:
    count = text.count(*text.convert(words[:1], "i"))
    given = words[1 : count + 1]
    options = tuple(text.convert(given, "i" * len(given)))
    if options[1:2] == (3,):
        return options, text.convert(words[count + 1 : count + 2], "d")[0]
    return options, None


def _what_else(path: Path, data: bytes) -> str:
    if not data.strip():
        return "the file is empty"
    if path.suffix.lower() == ".mod" or _MODEL_STATEMENT.search(data[:10_000]):
        return "line 1: this is an AMPL .mod file; make a .nl file with `ampl -ogSTUB FILE.mod`"
    return "line 1: not a .nl file, whose header starts with 'g', 'b', 'z' or 'h' and a number"
