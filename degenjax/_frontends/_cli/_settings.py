"""The settings of a run, which `degenjax solve` and the AMPL protocol share."""

import dataclasses
import inspect
import math
import re
import types
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from degenjax import methods

_MOST = 2**31 - 1
_NO_LIMIT = 1e20
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WORD = re.compile(r"""'[^']*'|"[^"]*"|[^\s=]+""")


@dataclasses.dataclass(frozen=True)
class Settings:
    """One field for each of `OPTIONS` and `PROTOCOL_OPTIONS`, and the names of those `ignored`."""

    starts: int = 1
    seed: int = 0
    method: methods.Method | None = None
    tol: float | None = None
    max_steps: int | None = None
    time_limit: float | None = None
    objno: int = 1
    warm_start: bool = False
    verbose: bool = False
    diagnose: bool = False
    wantsol: int = 0
    ignored: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Settings":
        """From parsed options, among which may be those of the method."""
        method = given.get("method") or methods.Hybrid()
        own = {name: given[name] for name in method_options(method) if name in given}
        rest = {name: value for name, value in given.items() if name not in own}
        rest["method"] = dataclasses.replace(method, **own)
        return cls(**rest)


class Option(NamedTuple):
    """`parse` raises a ValueError that says what the value must be."""

    parse: Callable[[str], Any]
    metavar: str
    help: str


def _number(text: str) -> float:
    """NaN if it is none. AMPL's solvers also take Fortran's exponent, as in 1d-8."""
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        return math.nan


def _integer(least: int, most: int = _MOST) -> Callable[[str], int]:
    def parse(text: str) -> int:
        value = _number(text)
        if not (value.is_integer() and least <= value <= most):
            raise ValueError(f"must be an integer from {least} to {most}, but it is {text!r}")
        return int(value)

    return parse


def _real(text: str) -> float:
    if math.isnan(value := _number(text)):
        raise ValueError(f"must be a number, but it is {text!r}")
    return value


def _positive(text: str) -> float:
    if not 0 < (value := _number(text)) < math.inf:
        raise ValueError(f"must be a positive number, but it is {text!r}")
    return value


def _seconds(text: str) -> float | None:
    return None if _number(text) >= _NO_LIMIT else _positive(text)


def _prints_steps(text: str) -> bool:
    """IPOPT prints a line for each step from its level 5 on."""
    return _integer(0, 12)(text) >= 5


def boolean(text: str) -> bool:
    if text.lower() in _TRUTHS:
        return _TRUTHS[text.lower()]
    if _number(text) not in (0, 1):
        raise ValueError(f"must be 0, 1, true or false, but it is {text!r}")
    return _number(text) == 1


def _choice(values: Mapping[str, Any]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        for name, value in values.items():
            if _folded(name) == _folded(text):
                return value
        raise ValueError(f"must be one of {', '.join(values)}, but it is {text!r}")

    return parse


def _folded(name: str) -> str:
    return name.lower().replace("-", "").replace("_", "")


def _method_classes() -> dict[str, type[methods.Method]]:
    return {
        name: value
        for name, value in inspect.getmembers(methods, inspect.isclass)
        if issubclass(value, methods.Method) and not inspect.isabstract(value)
    }


def _method(text: str) -> methods.Method:
    return _choice(_method_classes())(text)()


OPTIONS = {
    "starts": Option(
        _integer(1), "N", "number of starts: the model's own, then random ones (default 1)"
    ),
    "seed": Option(_integer(0), "N", "seed of the random starts (default 0)"),
    "method": Option(_method, "NAME", f"one of {', '.join(_method_classes())} (default Hybrid)"),
    "tol": Option(_positive, "X", "largest residual that counts as success (default 1e-8)"),
    "max_steps": Option(_integer(0), "N", "step limit of each start (default: the method's own)"),
    "time_limit": Option(_seconds, "SECONDS", "time limit, without compiling (default: none)"),
    "objno": Option(_integer(0), "N", "which objective of a .nl file, or 0 for none (default 1)"),
    "warm_start": Option(boolean, "0|1", "start from the duals in a .nl file too"),
    "verbose": Option(boolean, "0|1", "print a line for each step"),
    "diagnose": Option(boolean, "0|1", "explain a failure: a conflict, a ray or a kink"),
}
PROTOCOL_OPTIONS = {
    "wantsol": Option(
        _integer(0, 15),
        "N",
        "without -AMPL, a sum of 1 (write STUB.sol), 2 (print x), 4 (print duals), 8 (no message)",
    ),
}
# What other solvers call our options, and how they write the value if they do so differently.
_ALIASES: dict[str, tuple[str, Callable[[str], Any] | None]] = {
    **dict.fromkeys(("max_iter", "maxit", "maxiter"), ("max_steps", None)),
    **dict.fromkeys(("max_cpu_time", "max_wall_time"), ("time_limit", None)),
    **dict.fromkeys(("timelimit", "timelim", "maxtime"), ("time_limit", None)),
    **dict.fromkeys(("print_level", "outlev"), ("verbose", _prints_steps)),
    "warm_start_init_point": ("warm_start", None),
}
# These tune IPOPT's own algorithm and output. Scripts that set them run, and are told so.
_IPOPT_ONLY = re.compile(
    r"(acceptable|bound|ma\d\d|mumps|nlp_scaling|warm_start|mu)_\w+"
    r"|(constr_viol|dual_inf|compl_inf)_tol|linear_solver|hessian_approximation|sb"
    r"|halt_on_ampl_error|honor_original_bounds|print_user_options|output_file|file_print_level"
)
_TYPES: dict[Any, tuple[Callable[[str], Any], str]] = {
    bool: (boolean, "0|1"),
    int: (_integer(-_MOST), "N"),
    float: (_real, "X"),
    methods.Method: (_method, "NAME"),
}


def method_options(method: methods.Method | None) -> dict[str, Option]:
    """An option for each field of the method that a word can state. It checks the values itself."""
    method = method or methods.Hybrid()
    hints, options = typing.get_type_hints(type(method)), {}
    for field in dataclasses.fields(method):
        kind = hints[field.name]
        if typing.get_origin(kind) in (types.UnionType, typing.Union):
            kind = next(part for part in typing.get_args(kind) if part is not types.NoneType)
        if typing.get_origin(kind) is typing.Literal:
            values = {str(value): value for value in typing.get_args(kind)}
            parse, metavar = _choice(values), "|".join(values)
        elif kind in _TYPES:
            parse, metavar = _TYPES[kind]
        else:
            continue
        if field.init and field.name not in OPTIONS | PROTOCOL_OPTIONS:
            default = getattr(method, field.name)
            help = f"`{field.name}` of {type(method).__name__} (default {default})"
            options[field.name] = Option(parse, metavar, help)
    return options


def parse_words(texts: Sequence[str], method: methods.Method | None = None) -> dict[str, Any]:
    """Reads options written `name=value` or `name value`, of which a later one wins.

    `method` is the one whose options are known, unless the words name another.
    """
    given: dict[str, str] = {}
    for text in texts:
        words = (word.strip("'\"") for word in _WORD.findall(text))
        for word in words:
            given.pop(
                name := word.lower().replace("-", "_"), None
            )  # so that it follows its aliases
            given[name] = next(words, "")

    def parse(name: str, options: Mapping[str, Option]) -> tuple[str, Any]:
        own, reader = (name, None) if name in options else _ALIASES.get(name, (name, None))
        if own not in options:
            raise ValueError(f"unknown option {name!r}; the options are {', '.join(options)}")
        try:
            return own, (reader or options[own].parse)(given[name])
        except ValueError as error:
            raise ValueError(f"the option {name} {error}") from None

    if "method" in given:
        _, method = parse("method", OPTIONS)
    options = OPTIONS | PROTOCOL_OPTIONS | method_options(method)
    known = options.keys() | _ALIASES.keys()
    ignored = tuple(name for name in given if name not in known and _IPOPT_ONLY.fullmatch(name))
    return dict(parse(name, options) for name in given if name not in ignored) | {
        "ignored": ignored
    }
