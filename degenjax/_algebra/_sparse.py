"""The sparse LDLᵀ factorization in a fixed order, written on a `Tape`.

Short rows of J are condensed into `H + JᵀWJ`. A long row would fill that matrix, so it keeps an
unknown s of its own, with v = W s:

    [ H + d + JᵀWJ   JᵀW ] [ u ]   [ a − Jᵀt ]
    [ W J            −W  ] [ s ] = [ −t      ]

Near a minimizer this matrix is quasi-definite, so that any order of pivots serves (Vanderbei,
1995). The signs of the pivots give its inertia.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra._interface import ROUNDINGS, Coefficients, Factors, System
from degenjax._algebra._matrix import Pattern
from degenjax._algebra._ordering import Elimination, minimum_degree
from degenjax._algebra._tail import Tail, tail_cost
from degenjax._algebra._tape import MINUS_ONE, ONE, ZERO, Chunks, Tape, products
from degenjax._algebra._vectors import column, join, pick, reductions, split

# What it costs to start a chunk, in instructions on one lane.
_CPU_OVERHEAD, _ACCELERATOR_OVERHEAD = 16, 2**16


def _ranks(counts: np.ndarray) -> np.ndarray:
    """0, 1, … up to each of the counts in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


class Plan(NamedTuple):
    """A factorization before it is written down.

    Attributes:
        long: Marks the rows that keep an unknown.
        places: The row and column of each term of the matrix.
        terms: Its three factors, as values of the tape, with the sign reversed.
        cost: About how many products a factorization and a solve take.
    """

    long: np.ndarray
    places: np.ndarray
    terms: np.ndarray
    elimination: Elimination
    cost: float


class Layout:
    """The patterns, and the values of the tape that hold each input."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, pairs: int) -> None:
        self.patterns, self.pairs = (hessian, jacobian), pairs
        self.m, self.n = m, n = jacobian.shape
        self.lengths = np.bincount(jacobian.rows, minlength=m)
        # The weights and couplings are stored negated, since instructions subtract.
        sizes = [hessian.size, jacobian.size, n, m, m, pairs]
        self.size = sum(sizes)
        values = np.split(3 + np.arange(self.size), np.cumsum(sizes[:-1]))
        self.hessian, self.jacobian, self.diagonal, self.weights = values[:4]
        self.raised_weights, self.coupling = values[4:]
        g, h = np.arange(m - 2 * pairs, m).reshape(2, pairs)
        # The entries of W.
        self.left, self.right = np.r_[np.arange(m), g, h], np.r_[np.arange(m), h, g]
        self.entries = np.r_[self.weights, self.coupling, self.coupling]

    def of_rows(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries of J in these rows, and for each which of the rows it is in."""
        counts, starts = self.lengths[rows], np.cumsum(self.lengths) - self.lengths
        owners = np.repeat(np.arange(rows.size), counts)
        return starts[rows][owners] + _ranks(counts), owners

    def plan(self, longest: float, budget: float) -> Plan | None:
        """Condenses rows of up to `longest` entries. None if that exceeds the `budget`."""
        (hessian, jacobian), n = self.patterns, self.n
        long = np.zeros(self.m, bool)
        long[self.left[self.lengths[self.right] > longest]] = True
        is_kept = long[self.left]
        cost = np.sum((self.lengths[self.left] * self.lengths[self.right])[~is_kept]) / 2
        if cost + hessian.size > budget:
            return None
        unknown, columns = n + np.cumsum(long) - 1, jacobian.columns

        left, right, weights = (a[~is_kept] for a in (self.left, self.right, self.entries))
        first, owner = self.of_rows(left)
        second, which = self.of_rows(right[owner])
        first, owner = first[which], owner[which]
        weights = np.where(first == second, self.raised_weights[left[owner]], weights[owner])
        condensed = products(self.jacobian[first], weights, self.jacobian[second])

        left, right, weights = (a[is_kept] for a in (self.left, self.right, self.entries))
        entry, owner = self.of_rows(right)
        parts = [
            (columns[first], columns[second], condensed),
            (hessian.rows, hessian.columns, products(self.hessian, MINUS_ONE)),
            (unknown[left[owner]], columns[entry], products(weights[owner], self.jacobian[entry])),
            (unknown[left], unknown[right], products(weights, MINUS_ONE)),
        ]
        rows, columns, terms = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        lower, size = rows >= columns, n + int(long.sum())
        places = np.array([rows[lower], columns[lower]], np.int64)
        edges = np.array(np.divmod(np.unique(places[0] * size + places[1]), size))
        if (elimination := minimum_degree(edges, size, budget - cost)) is None:
            return None
        counts = np.array([len(nodes) for nodes in elimination.below[: size - elimination.tail]])
        cost = lower.sum() + np.sum(counts * (counts + 5) / 2) + 2 * self.lengths[~long].sum()
        cost += tail_cost(elimination.tail)
        return Plan(long, places, terms[:, lower], elimination, cost)


class _Factorization:
    """Writes `K = U D⁻¹ Uᵀ`, with D the diagonal of the lower triangular U, and solves with it.

    Unknowns are numbered in the order of elimination. `values` holds U, but 1/D on its diagonal.
    From the `head` on, it holds the matrix that is left for the `Tail`.
    """

    def __init__(self, tape: Tape, plan: Plan, diagonal: np.ndarray) -> None:
        order, below, tail = plan.elimination
        self.order, self.size, self.head = np.array(order), len(order), len(order) - tail
        self.rank = np.argsort(order)
        counts = np.array([len(nodes) for nodes in below])
        rows = self.rank[np.array([node for nodes in below for node in nodes], int)]
        keys = np.repeat(np.arange(self.size), counts) * self.size + rows
        self.keys = np.sort(np.append(keys, np.arange(self.size) * (self.size + 1)))
        self.columns, self.rows = np.divmod(self.keys, self.size)
        self.pivots = np.flatnonzero(self.rows == self.columns)
        self.off = np.flatnonzero((self.rows != self.columns) & (self.columns < self.head))
        self.heights = np.zeros(self.size, int)
        for child in np.flatnonzero(counts[: self.head]).tolist():
            parent = self.rows[self.pivots[child] + 1]
            self.heights[parent] = max(self.heights[parent], self.heights[child] + 1)
        self.heights[self.head :] = self.heights[: self.head].max(initial=-1) + 1

        self.values = np.full(self.keys.size, ZERO)
        self.values[self.pivots[self.rank[: diagonal.size]]] = diagonal
        given, terms = self._entry(*self.rank[plan.places]), plan.terms
        is_copy = (terms[1] == MINUS_ONE) & (terms[2] == ONE) & (self.values[given] == ZERO)
        self.values[given[is_copy]] = terms[0, is_copy]
        given, terms = given[~is_copy], terms[:, ~is_copy]

        ends = np.append(self.pivots[1:], self.keys.size)
        inverts = (self.rows == self.columns) & (self.columns < self.head)
        for entries, sources, own in zip(
            self._by_height(self.columns),
            self._by_height(self.rows[self.off]),
            self._by_height(self.columns[given]),
            strict=True,
        ):
            # Entry (j, k) of U updates column j by the part of column k from there down.
            sources = self.off[sources]
            lengths = ends[self.columns[sources]] - sources
            upper = np.repeat(sources, lengths)
            lower, pivot = upper + _ranks(lengths), self.pivots[self.columns[upper]]
            targets = np.append(given[own], self._entry(self.rows[lower], self.rows[upper]))
            updates = products(*(self.values[each] for each in (lower, pivot, upper)))
            self.values[entries] = tape.sums(
                self.values[entries],
                np.searchsorted(entries, targets),
                np.hstack([terms[:, own], updates]),
                invert=inverts[entries],
            )

    def _entry(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.keys, np.minimum(i, j) * self.size + np.maximum(i, j))

    def _by_height(self, unknowns: np.ndarray) -> list[np.ndarray]:
        """The positions in `unknowns`, for each height in the elimination tree."""
        heights = self.heights[unknowns]
        counts = np.bincount(heights, minlength=self.heights.max() + 1)
        return np.split(np.argsort(heights, kind="stable"), np.cumsum(counts[:-1]))

    def tail(self) -> np.ndarray:
        """The values of the matrix that is left."""
        matrix, at = np.full((self.size - self.head,) * 2, ZERO), self.columns >= self.head
        rows, columns = self.rows[at] - self.head, self.columns[at] - self.head
        matrix[rows, columns] = matrix[columns, rows] = self.values[at]
        return matrix

    def forward(self, tape: Tape, load: np.ndarray) -> np.ndarray:
        """The first half of a solve. It writes on a `tape` that borrows the factors."""
        z, inverses = load[self.order], self.values[self.pivots]
        rows, columns, values = (a[self.off] for a in (self.rows, self.columns, self.values))
        levels = self._by_height(np.arange(self.size))
        for nodes, at in zip(levels, self._by_height(rows), strict=True):
            terms = products(values[at], inverses[columns[at]], z[columns[at]])
            z[nodes] = tape.sums(z[nodes], np.searchsorted(nodes, rows[at]), terms)
        return z

    def backward(self, tape: Tape, z: np.ndarray) -> np.ndarray:
        """The second half, once the tail of `z` is solved for."""
        inverses = self.values[self.pivots]
        rows, columns, values = (a[self.off] for a in (self.rows, self.columns, self.values))
        levels = self._by_height(np.arange(self.head))
        for nodes, at in zip(levels[::-1], self._by_height(columns)[::-1], strict=True):
            owners = np.append(np.arange(nodes.size), np.searchsorted(nodes, columns[at]))
            own = products(inverses[nodes], MINUS_ONE, z[nodes])
            terms = np.hstack([own, products(values[at], inverses[columns[at]], z[rows[at]])])
            z[nodes] = tape.sums(np.full(nodes.size, ZERO), owners, terms)
        return z[self.rank]


class SparseSystem(System):
    """The `System` of a `Plan`. One tape factors, and another solves, or two around a `Tail`."""

    def __init__(self, layout: Layout, plan: Plan) -> None:
        self.layout, self.long, self.cost = layout, plan.long, plan.cost
        jacobian, factoring = layout.patterns[1], Tape(layout.size)
        factorization = _Factorization(factoring, plan, layout.diagonal)
        self._inverses = factorization.values[factorization.pivots[: factorization.head]]
        self._tail = factorization.tail()

        solving = Tape(layout.n + layout.m, borrows=True)
        self._tapes, self._packed = [factoring, solving], dict[float, list[Chunks]]()
        a, minus_t = np.split(3 + np.arange(layout.n + layout.m), [layout.n])
        short = ~plan.long[jacobian.rows]
        terms = products(layout.jacobian[short], MINUS_ONE, minus_t[jacobian.rows[short]])
        load = solving.sums(a, jacobian.columns[short].astype(int), terms)
        self._halfway = z = factorization.forward(solving, np.append(load, minus_t[plan.long]))
        if self._tail.size:
            solving, z = Tape(z.size, borrows=True), 3 + np.arange(z.size)
            self._tapes.append(solving)
        u, s = np.split(factorization.backward(solving, z), [layout.n])
        terms = products(layout.jacobian, MINUS_ONE, u[jacobian.columns])
        change = solving.sums(np.full(layout.m, ZERO), jacobian.rows.astype(int), terms)
        unweighted = change.copy()
        unweighted[plan.long] = s
        self._results = np.concatenate([u, change, unweighted if s.size else s])
        self.entries = 3 * (layout.size + self._tail.size) + int(plan.cost)
        self.condenses_all = not plan.long.any()

    def chunks(self, lanes: int, on_cpu: bool) -> list[Chunks]:
        """Those of each tape."""
        overhead = (_CPU_OVERHEAD if on_cpu else _ACCELERATOR_OVERHEAD) / lanes
        if overhead not in self._packed:
            factoring = self._tapes[0].pack(overhead)
            solving = [tape.pack(overhead, factoring) for tape in self._tapes[1:]]
            self._packed[overhead] = [factoring, *solving]
        return self._packed[overhead]

    def _pivoted(self, coefficients: Coefficients) -> Coefficients:
        """A long row needs a pivot even if it is dropped."""
        if self.condenses_all:
            return coefficients
        weights = coefficients.weights
        least = column(self.long * jnp.finfo(weights.dtype).tiny ** 0.5, weights)
        return coefficients._replace(weights=jnp.maximum(weights, least))

    def decompose(
        self, coefficients: Coefficients, on_cpu: bool, indefinite: bool = False
    ) -> Factors:
        layout = self.layout
        hessian, jacobian, diagonal, weights, coupling = self._pivoted(coefficients)
        raised = (1 + ROUNDINGS * jnp.finfo(diagonal.dtype).eps) * weights
        chunks, *_ = self.chunks(math.prod(diagonal.shape[1:]), on_cpu)
        inputs = [hessian.values, jacobian.values, diagonal, -weights, -raised, -coupling]
        factored, tail = chunks.run(inputs, on_cpu), None
        inverses = chunks.read(factored, self._inverses)
        if self._tail.size:
            matrix = chunks.read(factored, self._tail.ravel()).T
            tail = Tail.of(matrix.reshape(*matrix.shape[:-1], *self._tail.shape), on_cpu)
            inverses = join([inverses, tail.inverses.T])

        # By Haynsworth's formula, the whole matrix may have only the positive eigenvalues that
        # −W has in the long rows, beside one for each variable. A NaN counts as too many.
        signs = jnp.where(jnp.isfinite(inverses), inverses > 0, 2 * len(inverses))
        g = np.flatnonzero(self.long[layout.m - 2 * layout.pairs : layout.m - layout.pairs])
        sides = (pick(weights, layout.m - k * layout.pairs + g) for k in (2, 1))
        saddles = jnp.abs(pick(coupling, g)) > math.prod(map(jnp.sqrt, sides))
        positive, allowed = reductions(sums=[signs.astype(diagonal.dtype), saddles])
        return Factors((factored, tail), positive == layout.n + allowed, positive <= len(inverses))

    def solve(
        self, coefficients: Coefficients, factors: Factors, on_cpu: bool, a: Array, t: Array
    ) -> tuple[Array, Array, Array]:
        chunks, (factored, tail) = self.chunks(math.prod(a.shape[1:]), on_cpu), factors.arrays
        inputs = [a, -t]
        if tail is not None:
            z = chunks[1].read(chunks[1].run(inputs, on_cpu, factored), self._halfway)
            head, load = split(z, [len(self._inverses)])
            inputs = [head, tail.solve(load.T, on_cpu).T]
        results = chunks[-1].read(chunks[-1].run(inputs, on_cpu, factored), self._results)
        u, change, s = split(results, [len(a), len(a) + len(t)])
        if self.condenses_all:
            return u, change, coefficients.weighted(change) + t
        forces = self._pivoted(coefficients).weighted(s)
        return u, change, forces + jnp.where(column(self.long, t), 0, t)
