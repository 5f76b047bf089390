"""A graph of scalar operations that folds constants and shares equal terms as it is built."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Primitive

Params = tuple[tuple[str, Any], ...]


class TooLarge(Exception):
    """The computation is better left in arrays."""


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """One scalar: a constant `value`, an entry of an array (`source`), or an operation on `args`.

    Attributes:
        source: An input's name or a `Call`, which of its arrays, and the flat index in it.
        depth: The longest chain of calls that it depends on.
    """

    dtype: np.dtype
    value: Any = None
    source: tuple[Any, int, int] | None = None
    primitive: Primitive | None = None
    params: Params = ()
    args: tuple["Node", ...] = ()
    depth: int = 0


@dataclasses.dataclass(eq=False)
class Call:
    """An equation that is not unrolled, such as a call to LAPACK, with its arrays of nodes."""

    equation: JaxprEqn
    operands: list[np.ndarray]
    depth: int


_FOLDS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "convert_element_type": lambda a: a,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "sign": np.sign,
    "sqrt": np.sqrt,
    "sub": np.subtract,
}
_COMMUTATIVE = {"add", "and", "max", "min", "mul", "or"}
_IDEMPOTENT = {"and", "max", "min", "or"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf, "or": 0}


class Graph:
    """Makes nodes. A constant zero is structural, as in a sparse matrix: `0 * nan` is 0."""

    def __init__(self) -> None:
        self._known: dict[Any, Node] = {}

    def __len__(self) -> int:
        return len(self._known)

    def constant(self, value: Any, dtype: Any) -> Node:
        value = np.asarray(value).astype(dtype)[()]
        key = value.dtype, value.tobytes()
        if key not in self._known:
            self._known[key] = Node(value.dtype, value)
        return self._known[key]

    def constants(self, array: Any, dtype: Any) -> np.ndarray:
        values, inverse = np.unique(np.asarray(array, dtype), return_inverse=True)
        nodes = np.array([self.constant(value, dtype) for value in values], object)
        return nodes[inverse.ravel()].reshape(np.shape(array))

    def apply(self, primitive: Primitive, params: Params, dtype: np.dtype, *args: Node) -> Node:
        """The node of an elementwise operation whose result has this `dtype`."""
        key = primitive, params, args
        node = self._known.get(key) or self._simplified(primitive, params, dtype, args)
        if node is None:
            depth = max([arg.depth for arg in args])
            node = self._known[key] = Node(dtype, None, None, primitive, params, args, depth)
            if primitive.name in _COMMUTATIVE:
                self._known[primitive, params, args[::-1]] = node
        return node

    def _simplified(
        self, primitive: Primitive, params: Params, dtype: np.dtype, args: tuple[Node, ...]
    ) -> Node | None:
        name, first, last = primitive.name, args[0], args[-1]
        if name == "select_n":
            if first.value is not None:
                return args[1 + int(first.value)]
            return last if all(arg is last for arg in args[1:]) else None
        if name in _FOLDS and all(arg.value is not None for arg in args):
            with np.errstate(all="ignore"):
                return self.constant(_FOLDS[name](*(arg.value for arg in args)), dtype)
        if first.dtype != dtype:
            return None
        if name == "convert_element_type" or (name in _IDEMPOTENT and first is last):
            return first
        if name in ("neg", "not") and first.primitive is primitive:
            return first.args[0]
        if name == "abs" and first.primitive is lax.neg_p:
            return self.apply(primitive, params, dtype, *first.args)
        if len(args) != 2:
            return None
        if name in _COMMUTATIVE and first.value is not None:
            first, last = last, first
        if name == "div" and first.value == 0:
            return first
        return None if last.value is None else self._with_constant(name, first, last)

    def _with_constant(self, name: str, node: Node, constant: Node) -> Node | None:
        value, is_flag = constant.value, constant.dtype == bool
        if value == _NEUTRAL.get(name) or (name == "and" and is_flag and value):
            return node
        if (name in ("mul", "and") and value == 0) or (name == "or" and is_flag):
            return constant
        if name == "mul" and value == -1:
            return self.apply(lax.neg_p, (), node.dtype, node)
        if name == "max" and value == 0 and node.primitive is lax.abs_p and node.dtype.kind == "f":
            return node
        return None


def entries(owner: Any, which: int, aval: Any, depth: int, first: int = 0) -> np.ndarray:
    """Nodes for the entries of an array that comes from outside the graph."""
    places = range(first, first + aval.size)
    nodes = [Node(aval.dtype, source=(owner, which, i), depth=depth) for i in places]
    return np.array(nodes, object).reshape(aval.shape)


def values_of(nodes: np.ndarray, dtype: Any) -> np.ndarray | None:
    """The numbers in an array of nodes, if all are constants."""
    values = [node.value for node in nodes.flat]
    if any(value is None for value in values):
        return None
    return np.array(values, dtype).reshape(nodes.shape)
