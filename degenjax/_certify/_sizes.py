"""Typical sizes of the variables and the functions, at a point that may be a solution.

There many entries of x, c and J are zero up to the point's error, and a fit of their logarithms,
as at the start of a solve, would take that error for a size. So sizes start from the constants of
the problem, which are its values at the origin, and spread through the functions that variables
share. The origin is the one point that no change of units moves.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from degenjax._certify._budget import Budget
from degenjax._certify._sampler import Sampler

# A problem whose magnitudes are all within these limits keeps the units that its author chose.
ORDINARY = 1e-2, 3e2
_TINY_CONSTANT = 1e-3
_SIGNIFICANT = 1e-4  # the share of a constant at which a term is more than an error
_SAMPLE_DISTANCE = 0.1  # in units
_MOST_GROWTH = 1e3
_NO_LIMIT = 1e10  # a length beyond this stands for infinity
_MOST_ROUNDS = 12


class Sizes(NamedTuple):
    """Powers of two for the variables and for `[f; c]`, so that scaling rounds nothing."""

    x: np.ndarray
    functions: np.ndarray

    @classmethod
    def ones(cls, sampler: Sampler) -> "Sizes":
        return cls(np.ones(sampler.form.n), np.ones(sampler.form.m + 1))


def find_sizes(
    sampler: Sampler, x: np.ndarray, jacobian: sparse.csr_array, budget: Budget
) -> Sizes:
    """The sizes at `x`, where the functions have this `jacobian`."""
    with np.errstate(all="ignore"):
        survey = _Survey(sampler, x, jacobian, budget)
        if sampler.form.scale is None and survey.is_ordinary():
            return Sizes.ones(sampler)
        return survey.completed(survey.variables())


def _magnitudes(matrix: sparse.csr_array) -> sparse.csr_array:
    """What is not finite says nothing about a size, just as a zero does."""
    matrix = abs(matrix)
    matrix.data[~np.isfinite(matrix.data)] = 0
    matrix.eliminate_zeros()
    return matrix


def _largest(matrix: sparse.csr_array, axis: int) -> np.ndarray:
    return matrix.max(axis=axis).toarray().ravel()


def _least_by_column(columns: np.ndarray, values: np.ndarray, n: int) -> np.ndarray:
    least = np.full(n, np.inf)
    np.minimum.at(least, columns[values > 0], values[values > 0])
    return least


def _power_of_two(sizes: np.ndarray) -> np.ndarray:
    usable = (sizes > 0) & (sizes < np.inf)
    return np.exp2(np.round(np.log2(np.where(usable, sizes, 1))))


class _Model:
    """How much each function changes with each variable: by slope · step + bend · step²."""

    def __init__(self, slopes: sparse.csr_array, bends: sparse.csr_array) -> None:
        both = sparse.coo_array(slopes + 1j * bends)
        self.rows, self.columns, self.shape = both.row, both.col, both.shape
        self.slopes, self.bends = both.data.real, both.data.imag
        self.shared = (np.bincount(self.rows)[self.rows] > 1) & (self.rows > 0)

    def changes(self, sizes: np.ndarray) -> np.ndarray:
        """The largest change of each function over one of these steps."""
        steps, largest = sizes[self.columns], np.zeros(self.shape[0])
        np.maximum.at(largest, self.rows, steps * (self.slopes + self.bends * steps))
        return largest

    def steps(self, changes: np.ndarray) -> np.ndarray:
        """For each entry, the step over which its function changes by so much."""
        change = changes[self.rows]
        return 2 * change / (self.slopes + np.sqrt(self.slopes**2 + 4 * self.bends * change))

    def balanced(self, sizes: np.ndarray) -> np.ndarray:
        """The step at which each variable matters as much as those of known size. Else zero."""
        steps = self.steps(self.changes(sizes))
        by_rows, by_objective = (
            _least_by_column(self.columns[kept], steps[kept], sizes.size)
            for kept in (self.shared, self.rows == 0)
        )
        # Too small a size would hide the objective's slope, so rows do not decide alone.
        compromise = np.minimum(np.sqrt(by_rows * by_objective), _MOST_GROWTH * by_rows)
        found = np.where(by_objective < np.inf, np.minimum(by_objective, compromise), by_rows)
        return np.where(found < np.inf, found, 0)

    def one_of_each_group(self, candidates: np.ndarray, preference: np.ndarray) -> np.ndarray:
        """Of the candidates that functions link with each other, the most preferred."""
        m, n = self.shape
        links = np.ones(self.rows.size), (self.rows, m + self.columns)
        groups = csgraph.connected_components(sparse.coo_array(links, (m + n, m + n)))[1][m:]
        order = np.flatnonzero(candidates)[np.argsort(-preference[candidates], kind="stable")]
        return order[np.unique(groups[order], return_index=True)[1]]


class _Survey:
    """The magnitudes of a problem at a point and at the origin."""

    def __init__(
        self, sampler: Sampler, x: np.ndarray, jacobian: sparse.csr_array, budget: Budget
    ) -> None:
        self.sampler, self.x, self.jacobian, self.budget = sampler, x, jacobian, budget
        self.slopes, self.position = _magnitudes(jacobian), np.abs(x)
        self.terms = self.slopes @ self.position
        self.origin = np.clip(0, sampler.lower, sampler.upper)
        constants = np.abs(sampler.values(self.origin))
        self.constants = np.where(np.isfinite(constants), constants, self.terms)
        self.constants[0] = 0  # A constant in the objective means nothing.
        self.at_origin = abs(sampler.jacobian(self.origin, budget))
        self.pull = self.at_origin[[0]].toarray()[0]
        limits = np.abs([sampler.lower, sampler.upper])
        self.limit = np.where(limits > 0, limits, np.inf).min(axis=0)
        width = sampler.upper - sampler.lower
        self.width = np.where(width > 0, width, np.inf)

    def slopes_around(self, x: np.ndarray, sizes: np.ndarray) -> sparse.csr_array:
        """The magnitudes of the Jacobian within one unit of `x`, where it may vanish."""
        sampler, steps = self.sampler, _SAMPLE_DISTANCE * np.minimum(sizes, self.width)
        here = self.jacobian if x is self.x else sampler.jacobian(x, self.budget)
        # The lesser change of two opposite ones, since an exponential is huge on one side.
        forth, back = (
            _magnitudes(sampler.jacobian(sampler.nearby(x, sign * steps), self.budget) - here)
            for sign in (1, -1)
        )
        return _magnitudes(here) + forth.minimum(back) / _SAMPLE_DISTANCE

    def is_ordinary(self) -> bool:
        least, most = ORDINARY
        slopes = self.slopes_around(self.x, np.ones_like(self.x))
        shared = np.diff(slopes.indptr) > 1
        shared[0] = True
        sizes = np.append(_largest(slopes, 1), _largest(slopes[np.flatnonzero(shared)], 0))
        rounding = 4 * np.finfo(float).eps
        constants = np.concatenate(
            [
                np.maximum(self.constants, self.terms)[self.constants > rounding],
                np.maximum(self.limit, self.position),
                self.width,
                [self.pull.max()],
            ]
        )
        return not (
            np.any((sizes > 0) & (sizes < least) | (sizes > most))
            or np.any((constants > 0) & (constants < _TINY_CONSTANT))
            or self.position.max() > most
        )

    def variables(self) -> np.ndarray:
        """The sizes of the variables. While they are being found, zero stands for unknown."""
        scale, given = self.sampler.form.scale, np.zeros_like(self.x)
        if scale is not None:
            given[: len(scale)] = np.nan_to_num(np.asarray(scale, float))
        if given.all():
            return given
        bends = _magnitudes(self.sampler.diagonals(self.x, self.budget)) / 2
        sizes = np.where(given > 0, given, self.position * self._significant(bends))
        for _ in range(_MOST_ROUNDS):
            model = self._model(sizes)
            if sizes.all():
                break
            spread = self._spread(model, sizes)
            stuck = np.array_equal(spread, sizes)
            sizes = self._spread(model, self._seeded(model, sizes)) if stuck else spread
        sizes = np.where(sizes > 0, sizes, np.maximum(self.position, 1))
        # A variable may be small by chance.
        grown = np.clip(np.minimum(model.balanced(sizes), self.width), sizes, _MOST_GROWTH * sizes)
        return np.where(given > 0, given, grown)

    def _significant(self, bends: sparse.csr_array) -> np.ndarray:
        """Marks the variables that offset a constant, in a row or in the objective's gradient."""
        shares = sparse.diags_array(np.where(self.constants > 0, 1 / self.constants, 0))
        in_rows = _largest(shares @ self.slopes, 0) * self.position > _SIGNIFICANT
        offset = bends[[0]].toarray()[0] * self.position > _SIGNIFICANT * self.pull
        return in_rows | (offset & (self.pull > 0)) | np.isinf(self.pull)

    def _model(self, sizes: np.ndarray) -> _Model:
        """Variables of unknown size are put at the origin, in case they are mere errors."""
        x = np.where(sizes > 0, self.x, self.origin)
        bends = _magnitudes(self.sampler.diagonals(x, self.budget)) / 2
        return _Model(self.slopes_around(x, sizes), bends)

    def _spread(self, model: _Model, sizes: np.ndarray) -> np.ndarray:
        while (reached := (sizes == 0) & ((found := model.balanced(sizes)) > 0)).any():
            self.budget.remaining()
            sizes = np.where(reached, np.clip(found, self.position, self._room), sizes)
        return sizes

    @property
    def _room(self) -> np.ndarray:
        return np.maximum(self.width, self.position)

    def _seeded(self, model: _Model, sizes: np.ndarray) -> np.ndarray:
        """Sizes for some of the variables that none has reached, from the best evidence left."""
        unknown, position = sizes == 0, self.position
        evident = unknown & ((position >= ORDINARY[0]) | (position > _SIGNIFICANT * self.limit))
        if evident.any():
            return np.where(evident, position, sizes)
        # The distance to the zero of a row, to that of a slope, or to a bound.
        lengths = np.fmin(
            *(
                _least_by_column(model.columns, distances, sizes.size)
                for distances in (model.steps(self.constants), model.slopes / model.bends)
            )
        )
        lengths = np.minimum(lengths, self.limit)
        if not (candidates := unknown & (lengths < _NO_LIMIT)).any():
            # The problem looks the same at any magnification, so only its author's units are left.
            candidates, lengths = unknown, np.ones_like(sizes)
        chosen = model.one_of_each_group(candidates, position / lengths)
        sizes = sizes.copy()
        sizes[chosen] = np.maximum(lengths, position)[chosen]
        return sizes

    def completed(self, sizes: np.ndarray) -> Sizes:
        """The size of a function is how much it changes over one unit."""
        sizes = _power_of_two(sizes)
        changes = self.slopes_around(self.x, sizes) @ sparse.diags_array(sizes)
        functions = _largest(changes, 1)
        if (by_variable := changes[[0]].data).size:
            # One stiff variable must not hide the slopes of the others.
            functions[0] = np.quantile(by_variable, 0.5, method="lower")
        return Sizes(sizes, _power_of_two(np.where(functions > 0, functions, self.constants)))
