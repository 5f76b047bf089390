"""Finds the functions whose slope jumps at the point, and says how to restate them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import sparse

from degenjax._diagnose._names import Names, listing
from degenjax._diagnose._search import descend
from degenjax._diagnose._site import Site
from degenjax._problem import Problem, groups
from degenjax._solution import Solution
from degenjax._support._internals import Program, inner_programs, opened

_RESTATEMENTS = {
    ("abs",): (
        "Where abs(u) is minimized or limited above, replace it by a new variable t with "
        "-t <= u <= t. Elsewhere write u = p - q and abs(u) = p + q, with the pair (p, q)."
    ),
    ("max", "min", "reduce_max", "reduce_min", "clamp", "sort"): (
        "Where max(a, b) is minimized or limited above, replace it by a new variable t with "
        "a <= t and b <= t. Elsewhere use t with the pair (t - a, t - b). Likewise for min."
    ),
    ("sqrt", "pow"): (
        "A norm has no slope at zero. Replace norm(u) by a variable t and put (t, u) in "
        "`cones`, or round it off as sqrt(u @ u + e**2) with a small e."
    ),
}
_OTHERWISE = "State the switch between its pieces with a pair, or round it off."


def describe_kinks(
    site: Site, names: Names, problem: Problem, solution: Solution, params: Any
) -> Iterator[str]:
    """A sentence on the kinks of the objective and of the rows that bind, if they have any."""
    if site.is_quadratic and site.affine.all():
        return
    place, (rows, columns) = "at the point", _binding_jumps(site, site.x)
    if not (rows.size or solution.success):  # Newton's method may circle a kink at a distance.
        place, (rows, columns) = "downhill of the point", _binding_jumps(site, descend(site))
    if not rows.size:
        return
    marked = np.isin(np.arange(1 + site.exists.size), rows)
    where = ["the objective"] * int(marked[0]) + names.of_rows(marked[1:])
    variables = names.of_variables(np.isin(np.arange(site.x.size), columns))

    sides = [side for group in groups(problem) for side in group._sides()]
    blocks = [marked[:1], *site.form.split(marked[1 : 1 + site.form.m])]
    functions: list[Any] = [
        [problem.objective],
        [problem.eq, *sides],
        [problem.ineq, problem.cones],
        sides,
        sides,
    ]
    used: set[str] = set()
    for block, own in zip(blocks, functions, strict=True):
        for function in filter(None, own if block.any() else ()):
            used |= _operations(_traced(function, solution.x, params))
    advice = [text for kinds, text in _RESTATEMENTS.items() if used.intersection(kinds)]
    yield (
        f"There is a kink {place}, where the slope of {listing(where)} jumps in "
        f"{listing(variables)}. The methods need smooth functions. "
        + " ".join(advice or [_OTHERWISE])
    )


def _binding_jumps(site: Site, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    (rows, columns), local = _jumps(site, x), site.linearize(x)
    reach = np.nan_to_num(abs(local.jacobian) @ site.scales(x), posinf=0)
    binds = np.r_[True, site.equal | ~(local.rows < -1e-3 * reach)][rows]
    return rows[binds], columns[binds]


def _jumps(site: Site, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of [∇f; J] that change as much over a short distance as over a long one.

    A smooth entry changes a hundred times less over a hundredth of the distance.
    """

    # A bound may keep x from a pole, beside which a smooth slope would level off too.
    room = 5 * np.minimum(x - site.lower, site.upper - x).clip(0)
    direction = np.clip(site.generic_direction, -room, room)

    def slopes(length: float) -> sparse.csr_array:
        local = site.linearize(x + length * direction)
        return sparse.vstack([sparse.csr_array(local.gradient[None]), local.jacobian], format="csr")

    lengths = 10.0 ** -np.arange(1, -np.log10(site.eps) - 1)
    ends = [(slopes(length), slopes(-length)) for length in lengths]
    changes = [abs(ahead - behind) for ahead, behind in ends]
    places = changes[0].nonzero()
    if not places[0].size:
        return places
    table = np.array([change[places] for change in changes])
    noise = site.eps**0.4 * (abs(ends[0][0]) + abs(ends[0][1]))[places]
    long, middle, short = table[:-2], table[1:-1], table[2:]
    level = (short > 0.3 * long) & (short < 1.5 * long) & (middle > 0.3 * long)
    found = np.any(level & (short > noise), axis=0)
    return places[0][found], places[1][found]


def _traced(function: Any, x: Any, params: Any) -> Program:
    return jax.make_jaxpr(lambda x: function(x) if params is None else function(x, params))(x)


def _operations(program: Program) -> set[str]:
    found = set()
    for equation in opened(program)[0].eqns:
        found |= {equation.primitive.name}.union(*map(_operations, inner_programs(equation)))
    return found
