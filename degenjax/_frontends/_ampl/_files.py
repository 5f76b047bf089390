"""Gets the bytes of a file, however it was compressed or encoded."""

import codecs
import gzip
import itertools
import re
import zlib
from pathlib import Path

MAX_BYTES = 2**28

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_NAME = re.compile(rb"\S[^\r\n]*")


def read_bytes(path: Path) -> bytes:
    """The decompressed content of a file. Wide text becomes UTF-8, with no byte-order mark."""
    too_large = f"above the limit of {MAX_BYTES >> 20} MiB"
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"{path}: the size of the file is {too_large}")
    if not (path.is_file() or path.is_dir()):
        raise ValueError(f"{path}: not a regular file")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as stream:
                # Seeking decompresses without keeping anything.
                if stream.seek(MAX_BYTES + 1) > MAX_BYTES:
                    raise ValueError(f"{path}: the decompressed size is {too_large}")
            data = gzip.decompress(data)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise ValueError(f"{path}: the gzip data are damaged or cut short ({error})") from None
    return _narrow(data).removeprefix(codecs.BOM_UTF8)


def _narrow(data: bytes) -> bytes:
    for encoding in _WIDE_ENCODINGS:
        if data.startswith(("\ufeff".encode(encoding), "g".encode(encoding))):
            return data.decode(encoding, errors="replace").encode()
    return data


def stub(path: Path) -> Path:
    """The path without its `.nl` or `.nl.gz` ending, in any case."""
    for ending in (".gz", ".nl"):
        if path.suffix.lower() == ending:
            path = path.with_suffix("")
    return path


def beside(stub: Path, *endings: str) -> Path | None:
    """The file that is `stub` with one of the endings, in lower or upper case."""
    candidates = (Path(f"{stub}{e}") for ending in endings for e in (ending, ending.upper()))
    return next(filter(Path.is_file, candidates), None)


def read_names(model: Path, ending: str, count: int) -> tuple[str, ...] | None:
    """The `count` names in the `.col` or `.row` file beside a model.

    Names only label the output, so a file of another length, left from an earlier model of the
    same name, is passed over.
    """
    path = beside(stub(model), ending)
    if path is None:
        return None
    lines = itertools.islice(_NAME.finditer(read_bytes(path)), count + 1)
    names = tuple(decode(line[0].rstrip()) for line in lines)
    return names if len(names) == count else None


def decode(text: bytes) -> str:
    """A name, in UTF-8 or else in the Western code page of Windows."""
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")
