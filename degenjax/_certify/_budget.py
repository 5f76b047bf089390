"""Limits on time and memory, past which a test is left undecided."""

import math
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# The most rows or columns of a matrix that is decomposed as a dense one.
DENSE_LIMIT = 1500


class Undecided(Exception):
    """A test ran out of time or room, or lost its accuracy. The message says which."""


class Budget:
    """The time that is left, and the reasons why tests were given up.

    The clock starts when it is first read, so that compiling can come before.
    """

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._end = math.nan
        self.reasons: dict[str, str] = {}

    def remaining(self) -> float:
        """The seconds left. Raises `Undecided` if there are none."""
        now = time.monotonic()
        if math.isnan(self._end):
            self._end = now + self._seconds
        if now >= self._end:
            raise Undecided("the time limit was reached")
        return self._end - now

    def attempt(self, name: str, test: Callable[..., T], *args: Any, share: float = 1) -> T | None:
        """Calls `test(*args, budget)` with a share of the time. None if it stays undecided."""
        try:
            return test(*args, Budget(share * self.remaining()))
        except Undecided as reason:
            self.reasons.setdefault(name, str(reason))
            return None


def require_small(*sizes: int) -> None:
    if max(sizes) > DENSE_LIMIT:
        raise Undecided(f"it needs a dense matrix with more than {DENSE_LIMIT} rows or columns")
