"""Finds constraints that cannot hold together, with none to spare."""

import itertools
from typing import NamedTuple

import numpy as np

from degenjax._diagnose._linear import NEGLIGIBLE, Polyhedron
from degenjax._diagnose._search import least_violation
from degenjax._diagnose._site import Site

_MOST_BRANCHES = {True: 2000, False: 100}  # with affine rows, and with others
_DEEPEST_BRANCH = 200
_RIVALS = 12
_SPREADS = 0, 0.1, -1, 1, -10, 10  # of the starts of a local search, relative to the point


class Answer(NamedTuple):
    """Whether some members can hold together: a `point` if so, a `core` of them if not.

    The members are the constraints and then, for each pair, the demand that a side be zero. Both
    fields are None if the question stayed open.
    """

    core: np.ndarray | None = None
    point: np.ndarray | None = None


class Conflict(NamedTuple):
    """Masks of the constraints and the pairs in a conflict.

    Attributes:
        proved: False if it rests on a local search.
        irreducible: Whether the others were seen to hold without each member.
    """

    rows: np.ndarray
    pairs: np.ndarray
    proved: bool
    irreducible: bool


def find_conflict(site: Site) -> tuple[Conflict | None, np.ndarray | None]:
    """A conflict, or else a feasible point. Both are None if neither was found."""
    oracle = _Oracle(site)
    everything = np.r_[site.exists, np.ones(site.form.n_pairs, bool)]
    core, point = oracle.ask(everything & oracle.affine)
    if core is not None:
        return _reduced(site, oracle, oracle.smallest(core)), None
    if point is not None and site.is_feasible(point):
        return None, point
    if not site.affine.all() or site.form.n_pairs:
        # Following the smaller side of each pair often finds a point. Its failure shows nothing.
        found = least_violation(site, site.x, oracle.weights, None, within_bounds=True)
        if found.feasible:
            return None, found.x
    if site.affine.all():
        return None, point
    core, point = oracle.ask(everything)
    return None if core is None else _reduced(site, oracle, core), point


def _reduced(site: Site, oracle: "_Oracle", core: np.ndarray) -> Conflict:
    """The deletion filter: a member goes if the others still conflict. Pairs are tried first."""
    irreducible, count = True, site.exists.size
    for member in np.flatnonzero(core)[::-1]:
        if site.out_of_time:
            irreducible = False
            break
        # A pair that stays is named as a whole, with the signs of its sides.
        if core[member] and member not in site.sides[:, core[count:]]:
            rest = core & (np.arange(core.size) != member)
            rest[count:] &= rest[count + site.twins]
            answer = oracle.ask(rest)
            core = core if answer.core is None else answer.core
            irreducible &= answer.core is not None or answer.point is not None
    rows, pairs = np.split(core.copy(), [count])
    rows[site.sides[:, pairs]] = False
    return Conflict(rows, pairs, not (core & ~oracle.affine).any(), irreducible)


class _Oracle:
    """Answers exactly for affine members, and by local searches for others.

    Attributes:
        affine: Marks the members that are affine.
        weights: Those of the constraints in a search, which make up for their units.
    """

    def __init__(self, site: Site) -> None:
        affine, matrix, constants = site.linear
        self._site, self._start = site, site.x
        self._polyhedron = Polyhedron(matrix, constants, affine & site.exists, site.eps)
        self.affine = np.r_[affine, affine[site.sides].all(0)]
        sizes = abs(site.here.jacobian) @ site.scales(site.x) + np.abs(site.here.rows)
        self.weights = site.exists / np.where((sizes > 0) & (sizes < np.inf), sizes, 1)

    def ask(self, members: np.ndarray) -> Answer:
        """Pairs conflict only if every choice of their zero sides does."""
        site, visits = self._site, itertools.count()
        rows, pairs = np.split(members, [site.exists.size])
        exact = not (members & ~self.affine).any()
        decide = self._exactly if exact else self._locally

        def branch(equal: np.ndarray, depth: int) -> Answer:
            core, point = decide(rows, equal)
            if core is not None:
                return Answer(self._with_pairs(core, equal))
            if point is None:
                return Answer()
            sides = self._distances(point, exact)[site.sides]
            gaps = np.where(pairs & ~equal[site.sides].any(0), sides.min(0), 0)
            if gaps.max(initial=0) <= NEGLIGIBLE:
                return Answer(point=point)
            if next(visits) > _MOST_BRANCHES[exact] or depth > _DEEPEST_BRANCH or site.out_of_time:
                return Answer()
            pair, cores = int(gaps.argmax()), []
            for side in site.sides[np.argsort(sides[:, pair]), pair]:
                answer = branch(equal | (np.arange(rows.size) == side), depth + 1)
                if answer.core is None or not answer.core[rows.size + pair]:
                    return answer
                cores.append(answer.core)
            return Answer(cores[0] | cores[1])

        return branch(site.equal, 0)

    def _distances(self, point: np.ndarray, exact: bool) -> np.ndarray:
        if exact:
            return -self._polyhedron.values(point)
        return -self._site.evaluate(point)[1] * self.weights

    def _with_pairs(self, rows: np.ndarray, equal: np.ndarray) -> np.ndarray:
        """Conflicting rows as members, with the pairs of those sides that were held at zero."""
        site, rows = self._site, rows.copy()
        pairs = (rows & equal)[site.sides].any(0)
        pairs |= pairs[site.twins]
        rows[site.sides[:, pairs]] = True
        return np.r_[rows, pairs]

    def _exactly(self, rows: np.ndarray, equal: np.ndarray) -> Answer:
        weights, point, _ = self._polyhedron.decide(rows, equal)
        return Answer(None if weights is None else weights != 0, point)

    def _locally(self, rows: np.ndarray, equal: np.ndarray) -> Answer:
        """The rows that push at a minimum are tried alone, and joined by those they then break."""
        if (answer := self._exactly(rows, equal)).core is not None:
            return answer
        core, point = self._search(rows, equal)
        if core is None:
            return Answer(point=point)
        while core.sum() < 0.8 * rows.sum():
            decide = self._search if (core & ~self._site.affine).any() else self._exactly
            again, point = decide(core, equal)
            if again is not None:
                return Answer(core)
            if point is None:
                break
            errors = self._site.violations(self._site.evaluate(point)[1], equal) * self.weights
            if not (broken := rows & ~core & ~(errors <= NEGLIGIBLE)).any():
                return Answer(point=point)
            core = core | broken
        return Answer(rows)

    def _search(self, rows: np.ndarray, equal: np.ndarray) -> Answer:
        """No start may succeed, and the one that gets lowest must end at a minimum."""
        site, ends = self._site, []
        for spread in _SPREADS:
            start = site.clip(site.x + spread * site.generic_direction) if spread else self._start
            ends.append(
                least_violation(site, start, rows * self.weights, equal, within_bounds=True)
            )
            if ends[-1].feasible:
                return Answer(point=ends[-1].x)
        least = min(end.cost for end in ends)
        for end in ends:
            if end.forces is not None and end.cost <= 1.01 * least and not site.out_of_time:
                self._start = site.clip(end.x)
                reach = np.r_[np.zeros(site.form.m), np.tile(site.tol * site.scales(end.x), 2)]
                touching = site.is_bound & (site.evaluate(end.x)[1] >= -reach)
                return Answer(rows & ((np.abs(end.forces) > NEGLIGIBLE) | touching))
        return Answer()

    def smallest(self, core: np.ndarray) -> np.ndarray:
        """Looks for a smaller affine conflict, which is easier to read, by barring a member."""
        site, decide = self._site, self._polyhedron.decide
        rows, pairs = np.split(core, [site.exists.size])
        if pairs.any():
            return core
        clear, tried = decide(rows, site.equal).margin / 1000, np.zeros_like(rows)
        for _ in range(_RIVALS):
            left = np.flatnonzero(rows & ~tried)
            if site.out_of_time or not left.size:
                break
            tried[barred := left[left.size // 2]] = True
            weights, _, margin = decide(np.arange(rows.size) != barred, site.equal)
            if weights is not None and margin > clear and np.count_nonzero(weights) < rows.sum():
                rows = weights != 0
        return np.r_[rows, pairs]
