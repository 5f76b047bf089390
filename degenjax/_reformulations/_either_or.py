"""Rewrites vanishing, switching and cardinality constraints as pairs that follow other rules."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import join, pick, split
from degenjax._groups import Cardinality, Switching, Vanishing
from degenjax._reformulations._choices import Choices, Kind, Quota
from degenjax._reformulations._part import NONE, Part, Rows, Sides, Spec

_KINDS: dict[type, Kind] = {
    Vanishing: Kind.VANISHING,
    Switching: Kind.SWITCHING,
    Cardinality: Kind.COUNTED,
}


class EitherOr(Part):
    """Each entry becomes a pair (a, b), whose product is relaxed as suits its geometry.

        Vanishing      (H, −G)    H >= 0,   G H <= τ         Hoheisel, Kanzow and Schwartz (2012)
        Switching      (G, H)     −τ <= G H <= τ             Kanzow, Mehlitz and Steck (2021)
        Cardinality    (v, z)     −τ <= v z <= τ,  z <= 1,   Branda, Bucher, Červinka and Schwartz
                                  Σ z >= size − most         (2018)

    A product with two limits takes a second pair, its twin. The auxiliary z only guides the
    relaxed problems. Neither it nor its rows have a part in a solution.
    """

    def __init__(self, specs: Sequence[Spec]) -> None:
        sizes = [spec.size for spec in specs]
        self._kinds = kinds = np.repeat([_KINDS[spec.kind] for spec in specs], sizes).astype(int)
        self._counted = np.flatnonzero(kinds == Kind.COUNTED)
        self._twinned = np.flatnonzero(kinds != Kind.VANISHING)
        self._quotas = [
            Quota(int(end - spec.size), int(end), max(spec.size - spec.details, 0))
            for spec, end in zip(specs, np.cumsum(sizes), strict=True)
            if spec.kind is Cardinality and spec.size
        ]
        self.auxiliaries = self._counted.size
        paired = np.r_[np.arange(kinds.size), self._twinned]
        limited = np.r_[self._counted, NONE, *(quota.start for quota in self._quotas)]
        self.origins = Rows(NONE, limited, paired, paired)

    def choices(self, pairs: int) -> Choices:
        """The rules of all `pairs` of a form, of which these are the first."""
        kinds = np.r_[self._kinds, np.full(self._twinned.size, Kind.TWIN)]
        return Choices(np.r_[kinds, np.full(pairs - kinds.size, Kind.PLAIN)], self._quotas)

    def _exchanged(self, g: Array, h: Array) -> tuple[Array, Array]:
        vanishes = self._kinds == Kind.VANISHING
        if not vanishes.any():
            return g, h
        return _where(vanishes, h, g), _where(vanishes, -g, h)

    def rows(self, sides: Sides, auxiliary: Array) -> Rows:
        a, b = self._exchanged(sides.g, sides.h)
        places = np.arange(len(b))
        places[self._counted] = len(b) + np.arange(self.auxiliaries)
        b = pick(join([b, auxiliary]), places)
        ends = np.cumsum([quota.stop - quota.start for quota in self._quotas], dtype=int).tolist()
        shares = zip(self._quotas, split(auxiliary, ends), strict=False)
        limits = join([auxiliary - 1, *(quota.zeros - z.sum()[None] for quota, z in shares)])
        return Rows(jnp.zeros(0, a.dtype), limits, *(pick(s, self.origins.g) for s in (a, b)))

    def auxiliary(self, sides: Sides) -> Array:
        """One for the smallest entries, and for all that tie with them."""
        marks = [jnp.zeros(0, sides.g.dtype)]
        for start, stop, zeros in self._quotas:
            sizes = jnp.abs(sides.g[start:stop])
            marks.append((sizes <= jnp.sort(sizes)[max(zeros - 1, 0)]).astype(sizes.dtype))
        return join(marks)

    def to_user(self, sides: Sides, y: Rows) -> tuple[Array, Array]:
        a, b = (
            own.at[self._twinned].add(twins)
            for own, twins in (split(jnp.asarray(side), [self._kinds.size]) for side in (y.g, y.h))
        )
        vanishes = self._kinds == Kind.VANISHING
        return _where(vanishes, -b, a), _where(vanishes, a, b * (self._kinds != Kind.COUNTED))

    def from_user(self, sides: Sides, g: Array, h: Array) -> Rows:
        a, b = self._exchanged(g, h * (self._kinds != Kind.COUNTED))
        nothing, idle = (jnp.zeros(len(rows), a.dtype) for rows in self.origins[:2])
        return Rows(nothing, idle, *(jnp.pad(side, (0, self._twinned.size)) for side in (a, b)))


def _where(mask: np.ndarray, marked: Array, others: Array) -> Array:
    """`jnp.where` as a gather, in which the detection of patterns sees that the mask is fixed."""
    return pick(join([others, marked]), np.arange(mask.size) + mask.size * mask)
