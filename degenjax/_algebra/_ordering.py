"""The order in which a sparse symmetric matrix is factored."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from degenjax._algebra._tail import tail_cost

# A round also takes nodes somewhat above the least degree. That adds a little fill, and keeps the
# elimination tree of a chain, as in optimal control, from being half as deep as the chain is long.
_DEGREE_SLACK, _MOST_SLACK = 0.5, 6
_LEAST_TAIL_DEGREE = 48  # below it, a dense tail saves less than its kernels cost


class Elimination(NamedTuple):
    """The pivots in order, and for each the later ones in its column of the factor.

    The last few form a dense `tail`. Their columns are those before any of them is eliminated.
    """

    order: list[int]
    below: list[list[int]]
    tail: int = 0


def minimum_degree(edges: np.ndarray, size: int, budget: float) -> Elimination | None:
    """Multiple minimum degree (Liu, 1985): each round removes an independent set of nodes.

    It stops where the rest is cheaper as a dense matrix. Returns None as soon as the
    factorization would take more than `budget` products.
    """
    graph: list[set[int]] = [set() for _ in range(size)]
    for a, b in edges[:, edges[0] != edges[1]].T.tolist():
        graph[a].add(b)
        graph[b].add(a)
    by_degree: dict[int, dict[int, None]] = defaultdict(dict)
    for node, neighbours in enumerate(graph):
        by_degree[len(neighbours)][node] = None
    found = Elimination([], [])
    while len(found.order) < size:
        degrees = sorted(degree for degree, nodes in by_degree.items() if nodes)
        least, left = degrees[0], size - len(found.order)
        if least >= _LEAST_TAIL_DEGREE and least**2 / 2 > tail_cost(left) - tail_cost(left - 1):
            tail = sorted(node for nodes in by_degree.values() for node in nodes)
            below = [[other for other in graph[node] if other > node] for node in tail]
            return Elimination(found.order + tail, found.below + below, left)
        limit = least + 1 + min(_DEGREE_SLACK * least, _MOST_SLACK)
        candidates = [node for d in degrees if d <= limit for node in by_degree[d]]
        touched: dict[int, int] = {}
        for node in candidates:
            if node in touched:
                continue
            clique = graph[node]
            del by_degree[len(clique)][node]
            budget -= len(clique) * (len(clique) + 1) / 2
            if budget < 0:
                return None
            found.order.append(node)
            found.below.append(list(clique))
            for other in clique:
                neighbours = graph[other]
                touched.setdefault(other, len(neighbours))
                neighbours |= clique
                neighbours.discard(other)
                neighbours.discard(node)
        for node, degree in touched.items():
            del by_degree[degree][node]
            by_degree[len(graph[node])][node] = None
    return found
