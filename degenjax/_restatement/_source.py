"""A problem at one point, with the parts that every restatement shares."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._engine._optimality import Assessment, assess, forces, yardsticks
from degenjax._groups import Box
from degenjax._model._faces import are_strict
from degenjax._model._form import Iterate, StandardForm
from degenjax._model._inputs import flatten
from degenjax._problem import Problem, groups
from degenjax._reformulations import Kind, Pairs, Sides
from degenjax._support._display import checked_names, cone_names, entry_names


def _measure(form: StandardForm, point: Iterate) -> tuple[Assessment, Array, Array]:
    local = form._derivatives(point.x, point.y)
    sticks = yardsticks(form, point, local)
    return assess(form, point, local), -local.rows / sticks.rows, forces(form, point, local, sticks)


class Source:
    """The problem that is restated, and what its final test sees at a point.

    Attributes:
        plain: Its groups that are a `Box`, which stay as they are.
        names: Those of the entries of "eq", "ineq" and "pairs", and of "x" if they were given.
        cone_names: One for each cone.
        row_names: One for each row of `form`.
    """

    def __init__(
        self,
        problem: Problem,
        form: StandardForm,
        x: Any,
        multipliers: Any,
        names: Mapping[str, Sequence[str]] | None,
    ) -> None:
        self.problem, self.form, self.x, traced = problem, form, x, form.traced
        self.point = jax.device_get(form._jit(StandardForm.iterate)(form, x, multipliers))
        self.found, self.slacks, self.forces = self.measure(self.point)
        self.plain = [group for group in groups(problem) if isinstance(group, Box)]

        shapes = {"eq": traced.eq, "ineq": traced.ineq, "pairs": traced.g, "x": traced.variables}
        cones = cone_names(traced.cones.unflatten(np.empty(traced.cones.size)))
        sizes = {kind: shape.size for kind, shape in shapes.items()} | {"cones": len(cones)}
        given = dict(checked_names(names, sizes))
        self.cone_names = [*map(str, given.pop("cones", cones))]

        def listed(kind: str, role: str) -> list[str]:
            if kind not in given:
                return entry_names(role, shapes[kind].unflatten(np.empty(shapes[kind].size)))
            return [str(name) if role == kind else f"{role}({name})" for name in given[kind]]

        self.names = {kind: listed(kind, kind) for kind in ("eq", "ineq", "pairs", *given)}
        origins, pairs = traced.layout.origins, self.names["pairs"]
        g, h = (np.array(listed("pairs", role), object)[origins.g] for role in "GH")
        swapped = self.kinds == Kind.VANISHING
        self.row_names = [
            *self.names["eq"],
            *(pairs[i] for i in origins.eq),
            *self.names["ineq"],
            *(pairs[i] for i in origins.ineq),
            *(self.cone_names[i] for i in (form._cones.owners if form._cones else ())),
            *np.where(swapped, h, g),
            *np.where(swapped, g, h),
        ]

    @property
    def kinds(self) -> np.ndarray:
        choices = self.form._choices
        return choices.kinds if choices else np.full(self.form.n_pairs, Kind.PLAIN)

    @property
    def pairs(self) -> Pairs:
        return Pairs(*self.form.split(self.slacks)[2:], *self.form.split(self.forces)[2:])

    @property
    def plain_entries(self) -> np.ndarray:
        specs = self.form.traced.layout.specs
        return np.flatnonzero(np.repeat([s.kind is Box for s in specs], [s.size for s in specs]))

    def measure(self, point: Iterate) -> tuple[Assessment, np.ndarray, np.ndarray]:
        """The final test, and the slack and the force of each row by its yardsticks."""
        return jax.device_get(self.form._jit(_measure)(self.form, point))

    def _traced(self, x: Any, *params: Any) -> tuple[StandardForm, Array]:
        free = dataclasses.replace(self.problem, bounds=None, scale=None)
        form = StandardForm.of(free, x, *params)
        return form, form._extend(flatten(x, form.dtype), 0)

    def rows(self, x: Any, *params: Any, face: Any = None) -> Array:
        """Those of `form`, as a function that can be traced. Auxiliary variables are zero."""
        form, flat = self._traced(x, *params)
        return form.replace(face=face)._evaluate(flat, spares_infinite=False)[1]

    def sides(self, x: Any, *params: Any) -> Sides:
        form, flat = self._traced(x, *params)
        return form._sides(flat, True)

    def unsettled(self, margin: float) -> list[str]:
        """The names of the cones and the pairs of cones that are not strictly complementary."""
        form, names = self.form, []
        if cones := form._cones:
            slack, force = map(form._of_cones, (self.slacks, self.forces))
            strict = are_strict(cones, slack, force, margin)
            names += [self.cone_names[i] for i in np.flatnonzero(~np.asarray(strict)[cones.heads])]
        return names + self.kinks(margin)

    def kinks(self, margin: float) -> list[str]:
        """Those of the pairs alone."""
        if not (layout := self.form.traced.layout).cone_pairs:
            return []
        marks = np.asarray(layout.kinks(self.form._sides(self.point.x, True), margin))
        return [*dict.fromkeys(self.cone_pair_name(i) for i in np.flatnonzero(marks).tolist())]

    def cone_pair_name(self, place: int) -> str:
        """That of the pair of cones with this place among their entries, without its last index."""
        name = self.names["pairs"][self.form.traced.layout.conic[place]]
        return re.sub(r"\[\d+\]$|, \d+(?=\]$)", "", name)

    def flat(self, function: Callable[..., Any] | None, *arguments: Any) -> Array:
        """The value of one of the user's functions, as a vector."""
        dtype = self.form.dtype
        return jnp.zeros(0, dtype) if function is None else flatten(function(*arguments), dtype)
