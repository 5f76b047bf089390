"""The examples of Izmailov and Solodov (2009) that have only equalities."""

import jax.numpy as jnp
import numpy as np

from degenjax._problem import Problem
from degenjax.problems._critical import FAR, CriticalSet, Piece, finite_set
from degenjax.problems._example import example, rows
from degenjax.problems._oscillating import wiggle

_ELLIPSE = Piece(lambda t: (np.cos(t), 2 * np.sin(t)), ((0, 2 * np.pi),))
_LINE = Piece(lambda t: (1, np.sinh(t)), ((-FAR, FAR),))
_HYPERBOLA = (
    Piece(lambda t: (3 - np.cosh(t), np.sinh(t)), ((-FAR, FAR),)),
    Piece(lambda t: (3 + np.cosh(t), np.sinh(t)), ((-FAR, FAR),)),
)

EXAMPLES = (
    example(
        "is2009-2.1",
        "One feasible point, where no multiplier satisfies SOSC",
        Problem(lambda x: -x @ x, eq=rows(lambda x: [x[0] ** 2 - x[1] ** 2, x[0] * x[1]])),
        [[0, 0]],
        eq=[0, 0],
        critical=CriticalSet((_ELLIPSE,)),
    ),
    example(
        "is2009-2.2",
        "Two lines of minimizers that cross at a degenerate point",
        Problem(
            lambda x: x[0] ** 2 - x[1] ** 2 + x[2] ** 2,
            eq=rows(lambda x: [x[0] ** 2 + x[1] ** 2 - x[2] ** 2, x[0] * x[2]]),
        ),
        [[0, 0, 0]],
        isolated=False,
        eq=[0, 0],
        critical=CriticalSet((_ELLIPSE, _LINE)),
    ),
    example(
        "is2009-2.3",
        "A vanishing Jacobian, with critical multipliers on a line and a hyperbola",
        Problem(
            lambda x: x[0] ** 2 - x[1] ** 2 + 2 * x[2] ** 2,
            eq=rows(lambda x: [-(x[0] ** 2) / 2 + x[1] ** 2 - x[2] ** 2 / 2, x[0] * x[2]]),
        ),
        [[0, 0, 0]],
        eq=[1.5, 0],
        critical=CriticalSet((_LINE, *_HYPERBOLA)),
    ),
    example(
        "is2009-2.4",
        "Two equalities with one gradient, and two critical multipliers",
        Problem(lambda x: x @ x, eq=rows(lambda x: [x.sum() + x @ x, x.sum() + x[0] * x[2]])),
        [[0, 0, 0]],
        eq=[0, 0],
        critical=finite_set([-6 / 5, 6 / 5], [-2 / 3, 2 / 3]),
    ),
    example(
        "is2009-4.4",
        "The constraint x⁶ sin(1/x) = 0, whose roots accumulate at the global minimizer",
        Problem(lambda x: x @ x, eq=wiggle),
        np.vstack([0, *(sign / (np.pi * s) for s in range(100, 0, -1) for sign in (1, -1))]),
        isolated=False,
        eq=[0],
    ),
    example(
        "is2009-4.18",
        "The smallest problem with a critical multiplier: min x² with x² = 0",
        Problem(lambda x: x @ x, eq=lambda x: x**2),
        [[0]],
        eq=[0],
        critical=finite_set([-1]),
    ),
    example(
        "is2009-4.20",
        "Two crossing lines, with SOSC between two critical multipliers",
        Problem(lambda x: x[0] ** 2, eq=rows(lambda x: [x[0] ** 2 - x[1] ** 2])),
        [[0, 0]],
        eq=[-0.5],
        critical=finite_set([-1], [0]),
    ),
    example(
        "is2009-4.21",
        "Two tangent trigonometric surfaces, with more minimizers outside the start box",
        Problem(
            lambda x: x @ x,
            eq=rows(lambda x: [jnp.sin(x).sum(), x.sum() + x[0] ** 2 + jnp.sin(x[0] * x[2])]),
        ),
        # All that Newton's method found within distance 6 of zero, from 4000 starts.
        [
            [0.0, 0.0, 0.0],
            [0.009007568877108631, -1.074565506175935, 1.0559652645721684],
            [-0.2732957922376367, 2.047158372281569, -2.474426062231554],
            [-1.993402519317579, 1.2029815252331193, -3.120498907194323],
            [-2.081331767691152, -3.057353337830534, 1.27517980445288],
            [-3.1392097691028633, -3.1417465237781053, -3.1438216674797705],
            [-3.154710547685371, -4.466901524456636, -1.3868880967595358],
        ],
        x0=[0.1, 0.2, 0.3],
        radius=1,
        eq=[0, 0],
        critical=finite_set([2, -2], [-6, 6]),
    ),
)
