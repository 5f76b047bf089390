"""`read_nl`: states the content of a file as a `Problem`."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from degenjax._frontends._ampl._files import read_names
from degenjax._frontends._ampl._graph import Affine
from degenjax._frontends._ampl._header import Header
from degenjax._frontends._ampl._parser import NlFile
from degenjax._frontends._ampl._program import Program
from degenjax._groups import Box
from degenjax._problem import Problem
from degenjax._solution import Multipliers

Names = tuple[str, ...] | None


class _Row(NamedTuple):
    """The function `sign · (body − limit)`, where the body is the file's row `index`."""

    index_in_file: int | None
    body: Affine
    sign: float = 1.0
    limit: float = 0.0

    def affine(self) -> Affine:
        terms = tuple((node, self.sign * weight) for node, weight in self.body.terms)
        return Affine(self.sign * (self.body.constant - self.limit), terms)


class _Link(NamedTuple):
    """Multiplier `positions[k]` of one kind adds `signs[k]` times itself to dual `rows[k]`."""

    size: int
    positions: np.ndarray
    rows: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[_Row], sign: float) -> "_Link":
        kept = [i for i, row in enumerate(rows) if row.index_in_file is not None]
        indices = np.array([rows[i].index_in_file for i in kept], int)
        signs = sign * np.array([rows[i].sign for i in kept])
        return cls(len(rows), np.array(kept, int), indices, signs)


@dataclasses.dataclass(frozen=True, eq=False)
class NlModel:
    """A model read from a `.nl` file. Variables and duals are in the file's order.

    Attributes:
        problem: Always a minimization: the objective is negated if `maximize` is true. Its
            `scale` comes from the variables' suffix `scaling_factor`.
        x0: The file's start, zero where it gives none.
        maximize: Whether the file maximizes its objective.
        bounds: The file's lower and upper bounds. `problem.bounds` omits those that a pair
            states already, unless they may keep a function inside its domain.
        multipliers: The file's initial duals as a warm start for `solve`, or None. Those of the
            bounds come from IPOPT's suffixes `ipopt_zL_in` and `ipopt_zU_in`.
        variable_names: From the `.col` file beside the model, or None.
        constraint_names: From the `.row` file beside the model, or None.
        suffixes: `suffixes[target][name][index]`, for the targets "variables", "constraints",
            "objectives" and "problem".
        names: What the file calls the entries of `problem`, in the form that `certify` takes.
    """

    problem: Problem
    x0: np.ndarray
    maximize: bool
    bounds: tuple[np.ndarray, np.ndarray]
    multipliers: Multipliers | None
    variable_names: Names
    constraint_names: Names
    suffixes: dict[str, dict[str, dict[int, float]]]
    names: dict[str, list[str]]
    _header: Header = dataclasses.field(repr=False)
    _links: dict[str, _Link] = dataclasses.field(repr=False)
    _bound_links: dict[str, _Link] = dataclasses.field(repr=False, default_factory=dict)

    def duals(self, multipliers: Multipliers) -> np.ndarray:
        """One dual per constraint of the file, from the multipliers of one solution.

        As in AMPL, a dual is the derivative of the file's objective by the constraint's limit.
        """
        return _summed(self._links, multipliers, self._header.rows)

    def reduced_costs(self, multipliers: Multipliers) -> np.ndarray:
        """For each variable, the derivative of the file's objective by the bound that holds it."""
        return _summed(self._bound_links, multipliers, self._header.variables)


def _summed(links: dict[str, _Link], multipliers: Multipliers, size: int) -> np.ndarray:
    duals = np.zeros(size)
    for name, link in links.items():
        if link.positions.size:
            values = np.asarray(getattr(multipliers, name))[link.positions]
            with np.errstate(invalid="ignore"):  # A failed solve may leave infinite multipliers.
                np.add.at(duals, link.rows, link.signs * values)
    return duals


def read_nl(path: str | os.PathLike[str], *, objective: int | None = 0) -> NlModel:
    """Reads an AMPL `.nl` file, in text or binary form, gzipped or not.

    It reads:

    - text (`g`) with any line ending, a byte-order mark, UTF-16, UTF-32 or comments in any code
      page, and binary (`b`, `z`, `h`) in either byte order;
    - continuous and defined variables, equations, inequalities, ranges, and one-sided and two-sided
      pairs;
    - arithmetic, powers, `sqrt`, `exp`, `log`, `log10`, the trigonometric and hyperbolic functions
      and their inverses, `atan2` and `logistic`;
    - `abs`, `signpow`, `min`, `max`, `less`, piecewise-linear terms, and if-then-else with
      comparisons, `and`, `or` and `not`. A minimizer at a kink of these may end as not solved.

    It refuses `.mod` files, integer variables, special ordered sets, logical constraints, imported
    functions, `floor`, `ceil`, `round`, `trunc`, `precision`, `mod`, `div` and counting operators.

    A lower limit of −1e20 or less, or an upper one of 1e20 or more, is read as none. A variable
    with the suffix `scaling_factor` s, which Pyomo and IDAES export, has the typical size 1/|s|.
    With no factor, or 0, its `scale` is NaN and is estimated. The factors of constraints and
    objectives are read into `suffixes`, but not needed. Results are in the file's own units.

    Every count in the header that a missing segment would change is checked. The one cut that
    cannot be seen is inside the last number of a text file, because a file without a final line
    break is accepted. A file may have at most:

    - 256 MiB, before and after decompression;
    - 1,000,000 each of variables, constraints, objectives and defined variables;
    - 1,000,000 blank and comment lines, and two more for each other line;
    - 100,000 characters in a line, without its comment;
    - a nesting of 1,000,000 in an expression, and of 10,000 in nonlinear operators, through defined
      variables too.

    Sums and constant factors become matrix products, and the other operations are grouped by
    operator and depth. So the traced program grows with the depth of a model, and not with its
    size. Past 100 such groups it becomes one loop, whose setup takes about 6 ms for each level of
    nesting.

    Args:
        path: The file.
        objective: Which of several objectives to use, counted from 0. With None, or if the file
            has none, the objective is zero and any feasible point solves the problem.

    Raises:
        OSError: If the file cannot be read.
        ValueError: If it is malformed, too large or uses an unsupported feature. The message is
            one line with the file, the place and the cause.
    """
    path = Path(path)
    file = NlFile(path)
    header = file.header
    goal, maximize = _objective(file, objective, path)
    layout = _Layout(file)
    # With L = f + eq·λ + ineq·μ − H·h, AMPL's dual y is in L = ±(objective − y·body).
    sense = -1.0 if maximize else 1.0
    kinds = ("eq", layout.eq, -sense), ("ineq", layout.ineq, -sense), ("h", layout.h, sense)
    links = {name: _Link.of(rows, sign) for name, rows, sign in kinds if rows}
    row_names = read_names(path, ".row", header.rows + header.objectives)
    row_names = row_names and row_names[: header.rows]
    variable_names = read_names(path, ".col", header.variables)
    return NlModel(
        problem=layout.problem(_Row(None, goal, sense)),
        x0=file.x0,
        maximize=maximize,
        bounds=(file.bounds[0], file.bounds[1]),
        multipliers=_warm_start(file, links, layout.bounds, sense),
        variable_names=variable_names,
        constraint_names=row_names,
        suffixes=file.suffixes,
        names=layout.names(variable_names, row_names),
        _header=header,
        _links=links,
        _bound_links=layout.bound_links(sense),
    )


def _objective(file: NlFile, index: int | None, path: Path) -> tuple[Affine, bool]:
    if index is None or (index == 0 and not file.objectives):
        return Affine(0.0, ()), False
    if index not in file.maximize:
        count = len(file.objectives)
        raise ValueError(f"{path}: the objective asked for is not among the file's {count}")
    return file.objectives[index], file.maximize[index]


def _suffix(file: NlFile, name: str) -> np.ndarray:
    values = np.zeros(file.header.variables)  # AMPL's value for a suffix that is not set
    given = file.suffixes.get("variables", {}).get(name, {})
    values[list(given)] = list(given.values())
    return values


def _typical_sizes(file: NlFile) -> np.ndarray | None:
    """A scaling factor brings its variable to about 1. NaN where a variable has none."""
    with np.errstate(divide="ignore", over="ignore"):
        sizes = 1 / np.abs(_suffix(file, "scaling_factor"))
    usable = (sizes > 0) & (sizes < np.inf)
    return np.where(usable, sizes, np.nan) if usable.any() else None


def _warm_start(
    file: NlFile, links: dict[str, _Link], bounds: np.ndarray, sense: float
) -> Multipliers | None:
    fields = {}
    if file.duals is not None:
        for name, link in links.items():
            values = np.zeros(link.size)
            values[link.positions] = link.signs * file.duals[link.rows]
            fields[name] = np.maximum(values, 0) if name == "ineq" else values
    sides = ("lower", "ipopt_zL_in", sense), ("upper", "ipopt_zU_in", -sense)
    for (name, suffix, sign), limits in zip(sides, bounds, strict=True):
        if (values := _suffix(file, suffix)).any():
            fields[name] = np.where(np.isfinite(limits), np.maximum(sign * values, 0), 0)
    return Multipliers(**fields) if fields or file.duals is not None else None


class _Layout:
    """Sorts the rows of a file into equalities, inequalities and pairs."""

    def __init__(self, file: NlFile) -> None:
        self._graph = file.graph
        self.bounds = file.bounds.copy()
        self._scale = _typical_sizes(file)
        self.eq: list[_Row] = []
        self.ineq: list[_Row] = []
        self.h: list[_Row] = []
        self._pair_limits: list[tuple[int, float, float]] = []
        # Crossed bounds make a model infeasible, not malformed, so one of them becomes a row.
        for variable in np.flatnonzero(file.bounds[0] > file.bounds[1]).tolist():
            self._add_row(None, _variable(variable), -np.inf, file.bounds[1, variable])
            self.bounds[1, variable] = np.inf
        stated = self.bounds.copy()
        restricted = self._graph.restricted_variables()
        for index, body in enumerate(file.rows):
            if index not in file.pairs:
                self._add_row(index, body, *file.row_limits[:, index].tolist())
                continue
            variable, flags = file.pairs[index]
            in_pair = np.array([flags & 1, flags & 2], bool)
            lower, upper = np.where(in_pair, stated[:, variable], [-np.inf, np.inf]).tolist()
            if lower == -np.inf and upper == np.inf:
                self.eq.append(_Row(index, body))
            elif lower < upper:  # A fixed variable leaves the body free.
                self.h.append(_Row(index, body))
                self._pair_limits.append((variable, lower, upper))
                if not restricted[variable]:
                    self.bounds[in_pair, variable] = np.array([-np.inf, np.inf])[in_pair]
        self._one_sided = all(np.isinf(limits[1:]).any() for limits in self._pair_limits)
        if self._one_sided:
            signs = [1.0 if upper == np.inf else -1.0 for *_, upper in self._pair_limits]
            self.h = [row._replace(sign=sign) for row, sign in zip(self.h, signs, strict=True)]

    def _add_row(self, index: int | None, body: Affine, lower: float, upper: float) -> None:
        if lower == upper:
            self.eq.append(_Row(index, body, 1.0, lower))
        else:
            sides = (-1.0, lower), (1.0, upper)
            self.ineq += [_Row(index, body, *side) for side in sides if np.isfinite(side[1])]

    def problem(self, objective: _Row) -> Problem:
        value = self._program([objective])
        lower, upper = (side if np.isfinite(side).any() else None for side in self.bounds)
        return Problem(
            lambda x: value(x).reshape(()),
            eq=self._program(self.eq) if self.eq else None,
            ineq=self._program(self.ineq) if self.ineq else None,
            complementarity=self._complementarity() if self.h else None,
            bounds=None if lower is None and upper is None else (lower, upper),
            scale=self._scale,
        )

    def bound_links(self, sense: float) -> dict[str, _Link]:
        """A bound of the file may have become a side of a pair, or a row if it is crossed."""

        def link(entries: list[tuple[int, int, float]]) -> _Link:
            positions, variables, signs = np.reshape(entries, (-1, 3)).T
            return _Link(len(entries), positions.astype(int), variables.astype(int), sense * signs)

        every = range(self._graph.variables)
        crossed = [(i, row) for i, row in enumerate(self.ineq) if row.index_in_file is None]
        return {
            "lower": link([(i, i, 1.0) for i in every]),
            "upper": link([(i, i, -1.0) for i in every]),
            "ineq": link([(i, row.body.terms[0][0], -1.0) for i, row in crossed]),
            "g": link([(i, self._pair_limits[i][0], row.sign) for i, row in enumerate(self.h)]),
        }

    def names(self, variables: Names, constraints: Names) -> dict[str, list[str]]:
        x = list(variables or (f"x[{i}]" for i in range(self._graph.variables)))

        def name(row: _Row) -> str:
            if (index := row.index_in_file) is None:
                return x[row.body.terms[0][0]]
            return constraints[index] if constraints else f"row[{index}]"

        ineq = [f"{name(row)} ({'upper' if row.sign > 0 else 'lower'})" for row in self.ineq]
        return {"x": x, "eq": [*map(name, self.eq)], "ineq": ineq, "pairs": [*map(name, self.h)]}

    def _complementarity(self) -> Any:
        if self._one_sided:
            g = [
                _Row(None, _variable(variable), row.sign, lower if row.sign > 0 else upper)
                for row, (variable, lower, upper) in zip(self.h, self._pair_limits, strict=True)
            ]
            return self._program(g), self._program(self.h)
        variables, lower, upper = zip(*self._pair_limits, strict=True)
        g = [_Row(None, _variable(variable)) for variable in variables]
        return Box(self._program(g), self._program(self.h), np.array(lower), np.array(upper))

    def _program(self, rows: Sequence[_Row]) -> Program:
        return Program(self._graph, [row.affine() for row in rows])


def _variable(index: int) -> Affine:
    return Affine(0.0, ((index, 1.0),))
