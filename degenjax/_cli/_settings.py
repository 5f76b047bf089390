"""The settings of a run, which `degenjax solve` and the AMPL protocol share."""

import dataclasses
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from degenjax import methods


@dataclasses.dataclass(frozen=True)
class Settings:
    """One field for each of `OPTIONS`, and whether to print the iteration log."""

    starts: int = 1
    seed: int = 0
    method: methods.Method | None = None
    tol: float | None = None
    max_steps: int | None = None
    objno: int = 1
    verbose: bool = False


class Option(NamedTuple):
    """`parse` raises a ValueError that says what the value must be."""

    parse: Callable[[str], Any]
    metavar: str
    help: str


def integer(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) <= most):
            raise ValueError(f"must be an integer from {least} to {most}, but it is {text!r}")
        return int(text)

    return parse


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ValueError(f"must be a positive number, but it is {text!r}")
    return value


def _method_classes() -> dict[str, type[methods.Method]]:
    return {
        name: value
        for name, value in inspect.getmembers(methods, inspect.isclass)
        if issubclass(value, methods.Method) and not inspect.isabstract(value)
    }


def _method(text: str) -> methods.Method:
    classes = _method_classes()
    for name, method in classes.items():
        if name.lower() == text.lower().replace("-", "").replace("_", ""):
            return method()
    raise ValueError(f"must be one of {', '.join(classes)}, but it is {text!r}")


OPTIONS = {
    "starts": Option(
        integer(1), "N", "number of starts: the model's own, then random ones (default 1)"
    ),
    "seed": Option(integer(0), "N", "seed of the random starts (default 0)"),
    "method": Option(_method, "NAME", f"one of {', '.join(_method_classes())} (default Hybrid)"),
    "tol": Option(_positive, "X", "largest residual that counts as success (default 1e-8)"),
    "max_steps": Option(integer(0), "N", "step limit of each start (default: the method's own)"),
    "objno": Option(integer(0), "N", "which objective of a .nl file, or 0 for none (default 1)"),
}
