"""Sets of critical multipliers, in a form that can be drawn and measured against."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from degenjax._solution import Multipliers

# Unbounded pieces are charted through sinh, which reaches 1.6e6 at this parameter.
FAR = 15.0


class Piece(NamedTuple):
    """A point, curve or surface: `chart` takes one argument per range and gives coordinates."""

    chart: Callable[..., Iterable[Any]]
    ranges: tuple[tuple[float, float], ...] = ()

    def at(self, unit: np.ndarray) -> np.ndarray:
        """The points whose parameters, scaled to [0, 1], lie along the last axis of `unit`."""
        parameters = [a + (b - a) * unit[..., i] for i, (a, b) in enumerate(self.ranges)]
        coordinates = [np.broadcast_to(c, unit.shape[:-1]) for c in self.chart(*parameters)]
        return np.stack(coordinates, axis=-1).astype(float)

    def grid(self, ticks: ArrayLike) -> np.ndarray:
        """Every combination of `ticks`, one column per parameter."""
        return np.array(list(itertools.product(np.asarray(ticks), repeat=len(self.ranges))))

    def distance(self, targets: np.ndarray) -> np.ndarray:
        """The nearest point of a grid, refined on ever finer grids around it."""
        spacing = 1 / 512 if len(self.ranges) < 2 else 1 / 32
        offsets = self.grid(np.arange(-0.5, 0.5 + spacing, spacing))
        best = np.full((len(targets), len(self.ranges)), 0.5)
        while spacing > 1e-16:
            trials = np.clip(best[:, None] + offsets, 0, 1)
            gaps = np.linalg.norm(self.at(trials) - targets[:, None], axis=-1)
            best = trials[np.arange(len(targets)), gaps.argmin(axis=1)]
            spacing /= 2
            offsets = self.grid(spacing * np.arange(-2, 3))
        return gaps.min(axis=1)


@dataclasses.dataclass(frozen=True, eq=False)
class CriticalSet:
    """The critical multipliers of an example, as flat vectors `[eq; ineq]`.

    Attributes:
        rows: The inequalities that count as equalities: the set I of Definition 2.2 in
            Izmailov and Solodov (2009), counted from zero.
    """

    _pieces: tuple[Piece, ...] = dataclasses.field(repr=False)
    rows: tuple[int, ...] = ()

    @property
    def points(self) -> np.ndarray:
        """Every isolated critical multiplier and a few from each curve or surface, one a row."""
        return np.concatenate(self._sample(17, radius=20.0))

    def curves(self, radius: float = 20.0) -> list[np.ndarray]:
        """Each connected piece within `radius` of zero, as closely spaced rows to draw.

        The rows of a curve are in order. An isolated multiplier is a piece of one row.
        """
        return self._sample(1025, radius)

    def distance(self, multipliers: Multipliers | ArrayLike) -> np.ndarray:
        """The Euclidean distance to the set, for multipliers with any leading batch axes."""
        if isinstance(multipliers, Multipliers):
            parts = [part for part in (multipliers.eq, multipliers.ineq) if part is not None]
            multipliers = np.concatenate(parts, axis=-1)
        flat, size = np.atleast_1d(np.asarray(multipliers, float)), self.points.shape[1]
        if flat.shape[-1] != size:
            raise ValueError(f"`multipliers` must have {size} entries, not {flat.shape[-1]}.")
        targets = flat.reshape(-1, size)
        chunks = np.array_split(targets, 1 + len(targets) // 1024)
        nearest = [np.min([p.distance(chunk) for p in self._pieces], axis=0) for chunk in chunks]
        return np.concatenate(nearest).reshape(flat.shape[:-1])

    def _sample(self, count: int, radius: float) -> list[np.ndarray]:
        samples = []
        for piece in self._pieces:
            ticks = np.linspace(0, 1, round(count ** (1 / max(len(piece.ranges), 1))))
            points = piece.at(piece.grid(ticks))
            samples.append(points[np.linalg.norm(points, axis=1) <= radius])
        return samples


def finite_set(*points: Sequence[float], rows: tuple[int, ...] = ()) -> CriticalSet:
    """A set of isolated critical multipliers."""
    return CriticalSet(tuple(Piece(np.array(point).copy) for point in points), rows)
