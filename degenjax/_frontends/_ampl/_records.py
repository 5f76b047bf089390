"""Splits the text and the binary form of a `.nl` file into the same records.

A record is a key of one character, or none, and then fields. A layout has one letter per field:
`i` for an integer, `h` for a short constant, `l` for a long one, `o` for the code of an operator
and `d` for a real number.
"""

import abc
import io
import struct
from pathlib import Path
from typing import Any, NoReturn

from degenjax._frontends._ampl._files import decode

MAX_EMPTY_LINES = 10**6  # beyond two for each line with content
MAX_LINE_LENGTH = 10**5

_CUT_SHORT = "the file is cut short"
# By the first letter of a binary file: how it packs operators, long constants and other integers.
PACKINGS = {
    letter: str.maketrans("oli", codes)
    for letter, codes in (("b", "iii"), ("z", "hii"), ("h", "hiq"))
}


class Records(abc.ABC):
    """A cursor in a file, which knows its place for error messages."""

    path: Path

    @property
    @abc.abstractmethod
    def place(self) -> str: ...

    @abc.abstractmethod
    def key(self) -> str:
        """Starts a record and returns its key, which is empty at the end of the file."""

    @abc.abstractmethod
    def fields(self, layout: str) -> Any:
        """The fields that follow the key."""

    @abc.abstractmethod
    def field(self, layout: str) -> Any:
        """The only field that follows the key."""

    @abc.abstractmethod
    def named_fields(self, layout: str) -> Any:
        """The fields that follow the key, and then a name."""

    @abc.abstractmethod
    def record(self, layout: str) -> Any:
        """The fields of a record that has no key."""

    def fail(self, cause: str) -> NoReturn:
        raise ValueError(f"{self.path}: {self.place}: {cause}") from None

    def unexpected(self, key: str, wanted: str) -> NoReturn:
        self.fail(f"expected {wanted}, but found {key!a}" if key else _CUT_SHORT)

    def index(self, index: int, count: int, what: str) -> int:
        if not 0 <= index < count:
            self.fail(f"{what} index {index} is out of range: there are {count}")
        return index

    def count(self, count: int, least: int = 0) -> int:
        if count < least:
            self.fail(f"the count {count} must be at least {least}")
        return count


class TextRecords(Records):
    """One record per line. Comments and blank lines are skipped."""

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self._stream = io.BytesIO(data)
        self._number = self._empty = 0
        self._rest = b""

    @property
    def place(self) -> str:
        return f"line {self._number}"

    @property
    def offset(self) -> int:
        return self._stream.tell()

    def line(self) -> bytes:
        """The next line with any content, or nothing at the end of the file."""
        for line in self._stream:
            self._number += 1
            if content := line.partition(b"#")[0].strip():
                if len(content) > MAX_LINE_LENGTH:
                    self.fail(f"the length of the line is above the limit of {MAX_LINE_LENGTH}")
                return content
            self._empty += 1
            if self._empty > MAX_EMPTY_LINES + 2 * (self._number - self._empty):
                self.fail(f"blank lines and comments are above the limit of {MAX_EMPTY_LINES}")
        return b""

    def key(self) -> str:
        line = self.line()
        self._rest = line[1:]
        return chr(line[0]) if line else ""

    def fields(self, layout: str) -> Any:
        return self.convert(self._rest.split(), layout)

    def field(self, layout: str) -> Any:
        # Most lines of a file come through here, so the usual case takes a short cut.
        try:
            value = float(self._rest) if layout == "d" else int(self._rest)
        except ValueError:
            return self.fields(layout)[0]
        return value if value == value else self.fields(layout)[0]

    def named_fields(self, layout: str) -> Any:
        words = self._rest.split()
        return *self.convert(words[:-1], layout), decode(words[-1])

    def record(self, layout: str) -> Any:
        return self.convert(self.words(), layout)

    def words(self) -> list[bytes]:
        return self.line().split() or self.fail(_CUT_SHORT)

    def convert(self, words: list[bytes], layout: str) -> list[Any]:
        if len(words) != len(layout):
            if not self._stream.read(1) and len(words) < len(layout):
                self.fail(_CUT_SHORT)
            self.fail(f"expected {len(layout)} numbers, but found {len(words)}")
        values = []
        for word, kind in zip(words, layout, strict=True):
            try:
                value = float(word) if kind == "d" else int(word)
            except ValueError:
                value = float("nan")
            if value != value:
                wanted = "a number" if kind == "d" else "an integer"
                self.fail(f"expected {wanted}, but found {decode(word[:20])!a}")
            values.append(value)
        return values


class BinaryRecords(Records):
    """Packed records, in the byte order `<` or `>` and one of the `PACKINGS`."""

    def __init__(self, path: Path, data: bytes, offset: int, order: str, form: str) -> None:
        self.path, self._packing = path, PACKINGS[form]
        self._data, self._offset, self._order = data, offset, order

    @property
    def place(self) -> str:
        return f"byte {self._offset}"

    def key(self) -> str:
        if self._offset == len(self._data):
            return ""
        self._offset += 1
        return chr(self._data[self._offset - 1])

    def fields(self, layout: str) -> Any:
        layout = self._order + layout.translate(self._packing)
        try:
            values = struct.unpack_from(layout, self._data, self._offset)
        except struct.error:
            self.fail(_CUT_SHORT)
        if any(value != value for value in values):
            self.fail("expected a number, but found NaN")
        self._offset += struct.calcsize(layout)
        return values

    def field(self, layout: str) -> Any:
        return self.fields(layout)[0]

    def named_fields(self, layout: str) -> Any:
        *values, length = self.fields(layout + "l")
        if self.count(length) > len(self._data):
            self.fail(_CUT_SHORT)
        return *values, decode(self.field(f"{length}s"))

    def record(self, layout: str) -> Any:
        return self.fields(layout)
