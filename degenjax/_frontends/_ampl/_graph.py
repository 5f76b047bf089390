"""Expressions as a graph of nonlinear operations, joined by affine combinations.

Sums, differences and constant factors never become nodes, constants are folded, and equal
subexpressions are stored once.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from degenjax._frontends._ampl._operators import Operation, apply, is_total

# A constant, the index of a node, or a weighted sum. Sums stay nested until an operation needs
# them, so that a chain of any shape is flattened once, in linear time.
Expression: TypeAlias = "float | int | list[tuple[float, Expression]]"
# An operation, and for each operand whether it may vary.
Kind: TypeAlias = tuple[Operation, tuple[bool, ...]]

_MAX_INLINED_TERMS = 16
_MAX_INTEGER_POWER = 64
_MIN_FACTORED_PRODUCTS = 8


class Affine(NamedTuple):
    """`constant + Σ weight · node`, with its `(node, weight)` terms in order."""

    constant: float
    terms: tuple[tuple[int, float], ...]

    def expression(self) -> Expression:
        if not self.terms:
            return self.constant
        return [(1.0, self.constant), *((weight, node) for node, weight in self.terms)]

    def is_multiple(self) -> bool:
        """Whether this is a constant times one node."""
        return self.constant == 0 and len(self.terms) == 1


class Node(NamedTuple):
    operation: Operation
    operands: tuple[Affine, ...]

    @property
    def kind(self) -> Kind:
        # Constant exponents stay apart from variable ones, whose derivative takes log(base).
        is_power = self.operation == "power"
        return self.operation, tuple(bool(a.terms) or not is_power for a in self.operands)


def _alone(node: int) -> Affine:
    return Affine(0.0, ((node, 1.0),))


class Graph:
    """The nodes of a model. The first indices are the variables, and operands precede their use.

    Attributes:
        nodes: The operation at each index past the variables.
        depths: For each node, the length of the longest chain of operations that ends in it.
    """

    def __init__(self, variables: int) -> None:
        self.variables = variables
        self.nodes: dict[int, Node] = {}
        self.depths = [0] * variables
        self.depth = 0
        self._indices: dict[Node, int] = {}
        self._factors: dict[int, tuple[int, int]] = {}

    def flatten(self, expression: Expression) -> Affine:
        if isinstance(expression, int):
            return _alone(expression)
        constant = 0.0
        weights: dict[int, float] = {}
        pending = [(1.0, expression)]
        for scale, part in pending:
            if isinstance(part, int):
                weights[part] = weights.get(part, 0.0) + scale
            elif isinstance(part, list):
                pending += [(scale * weight, term) for weight, term in part if weight]
            elif part:
                constant += scale * part
        if len(weights) >= _MIN_FACTORED_PRODUCTS:
            self._factor(weights)
        return Affine(constant, tuple(sorted(term for term in weights.items() if term[1])))

    def _factor(self, weights: dict[int, float]) -> None:
        """Rewrites `Σ q_ij a_i a_j` as `Σ a_i (Σ q_ij a_j)`: n products in place of n²."""
        products = {node: self._factors[node] for node in weights if node in self._factors}
        uses = Counter(factor for pair in products.values() for factor in pair)
        if len(products) < max(_MIN_FACTORED_PRODUCTS, 2 * len(uses)):
            return
        cofactors = defaultdict(list)
        for node, (a, b) in products.items():
            common, other = (a, b) if uses[a] >= uses[b] else (b, a)
            cofactors[common].append((other, weights.pop(node)))
        for common, terms in cofactors.items():
            node = self._node("multiply", (_alone(common), Affine(0.0, tuple(sorted(terms)))))
            weights[node] = weights.get(node, 0.0) + 1.0

    def share(self, expression: Expression) -> Expression:
        """A form of the expression that is cheap to use many times."""
        affine = self.flatten(expression)
        if len(affine.terms) > _MAX_INLINED_TERMS:
            return self._node("identity", (affine,))
        return affine.expression()

    def apply(self, operation: Operation, *operands: Expression) -> Expression:
        return self._apply(operation, *map(self.flatten, operands))

    def _apply(self, operation: Operation, *operands: Affine) -> Expression:
        if any(operand.terms for operand in operands):
            return self._node(operation, operands)
        with np.errstate(all="ignore"):
            return float(apply(np, operation, [np.float64(a.constant) for a in operands]))

    def _node(self, operation: Operation, operands: tuple[Affine, ...]) -> int:
        node = Node(operation, operands)
        index = self._indices.setdefault(node, len(self.depths))
        if index == len(self.depths):
            depth = 1 + max([self.depths[i] for operand in operands for i, _ in operand.terms])
            self.nodes[index] = node
            self.depths.append(depth)
            self.depth = max(self.depth, depth)
        return index

    def multiply(self, left: Expression, right: Expression) -> Expression:
        if isinstance(left, float):
            return left * right if isinstance(right, float) else [(left, right)]
        if isinstance(right, float):
            return [(right, left)]
        return self._multiply(self.flatten(left), self.flatten(right))

    def _multiply(self, a: Affine, b: Affine) -> Expression:
        if not (a.terms and b.terms):
            return self.multiply(a.expression(), b.expression())
        if not (a.is_multiple() and b.is_multiple()):
            # Products of sums are not expanded: (x − 1e8)² would lose every digit.
            return self._node("multiply", (a, b) if a <= b else (b, a))
        (i, weight_i), (j, weight_j) = sorted(a.terms + b.terms)
        node = self._node("multiply", (_alone(i), _alone(j)))
        self._factors[node] = i, j
        return [(weight_i * weight_j, node)]

    def divide(self, left: Expression, right: Expression) -> Expression:
        if isinstance(right, float) and right and not isinstance(left, float):
            return [(1 / right, left)]
        return self.apply("divide", left, right)

    def power(self, base: Expression, exponent: Expression) -> Expression:
        a, b = self.flatten(base), self.flatten(exponent)
        if b.terms or not b.constant.is_integer() or abs(b.constant) > _MAX_INTEGER_POWER:
            return self._apply("power", a, b)
        if b.constant == 0:
            return 1.0
        if b.constant == 1:
            return a.expression()
        return self._multiply(a, a) if b.constant == 2 else self._apply(int(b.constant), a)

    def reachable(self, roots: Iterable[Affine]) -> set[int]:
        """Every node and variable that the roots depend on."""
        found: set[int] = set()
        pending = list(roots)
        while pending:
            for index, _ in pending.pop().terms:
                if index not in found:
                    found.add(index)
                    if index >= self.variables:
                        pending += self.nodes[index].operands
        return found

    def groups(self, roots: Iterable[Affine]) -> list[list[int]]:
        """The nodes that the roots depend on, by depth and kind, shallow ones first."""
        groups = defaultdict(list)
        for index in sorted(self.reachable(roots) & self.nodes.keys()):
            groups[self.depths[index], self.nodes[index].kind].append(index)
        return [groups[key] for key in sorted(groups, key=lambda key: key[0])]

    def with_short_sums(self, roots: Sequence[Affine], most: int) -> tuple["Graph", list[Affine]]:
        """The roots in a new graph, in which no operand mentions more than `most` nodes."""
        graph, renamed = Graph(self.variables), dict[int, int]()

        def moved(affine: Affine) -> Affine:
            return affine._replace(terms=tuple((renamed.get(i, i), w) for i, w in affine.terms))

        def shortened(affine: Affine) -> Affine:
            direct = [term for term in affine.terms if term[0] < self.variables]
            rest = affine.terms[len(direct) :]
            while len(rest) > most:
                parts = (Affine(0.0, rest[i : i + most]) for i in range(0, len(rest), most))
                rest = tuple((graph._node("identity", (part,)), 1.0) for part in parts)
            return affine._replace(terms=(*direct, *rest))

        for index in sorted(self.reachable(roots) & self.nodes.keys()):
            operation, operands = self.nodes[index]
            renamed[index] = graph._node(operation, tuple(shortened(moved(a)) for a in operands))
        return graph, [*map(moved, roots)]

    def restricted_variables(self) -> np.ndarray:
        """A mask of the variables that reach an operation which is not finite everywhere."""
        partial = (node for node in self.nodes.values() if not is_total(node.operation))
        found = self.reachable(operand for node in partial for operand in node.operands)
        return np.isin(np.arange(self.variables), list(found))
