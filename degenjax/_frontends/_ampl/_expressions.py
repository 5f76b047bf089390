"""Reads the prefix notation of `.nl` expressions into a graph, without recursion."""

from collections.abc import Callable
from typing import Any

from degenjax._frontends._ampl._graph import Expression, Graph
from degenjax._frontends._ampl._records import Records

MAX_NESTING = 10**6
MAX_NONLINEAR_DEPTH = 10**4

Builder = Callable[..., Expression]
_LIST, _PIECES = -1, -2  # in place of an arity: the count is in the file


def _operation(name: str) -> Builder:
    return lambda graph, *operands: graph.apply(name, *operands)


def _reduction(name: str) -> Builder:
    def build(graph: Graph, *operands: Expression) -> Expression:
        # Pairwise, so that the depth is the logarithm of the length.
        queue = list(operands)
        for i in range(len(operands) - 1):
            queue.append(graph.apply(name, queue[2 * i], queue[2 * i + 1]))
        return queue[-1]

    return build


def _excess(graph: Graph, a: Expression, b: Expression) -> Expression:
    return graph.apply("maximum", [(1.0, a), (-1.0, b)], 0.0)


def _signed_power(graph: Graph, base: Expression, exponent: Expression) -> Expression:
    """sign(x)·|x|^y. The sign of 0 is taken as 1, which gives signpow(x, 1) its slope there."""
    base = graph.share(base)
    sign = graph.share([(1.0, 1.0), (-2.0, graph.apply("less", base, 0.0))])
    return graph.multiply(sign, graph.power(graph.multiply(sign, base), exponent))


def _piecewise_linear(graph: Graph, *operands: Any) -> Expression:
    """Slopes alternate with breakpoints, and the argument is last. The value at 0 is 0."""
    slopes, breakpoints, x = operands[:-1:2], operands[1:-1:2], graph.share(operands[-1])
    terms = [(1.0, graph.multiply(slopes[0], x))]
    for before, point, after in zip(slopes[:-1], breakpoints, slopes[1:], strict=True):
        hinge = [(1.0, _excess(graph, x, point)), (-1.0, _excess(graph, 0.0, point))]
        terms += [(1.0, graph.multiply(after, hinge)), (-1.0, graph.multiply(before, hinge))]
    return terms


_UNARY = {
    15: "abs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log",
    44: "exp", 45: "cosh", 46: "cos", 47: "arctanh", 49: "arctan", 50: "arcsinh", 51: "arcsin",
    52: "arccosh", 53: "arccos", 79: "logistic",
}  # fmt: skip
_BINARY = {
    20: "logical_or", 21: "logical_and", 22: "less", 23: "less_equal", 24: "equal",
    30: "not_equal", 48: "arctan2",
}  # fmt: skip
_VARIADIC = {11: "minimum", 12: "maximum", 70: "logical_and", 71: "logical_or"}
_OPERATORS: dict[int, tuple[int, Builder]] = {
    0: (2, lambda graph, a, b: [(1.0, a), (1.0, b)]),
    1: (2, lambda graph, a, b: [(1.0, a), (-1.0, b)]),
    2: (2, Graph.multiply),
    3: (2, Graph.divide),
    5: (2, Graph.power),
    6: (2, _excess),
    16: (1, lambda graph, a: graph.multiply(-1.0, a)),
    28: (2, lambda graph, a, b: graph.apply("less_equal", b, a)),
    29: (2, lambda graph, a, b: graph.apply("less", b, a)),
    34: (1, lambda graph, a: graph.apply("equal", a, 0.0)),
    35: (3, _operation("where")),
    54: (_LIST, lambda graph, *terms: [(1.0, term) for term in terms]),
    64: (_PIECES, _piecewise_linear),
    76: (2, Graph.power),
    77: (1, lambda graph, a: graph.power(a, 2.0)),
    78: (2, Graph.power),
    80: (2, _signed_power),
    **{code: (1, _operation(name)) for code, name in _UNARY.items()},
    **{code: (2, _operation(name)) for code, name in _BINARY.items()},
    **{code: (_LIST, _reduction(name)) for code, name in _VARIADIC.items()},
}
_UNSUPPORTED = {
    4: "mod", 13: "floor", 14: "ceil", 55: "div", 56: "precision", 57: "round", 58: "trunc",
    59: "count", 60: "numberof", 61: "numberof", 62: "atleast", 63: "atmost", 65: "symbolic if",
    66: "exactly", 67: "!atleast", 68: "!atmost", 69: "!exactly", 72: "==>", 73: "<==>",
    74: "alldiff", 75: "!alldiff",
}  # fmt: skip
_NUMBER_LAYOUTS = {"n": "d", "s": "h", "l": "l"}


def read_expression(
    records: Records, graph: Graph, variable: Callable[[int], Expression]
) -> Expression:
    """Reads one expression. `variable` resolves an index, of a plain or a defined variable."""
    unfinished: list[tuple[int, Builder, list[Expression]]] = []
    while True:
        key = records.key()
        if key == "o":
            if len(unfinished) == MAX_NESTING:
                records.fail(f"the nesting of an expression is above the limit of {MAX_NESTING}")
            unfinished.append((*_read_operator(records), []))
            continue
        value = variable(records.field("i")) if key == "v" else _read_constant(records, key)
        while unfinished:
            arity, build, operands = unfinished[-1]
            operands.append(value)
            if len(operands) < arity:
                break
            unfinished.pop()
            value = build(graph, *operands)
            if graph.depth > MAX_NONLINEAR_DEPTH:
                limit = MAX_NONLINEAR_DEPTH
                records.fail(f"the nesting of nonlinear operators is above the limit of {limit}")
        else:
            return value


def _read_operator(records: Records) -> tuple[int, Builder]:
    code = records.field("o")
    if code not in _OPERATORS:
        if code in _UNSUPPORTED:
            records.fail(f"the operator {_UNSUPPORTED[code]} (o{code}) is not supported")
        records.fail(f"the operator o{code} is unknown")
    arity, build = _OPERATORS[code]
    if arity < 0:
        count = records.count(records.record("i")[0], least=1)
        arity = 2 * count if arity == _PIECES else count
    return arity, build


def _read_constant(records: Records, key: str) -> float:
    if key not in _NUMBER_LAYOUTS:
        if key in ("f", "h"):
            records.fail("imported functions and strings are not supported")
        records.unexpected(key, "an operator, a variable or a number")
    value = records.field(_NUMBER_LAYOUTS[key])
    if key != "n" and abs(value) > 2**63:
        records.fail("the integer constant is too large")
    return float(value)
