"""The examples of the other four papers, and the MacMPEC problems that they single out."""

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._groups import Function
from degenjax._problem import Problem
from degenjax.problems._critical import finite_set
from degenjax.problems._example import AXES, Example, example, rows
from degenjax.problems._is2009_pairs import LINEAR_CORNER, RALPH2, VANISHING_GRADIENT


def obstacle(size: int) -> Example:
    """Optimal control of an obstacle problem on `size` grid points.

        min ‖y‖²/2 + Σ y + ‖u‖²/2   with   A y − u + ξ = 0,   u >= 0,   0 <= −y ⊥ ξ >= 0

    Here x = (y, u, ξ) and A = tridiag(−1, 2, −1), which is never formed. At the minimizer, zero,
    every pair is biactive, and the point is M- but not S-stationary. From section 7.4 of Harder,
    Mehlitz and Wachsmuth (2021).
    """
    if not isinstance(size, int | np.integer):
        raise TypeError(f"`size` must be an integer, but it is {type(size).__name__}.")
    if size < 1:
        raise ValueError(f"`size` must be at least 1, but it is {size}.")
    return _obstacle(operator.index(size))


@functools.cache
def _obstacle(size: int) -> Example:
    y, u, xi = (slice(i * size, (i + 1) * size) for i in range(3))

    def state_equation(x: Array) -> Array:
        padded = jnp.pad(x[y], 1)
        return 2 * x[y] - padded[:-2] - padded[2:] - x[u] + x[xi]

    problem = Problem(
        lambda x: jnp.sum(x[y] ** 2 / 2 + x[y] + x[u] ** 2 / 2),
        eq=state_equation,
        ineq=lambda x: -x[u],
        complementarity=(lambda x: -x[y], lambda x: x[xi]),
    )
    zeros = np.zeros(size)
    return example(
        "hmw2021-7.4" if size == 4 else f"obstacle-{size}",
        f"Optimal control of an obstacle problem on {size} points, with every pair biactive",
        problem,
        [np.zeros(3 * size)],
        x0=np.ones(3 * size),
        radius=3 * size,
        eq=zeros,
        ineq=zeros,
        g=-np.ones(size),
        h=zeros,
    )


def _with_product_equality(forms: tuple[Problem, Problem]) -> tuple[Problem, Problem]:
    """The 2004 paper states G·H = 0 where the 2009 paper states G·H <= 0."""
    program, mpcc = forms
    all_rows = program.ineq
    assert all_rows is not None
    eq, ineq = (lambda x: all_rows(x)[-1:]), (lambda x: all_rows(x)[:-1])
    return Problem(program.objective, eq, ineq), mpcc


def _on_axes(objective: Function, ineq: Function | None = None) -> Problem:
    return Problem(objective, ineq=ineq, complementarity=AXES)


def _scholtes4(weight: float) -> Problem:
    return _on_axes(lambda x: x[0] + x[1] - x[2] + weight / 2 * x @ x, lambda x: x[2] - 4 * x[:2])


EXAMPLES = (
    example(
        "is2004-2.1",
        "Newton's method only halves the error: min x²/2 with x²/2 = 0",
        Problem(lambda x: x @ x / 2, eq=lambda x: x**2 / 2),
        [[0]],
        x0=[1 / 2],
        eq=[0],
        critical=finite_set([-1]),
    ),
    example(
        "is2004-4.1",
        "A linear objective in the corner of a pair, with the product as an equality",
        _with_product_equality(LINEAR_CORNER),
        [[0, 0]],
        eq=[0],
        ineq=[1, 2],
    ),
    example(
        "is2004-4.2",
        "Two pairs without MPCC-LICQ, with the product as an equality",
        _with_product_equality(VANISHING_GRADIENT),
        [[0, 0, 1]],
        eq=[0],
        ineq=[1, 0, 0, 0],
    ),
    example(
        "is2008-4.1",
        "ralph2 with curved sides: the local minimizer at zero has only piecewise SOSC",
        Problem(
            lambda x: x @ x - 4 * x[0] * x[1] + x[1] ** 3,
            complementarity=(
                rows(lambda x: [x[0] + x[1] ** 2 / 2]),
                rows(lambda x: [x[1] - x[0] ** 2]),
            ),
        ),
        [[1, 1], [0, 0]],
        -1,
        g=[0],
        h=[1],
    ),
    example(
        "hmw2021-6.1",
        "scholtes4 with a convex term: M-stationary with exactly two multipliers",
        _scholtes4(1 / 10),
        [[0, 0, 0]],
        radius=3,
        ineq=[3 / 4, 1 / 4],
        g=[-2],
        h=[0],
    ),
    example(
        "hmw2021-7.3",
        "Projection of (1, −0.2) onto a pair, whose corner is almost M-stationary",
        _on_axes(lambda x: ((x[0] - 1) ** 2 + (x[1] + 0.2) ** 2) / 2),
        [[1, 0]],
        0.02,
        center=[0, 0],
        radius=2,
        g=[0],
        h=[0.2],
    ),
    obstacle(4),
    example(
        "ass2018-2.2",
        "The corner is M-stationary, yet one branch descends from it",
        _on_axes(lambda x: ((x[0] - 1) ** 2 + 4 * x[1] ** 2) / 2),
        [[1, 0]],
        g=[0],
        h=[0],
    ),
    example(
        "ralph2",
        "An indefinite objective that is positive on both branches",
        RALPH2[1],
        [[0, 0]],
        x0=[1, 1],
        g=[0],
        h=[0],
    ),
    example(
        "scale4",
        "scholtes3 with its variables scaled by 100",
        _on_axes(lambda x: jnp.sum((100 * x - 1) ** 2)),
        [[0.01, 0], [0, 0.01]],
        1,
        x0=[0, 0],
        center=[0.005, 0.005],
        g=[0],
        h=[-200],
    ),
    example(
        "scale5",
        "scholtes3 with its objective scaled by 200",
        _on_axes(lambda x: 100 * jnp.sum((x - 1) ** 2)),
        [[1, 0], [0, 1]],
        100,
        x0=[0, 0],
        center=[0.5, 0.5],
        g=[0],
        h=[-200],
    ),
    example(
        "scholtes3",
        "The corner is a C-stationary maximizer between two minimizers",
        _on_axes(lambda x: jnp.sum((x - 1) ** 2) / 2),
        [[1, 0], [0, 1]],
        1 / 2,
        x0=[1e-4, 1e-4],
        center=[0.5, 0.5],
        g=[0],
        h=[-1],
    ),
    example(
        "scholtes4",
        "A linear MPCC whose minimizer is M- and B-stationary but not S-stationary",
        _scholtes4(0),
        [[0, 0, 0]],
        x0=[0, 1, 0],
        ineq=[3 / 4, 1 / 4],
        g=[-2],
        h=[0],
    ),
)
