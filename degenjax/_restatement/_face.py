"""The plain problem on one branch of the either-or constraints, and one face of the cones."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from degenjax._model._faces import Place, find_face, multipliers_off
from degenjax._model._inputs import flatten
from degenjax._reformulations import Kind
from degenjax._restatement._source import Source
from degenjax._solution import Multipliers

MOST_FACES = 64  # Each is compiled anew.


class Face:
    """Sides that are zero become equations, those with a sign inequalities, and free ones go.

    Attributes:
        problem: The plain problem, in the same variables.
        names: Those of its rows, as `certify` takes them.
        places: The face of the cones, or None.
    """

    def __init__(self, source: Source, on_first: np.ndarray, on_second: np.ndarray) -> None:
        self._source, form, user = source, source.form, source.problem
        self._eq = form.traced.eq.size + np.arange(form.traced.layout.conic.size)
        self._ineq, self.places = np.zeros(0, int), None
        if choices := form._choices:
            is_zero, is_free = map(np.asarray, choices.roles(on_first, on_second))
            own, first = np.tile(choices.kinds != Kind.PLAIN, 2), form.n_eq + form.n_ineq
            self._eq = np.r_[self._eq, first + np.flatnonzero(own & is_zero)]
            self._ineq = first + np.flatnonzero(own & ~is_zero & ~is_free)
        if cones := form._cones:
            # A force from another solver must not make an apex of a point that is none.
            slack = form._of_cones(source.slacks)
            self.places = places = np.asarray(find_face(cones, slack, 0 * slack, 2 * form.tol))
            rows = form._first_cone_row + np.arange(cones.size)
            self._eq = np.r_[self._eq, rows[places == Place.APEX]]
            self._ineq = np.r_[self._ineq, rows[(places == Place.SIDE) & (cones.places == 0)]]
        self.problem = dataclasses.replace(
            user,
            eq=lambda *a: (source.flat(user.eq, *a), source.rows(*a, face=self.places)[self._eq]),
            ineq=lambda *a: (
                source.flat(user.ineq, *a),
                source.rows(*a, face=self.places)[self._ineq],
            ),
            complementarity=source.plain or None,
            cones=None,
        )
        self.names = source.names | {
            "eq": [*source.names["eq"], *(source.row_names[i] for i in self._eq)],
            "ineq": [*source.names["ineq"], *(source.row_names[i] for i in self._ineq)],
            "pairs": [source.names["pairs"][i] for i in source.plain_entries],
        }

    @classmethod
    def nearest(cls, source: Source) -> "Face":
        """That to which the point and its multipliers belong."""
        on_first = _chosen(source)
        return cls(source, on_first, ~on_first)

    @classmethod
    def hull(cls, source: Source) -> "Face":
        """It leaves undecided pairs relaxed, and so contains every branch through the point."""
        on_first, decided = _chosen(source), ~undecided(source)
        return cls(source, on_first & decided, ~on_first & decided)

    @classmethod
    def every(cls, source: Source) -> Iterator["Face"]:
        """The branches through the point."""
        choices, on_first, marks = source.form._choices, _chosen(source), undecided(source)
        options: list[Any] = [
            [[i], []] for i in np.flatnonzero(marks & (source.kinds != Kind.COUNTED))
        ]
        for start, stop, zeros in choices.quotas if choices else ():
            if (places := start + np.flatnonzero(marks[start:stop])).size:
                options.append(
                    itertools.islice(itertools.combinations(places, zeros), MOST_FACES + 1)
                )
        for held in itertools.product(*options):
            first = (on_first & ~marks) | np.isin(np.arange(marks.size), [*itertools.chain(*held)])
            yield cls(source, first, ~first)

    def multipliers(self) -> Multipliers:
        """Those of the source's point, for this problem."""
        source, y = self._source, self._source.point.y
        own = source.form.unflatten(source.point)[1]
        eq, ineq, g, h = (flatten(part, y.dtype) for part in (own.eq, own.ineq, own.g, own.h))
        g, h = g[source.plain_entries], h[source.plain_entries]
        return Multipliers((eq, y[self._eq]), (ineq, y[self._ineq]), g, h, own.lower, own.upper)

    def to_source(self, found: Multipliers) -> Multipliers:
        """The inverse of `multipliers`."""
        source, form = self._source, self._source.form
        y = np.zeros(form.m, form.dtype)
        y[self._eq], y[self._ineq] = found.eq[1], found.ineq[1]
        if cones := form._cones:
            rows, own_y = (form._of_cones(v) for v in (-source.slacks, y))
            y = np.asarray(form._with_cones(y, multipliers_off(cones, self.places, rows, own_y)))
        own = form.unflatten(source.point.replace(y=y))[1]
        g, h = (
            shapes.unflatten(
                flatten(side, y.dtype).at[source.plain_entries].set(flatten(plain, y.dtype))
            )
            for shapes, side, plain in (
                (form.traced.g, own.g, found.g),
                (form.traced.h, own.h, found.h),
            )
        )
        eq, ineq = form.traced.eq.unflatten(found.eq[0]), form.traced.ineq.unflatten(found.ineq[0])
        own = own.replace(eq=eq, ineq=ineq, g=g, h=h, lower=found.lower, upper=found.upper)
        return jax.tree.map(np.asarray, own)


def undecided(source: Source, margin: float | None = None) -> np.ndarray:
    """Marks the pairs that lie on both of their branches."""
    choices, margin = source.form._choices, margin or float(source.form.tol)
    marks = choices.are_undecided(source.pairs, margin) if choices else source.kinds < 0
    return np.asarray(marks)


def _chosen(source: Source) -> np.ndarray:
    choices = source.form._choices
    return np.asarray(choices.choose(source.pairs) if choices else source.kinds < 0)
