"""Joins the reformulations of all groups."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join, pick, split
from degenjax._groups import Box, Cardinality, Cones, Switching, Vanishing
from degenjax._reformulations._boxes import Boxes
from degenjax._reformulations._cone_pairs import ConePairs
from degenjax._reformulations._either_or import EitherOr
from degenjax._reformulations._part import NONE, Part, Rows, Sides, Spec


class Layout(Part):
    """Each `Part` gets the entries of its kinds. Those of `boxes` come last in every block.

    Attributes:
        choices: The rules of the pairs, or None if all are plain.
        conic: The entries of `Cones`. Their equations are the first that are added.
        guides: How many of the first auxiliary variables only guide relaxed problems. So do all
            added inequalities.
        reads_values: Whether `auxiliary` and `from_user` depend on their `Sides`.
    """

    def __init__(self, specs: Sequence[Spec]) -> None:
        self.specs, self.size = specs, sum(spec.size for spec in specs)
        owners = np.repeat(np.arange(len(specs)), [spec.size for spec in specs]).astype(int)

        def of_kinds(*kinds: type) -> tuple[list[Spec], np.ndarray]:
            places = [i for i, spec in enumerate(specs) if spec.kind in kinds]
            return [specs[i] for i in places], np.flatnonzero(np.isin(owners, places))

        self._parts: list[tuple[Part, np.ndarray]] = []
        own, entries = of_kinds(Vanishing, Switching, Cardinality)
        if either_or := (EitherOr(own) if entries.size else None):
            self._parts.append((either_or, entries))
        own, self.conic = of_kinds(Cones)
        self.cone_pairs = ConePairs(own) if self.conic.size else None
        if self.cone_pairs:
            self._parts.append((self.cone_pairs, self.conic))
        own, entries = of_kinds(Box)
        self.boxes = Boxes(own)
        self._parts.append((self.boxes, entries))
        origins = ([entries[rows] for rows in part.origins] for part, entries in self._parts)
        self.origins = Rows(*(np.r_[NONE, *block] for block in zip(*origins, strict=True)))
        self.auxiliaries = sum(part.auxiliaries for part, _ in self._parts)
        self.choices = either_or.choices(len(self.origins.g)) if either_or else None
        self.guides = either_or.auxiliaries if either_or else 0
        self.reads_values = bool(self.auxiliaries or self.boxes.moving.size)

    def _own(self, entries: np.ndarray, *vectors: Array) -> list[Array]:
        return [v if entries.size == self.size else pick(v, entries) for v in vectors]

    def _each(self, sides: Sides) -> Iterator[tuple[Part, Sides, np.ndarray]]:
        for part, entries in self._parts:
            g, h = self._own(entries, sides.g, sides.h)
            yield part, Sides(g, h, sides.limits), entries

    def kinks(self, sides: Sides, margin: Any) -> Array:
        """Marks those of the `conic` entries whose pairs are not strictly complementary."""
        assert self.cone_pairs is not None
        g, h = self._own(self.conic, sides.g, sides.h)
        return self.cone_pairs.kinks(sides._replace(g=g, h=h), margin)

    def rows(self, sides: Sides, auxiliary: Array) -> Rows:
        cuts = np.cumsum([part.auxiliaries for part, _ in self._parts[:-1]], dtype=int).tolist()
        pieces = zip(self._each(sides), split(auxiliary, cuts), strict=True)
        return _joined(part.rows(own, piece) for (part, own, _), piece in pieces)

    def auxiliary(self, sides: Sides) -> Array:
        return join([part.auxiliary(own) for part, own, _ in self._each(sides)])

    def to_user(self, sides: Sides, y: Rows) -> tuple[Array, Array]:
        ends = np.cumsum([[*map(len, part.origins)] for part, _ in self._parts], axis=0)
        blocks = zip(*map(split, y, ends[:-1].T.tolist()), strict=True)
        found = [
            part.to_user(own, Rows(*rows))
            for (part, own, _), rows in zip(self._each(sides), blocks, strict=True)
        ]
        if len(found) == 1:
            return found[0]
        order = np.argsort(np.concatenate([entries for _, entries in self._parts]))
        g, h = (pick(join(side), order) for side in zip(*found, strict=True))
        return g, h

    def from_user(self, sides: Sides, g: Array, h: Array) -> Rows:
        return _joined(
            part.from_user(own, *self._own(entries, g, h))
            for part, own, entries in self._each(sides)
        )


def _joined(parts: Iterable[Rows]) -> Rows:
    return Rows(*(join([*map(jnp.asarray, block)]) for block in zip(*parts, strict=True)))
