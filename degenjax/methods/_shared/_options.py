"""Checks of the options that a method is built with."""

import math
import numbers
from typing import Any


def _refuse(method: Any, name: str, expected: str) -> ValueError:
    value = getattr(method, name)
    return ValueError(f"`{name}` of {type(method).__name__} must be {expected}, not {value!r}.")


def _is_between(value: Any, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low < float(value) < high


def require_fractions(method: Any, *names: str) -> None:
    for name in names:
        if not _is_between(getattr(method, name), 0, 1):
            raise _refuse(method, name, "a number strictly between 0 and 1")


def require_positive(method: Any, *names: str) -> None:
    for name in names:
        if not _is_between(getattr(method, name), 0, math.inf):
            raise _refuse(method, name, "a positive number")


def require_integer(method: Any, name: str, least: int) -> None:
    value = getattr(method, name)
    if not (isinstance(value, numbers.Integral) and int(value) >= least):
        raise _refuse(method, name, "a positive integer" if least else "a nonnegative integer")


def require_finite(method: Any, name: str) -> None:
    if not _is_between(getattr(method, name), -math.inf, math.inf):
        raise _refuse(method, name, "a finite number")


def require_choice(method: Any, name: str, *choices: Any) -> None:
    if getattr(method, name) not in choices:
        raise _refuse(method, name, " or ".join(map(repr, choices)))
