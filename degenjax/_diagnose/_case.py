"""The plain problems by which a solution is diagnosed."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from degenjax._diagnose._names import Names, listing
from degenjax._diagnose._site import Site
from degenjax._model._form import StandardForm
from degenjax._problem import Problem
from degenjax._restatement import Face, Lifted, Source, undecided
from degenjax._solution import Multipliers, Solution


class Case:
    """A plain problem is examined as it is. One with either-or constraints or cones is restated."""

    def __init__(self, problem: Problem, solution: Solution, params: Any, names: Any) -> None:
        self._problem, self._solution, self._params, self._names = problem, solution, params, names
        tol = None if solution._evidence is None else float(solution._evidence.tol)
        form = StandardForm.of(problem, solution.x, params, tol=tol, may_cross=True)
        self.variables, self.dtype, self._source = form.traced.variables, form.dtype, None
        if not form._is_plain:
            self._source = Source(problem, form, solution.x, solution.multipliers, names)

    def _examined(self, problem: Problem, names: Any, **changes: Any) -> tuple[Site, Names]:
        site = Site(problem, self._solution.replace(**changes), self._params)
        return site, Names(site.form, names)

    @functools.cached_property
    def near(self) -> tuple[Site, Names]:
        """The problem as it is around the point."""
        if self._source is None:
            return self._examined(self._problem, self._names)
        face = Face.nearest(self._source)
        return self._examined(face.problem, face.names, multipliers=face.multipliers())

    @functools.cached_property
    def _lifted(self) -> Lifted | None:
        return None if self._source is None else Lifted(self._source, self._params)

    @functools.cached_property
    def whole(self) -> tuple[Site, Names]:
        """The problem with all of its feasible set. The user's variables come first."""
        if (lifted := self._lifted) is None:
            return self.near
        return self._examined(lifted.problem, lifted.names, x=lifted.x, multipliers=None)

    def shifts(self, x: np.ndarray, shifts: np.ndarray) -> Multipliers:
        """Those of the rows of the `whole` problem at `x`, in the user's shapes."""
        point, shaped = self.whole[0].shaped(x, shifts)
        return shaped if self._lifted is None else self._lifted.shifts(point, shaped, self._params)

    def ties(self) -> Iterator[str]:
        """Sentences on the constraints that a small change may move to another branch."""
        if (source := self._source) is None:
            return
        margin = float(source.form.tol) ** 0.75
        if unsettled := source.unsettled(margin):
            yield (
                f"Not strictly complementary: {listing(unsettled)}. Such a cone is about to reach "
                "or to leave its side or its apex, depending on the change. `smooth` gives a "
                "derivative there."
            )
        marks = undecided(source, margin)
        if (entries := source.form.traced.layout.origins.g[marks]).size:
            yield (
                f"On two branches at once: {listing(source.names['pairs'][i] for i in entries)}. "
                "Both sides of such a constraint are zero, or a Cardinality has entries to spare. "
                "Which of them stay zero depends on the change."
            )
