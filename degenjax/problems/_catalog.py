"""Looking examples up by name."""

import difflib
import re

from degenjax.problems import (
    _is2009_equalities,
    _is2009_inequalities,
    _is2009_pairs,
    _other_papers,
)
from degenjax.problems._example import Example


def _natural_order(entry: Example) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(4), entry.name)


_SOURCES = _is2009_equalities, _is2009_inequalities, _is2009_pairs, _other_papers
_ENTRIES = [entry for source in _SOURCES for entry in source.EXAMPLES]
_BY_NAME = {entry.name: entry for entry in sorted(_ENTRIES, key=_natural_order)}


def names() -> list[str]:
    """The name of every example, in order."""
    return list(_BY_NAME)


def get(name: str) -> Example:
    """The example of this name. It is the same object each time, so compiled solves are reused."""
    if name not in _BY_NAME:
        close = difflib.get_close_matches(str(name).lower(), _BY_NAME)
        hint = f"Did you mean {' or '.join(close)}?" if close else "`names()` lists them all."
        raise ValueError(f"`name`: there is no example called {name!r}. {hint}")
    return _BY_NAME[name]
