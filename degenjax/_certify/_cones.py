"""Whether a quadratic form is definite on a cone, or singular on one of its faces."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from degenjax._certify._budget import Budget, Undecided
from degenjax._certify._linear_program import box, direction_program
from degenjax._certify._qualifications import svd

# Both questions are NP-hard. This many faces settle them for any cone of up to ten rows.
_FACES = 1024
_TOO_MANY = f"the cone has more than {_FACES} faces to examine"


@dataclasses.dataclass(frozen=True)
class Cone:
    """A quadratic form, and the rows that bound its directions.

    Attributes:
        form: A symmetric matrix.
        rows: Of unit length, or zero.
        pairs: Pairs of rows of which a direction may leave only one.
        flat: The curvature that counts as zero.
        angle: The product of a row and a direction that counts as zero.
    """

    form: np.ndarray
    rows: np.ndarray
    pairs: np.ndarray
    flat: float
    angle: float

    def _face(self, held: frozenset[int]) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the form where the rows `held` are zero."""
        _, sigma, vt = svd(self.rows[sorted(held)])
        basis = vt[np.count_nonzero(sigma > self.angle) :].T
        values, vectors = np.linalg.eigh(basis.T @ self.form @ basis)
        return values, basis @ vectors

    def flat_direction(self, budget: Budget, *, signed: bool, paired: bool) -> np.ndarray | None:
        """A direction without positive curvature, or None if the form is definite on the cone.

        The least curvature on a polyhedral cone is along the lowest eigenvector of one of its
        faces. The search goes from each face to its own faces, unless the form is definite there.

        Args:
            signed: Whether directions must have rows·d <= 0.
            paired: Whether they must respect `pairs`.
        """
        start: frozenset[int] = frozenset()
        if np.all(self._face(start)[0] > self.flat):
            return None
        if signed:
            start = self._implicit_equalities(budget)
        stack, seen = [start], {start}
        for _ in range(_FACES):
            budget.remaining()
            held = stack.pop()
            values, vectors = self._face(held)
            if np.any(values <= self.flat):
                slopes = self.rows @ vectors[:, 0]
                sign = -1 if slopes.sum() > 0 else 1
                slopes *= sign
                clashes = self.pairs[np.all(np.abs(slopes[self.pairs]) > self.angle, axis=1)]
                if paired and len(clashes):
                    order = clashes[0].tolist()
                elif signed and np.any(slopes > self.angle):
                    order = np.argsort(slopes).tolist()
                else:
                    return sign * vectors[:, 0]
                faces = [face for row in order if (face := held | {row}) not in seen]
                seen.update(faces)
                stack += faces
            if not stack:
                return None
        raise Undecided(_TOO_MANY)

    def _implicit_equalities(self, budget: Budget) -> frozenset[int]:
        """The rows that are zero on the whole cone: those left at zero slack by a greatest sum."""
        m, n = self.rows.shape
        held = np.ones(m, bool)
        program = direction_program(np.zeros(n + m), sparse.csr_array(self.rows), held, np.inf)
        # Each pass maximizes the sum of min(slack, small) over the rows not yet seen to move.
        capped = sparse.hstack([-sparse.eye_array(m, n + m, k=n), sparse.eye_array(m)])
        while held.any():
            rewarded = program.extended(box(m, 0, 1e-2), capped, 0, False, cost=-1.0 * held)
            moved = held & (rewarded.solve(budget)[n : n + m] > self.angle)
            if not moved.any():
                break
            held &= ~moved
        return frozenset(np.flatnonzero(held).tolist())

    def is_singular_on_a_face(self, budget: Budget) -> bool:
        """Whether the form is singular where some rows, at least one of each pair, are zero."""
        if np.all(np.abs(values := self._face(frozenset())[0]) > self.flat) and (
            np.all(values > 0) or np.all(values < 0)
        ):
            return False
        for count, held in enumerate(self._faces()):
            budget.remaining()
            if count == _FACES:
                raise Undecided(_TOO_MANY)
            if np.any(np.abs(self._face(held)[0]) <= self.flat):
                return True
        return False

    def _faces(self) -> Iterator[frozenset[int]]:
        """Every admissible set of rows, each followed by one from the other extreme."""
        moving = np.flatnonzero(self.rows.any(axis=1))
        pairs = self.pairs[np.isin(self.pairs, moving).all(axis=1)]
        options: list[list[tuple[int, ...]]] = [[(g, h), (g,), (h,)] for g, h in pairs.tolist()]
        options += [[(row,), ()] for row in np.setdiff1d(moving, pairs).tolist()]
        fullest_first = itertools.product(*options)
        emptiest_first = itertools.product(*(option[::-1] for option in options))
        seen = set()
        for choice in itertools.chain.from_iterable(
            zip(fullest_first, emptiest_first, strict=True)
        ):
            if choice in seen:
                return
            seen.add(choice)
            yield frozenset(itertools.chain.from_iterable(choice))
