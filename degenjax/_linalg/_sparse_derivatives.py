"""Finds where the Jacobian and the Hessian can be nonzero, and computes them there by colouring."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import asdex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._linalg._interface import Evaluate, Linearization
from degenjax._linalg._sparse_detection import sparsity
from degenjax._linalg._sparse_matrix import Pattern, SparseMatrix, pick
from degenjax._linalg._sparse_reach import TooDense

_FORWARD = functools.partial(asdex.jacobian_coloring_from_sparsity, mode="fwd")
_REVERSE = functools.partial(asdex.jacobian_coloring_from_sparsity, mode="rev")


def _first_order(evaluate: Evaluate, x: Array, y: Array) -> tuple[Array, Array]:
    """The rows and the gradient of the Lagrangian, whose derivatives are J and H."""
    (objective, rows), pull_back = jax.vjp(evaluate, x)
    return rows, pull_back((jnp.ones_like(objective), y))[0]


def patterns(evaluate: Evaluate, n: int, m: int, dtype: Any) -> tuple[Pattern, Pattern] | None:
    """The patterns of J and H, for all points and parameters. None if they are too full to keep."""
    x, y = jax.ShapeDtypeStruct((n,), dtype), jax.ShapeDtypeStruct((m,), dtype)
    try:
        stacked = sparsity(lambda x, y: jnp.concatenate(_first_order(evaluate, x, y)), x, y)
    except TooDense:
        return None
    return _pattern(stacked[:m]), _pattern(stacked[m:] + stacked[m:].T)


def _pattern(matrix: Any) -> Pattern:
    entries = matrix.tocsr().sorted_indices().tocoo()
    return Pattern(entries.row.astype(np.int32), entries.col.astype(np.int32), entries.shape)


@dataclasses.dataclass(frozen=True)
class _Colouring:
    """Seeds whose products with a matrix hold its entries, and where each entry is found."""

    colours: np.ndarray
    count: int
    places: np.ndarray

    @classmethod
    def of(cls, colour: Callable[..., asdex.ColoredPattern], pattern: Pattern) -> "_Colouring":
        if pattern.size == 0:
            return cls(np.full(pattern.shape[1], -1), 0, pattern.rows)
        entries = asdex.SparsityPattern.from_coo(pattern.rows, pattern.columns, pattern.shape)
        with warnings.catch_warnings(), jax.ensure_compile_time_eval():
            warnings.simplefilter("ignore", asdex.DenseColoringWarning)
            found = colour(entries)
            shape = found.num_colors, pattern.shape[found.mode == "rev"]
            numbers: Any = np.arange(np.prod(shape)).reshape(shape)
            places = asdex.decompress_data(numbers, found)
        # A row that is left to the other mode must stay out of the seeds.
        seeded = pattern.rows if found.mode == "rev" else pattern.columns
        colours = np.where(np.isin(np.arange(found.colors.size), seeded), found.colors, -1)
        return cls(colours, found.num_colors, np.asarray(places))

    @classmethod
    def of_symmetric(cls, pattern: Pattern) -> "_Colouring":
        """A star colouring, or one that treats the longest columns apart if that needs fewer.

        A greedy star colouring gives long columns so few colours that their neighbours must all
        differ. With colours of their own, they yield their entries and the mirror images.
        """
        lengths = np.bincount(pattern.columns, minlength=pattern.shape[1])
        best = cls.of(asdex.hessian_coloring_from_sparsity, pattern)
        limit = best.count
        while (limit := limit // 2) > 1:
            if (lengths > limit).any():
                best = min(best, cls._apart(pattern, lengths > limit), key=lambda c: c.count)
        return best

    @classmethod
    def _apart(cls, pattern: Pattern, is_long: np.ndarray) -> "_Colouring":
        direct = is_long[pattern.columns]
        rest = ~direct & ~is_long[pattern.rows]
        long = cls.of(_FORWARD, pattern.where(direct))
        short = cls.of(asdex.hessian_coloring_from_sparsity, pattern.where(rest))
        places = np.zeros(pattern.size, int)
        places[direct], places[rest] = long.places, short.places + long.count * is_long.size
        places = np.where(
            direct | rest, places, places[np.lexsort((pattern.rows, pattern.columns))]
        )
        colours = np.where(short.colours < 0, long.colours, short.colours + long.count)
        return cls(colours, long.count + short.count, places)

    def entries(self, product: Callable[[Array], Array], dtype: Any) -> Array:
        if self.count == 0:
            return jnp.zeros(0, dtype)
        seeds = (self.colours == jnp.arange(self.count)[:, None]).astype(dtype)
        # One colour at a time stays in the cache, and is twice as fast as all at once.
        return pick(jax.lax.map(product, seeds).ravel(), self.places)


class Derivatives:
    """Computes J and H on their patterns, with one directional derivative for each colour.

    A full row of J would need a colour for each column, so the longest rows are computed in
    reverse mode. H has a star colouring, in which a full row needs one colour.
    """

    def __init__(self, jacobian: Pattern, hessian: Pattern) -> None:
        self.jacobian, self.hessian = jacobian, hessian
        long = _in_long_row(jacobian)
        self._forward = _Colouring.of(_FORWARD, jacobian.where(~long))
        self._reverse = _Colouring.of(_REVERSE, jacobian.where(long))
        self._order = np.argsort(np.argsort(long, kind="stable"))
        self._star = _Colouring.of_symmetric(hessian)

    def linearize(self, evaluate: Evaluate, x: Array, y: Array) -> Linearization:
        (objective, rows), pull_back = jax.vjp(evaluate, x)
        zero = jnp.zeros_like(objective)
        (gradient,) = pull_back((zero + 1, jnp.zeros_like(rows)))

        _, push_forward = jax.linearize(lambda x: _first_order(evaluate, x, y), x)

        short = self._forward.entries(lambda v: push_forward(v)[0], x.dtype)
        long = self._reverse.entries(lambda w: pull_back((zero, w))[0], x.dtype)
        jacobian = pick(jnp.concatenate([short, long]), self._order) if long.size else short
        hessian = self._star.entries(lambda v: push_forward(v)[1], x.dtype)
        matrices = SparseMatrix(jacobian, self.jacobian), SparseMatrix(hessian, self.hessian)
        return Linearization(objective, gradient, rows, *matrices)


def _in_long_row(pattern: Pattern) -> np.ndarray:
    """Marks the entries for reverse mode, at the split with the least lower bound on colours."""
    lengths = np.bincount(pattern.rows, minlength=pattern.shape[0])[pattern.rows]

    def colours(limit: int) -> int:
        long = lengths > limit
        reverse = np.bincount(pattern.columns[long]).max(initial=0)
        return lengths[~long].max(initial=0) + 2 * reverse  # reverse mode costs about double

    return lengths > min([pattern.shape[1], *np.unique(lengths)[::-1], 0], key=colours)
