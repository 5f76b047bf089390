"""The MPCCs of Izmailov and Solodov (2009), which the paper writes as nonlinear programs."""

import numpy as np

from degenjax.problems._critical import FAR, CriticalSet, Piece, finite_set
from degenjax.problems._example import coordinate, example, rows, spelled_out
from degenjax.problems._oscillating import wiggle_integral

_WEDGE = coordinate(1), rows(lambda x: [x[1] - x[0]])
_OUTSIDE_STRIP = rows(lambda x: [1 - x[1] ** 2])

RALPH2 = spelled_out(lambda x: x @ x - 4 * x[0] * x[1])
LINEAR_CORNER = spelled_out(lambda x: x[0] + 2 * x[1])
VANISHING_GRADIENT = spelled_out(
    lambda x: x[0] + x[1] + x[0] ** 2 + x[1] ** 2 + (x[2] - 1) ** 2,
    (rows(lambda x: [x[0] + x[1], x[0] ** 2 - (x[2] - 1) ** 2]), lambda x: x[1:]),
)

EXAMPLES = (
    example(
        "is2009-3.5",
        "ralph2: piecewise SOSC holds and MPCC-SOSC does not",
        RALPH2,
        [[0, 0]],
        x0=[1, 1],
        ineq=[0, 0, 4],
        critical=finite_set([0, 0, 2], [0, 0, 6], rows=(2,)),
    ),
    example(
        "is2009-4.7",
        "A linear objective with its minimum in the corner of a pair",
        LINEAR_CORNER,
        [[0, 0]],
        ineq=[1, 2, 1],
    ),
    example(
        "is2009-4.8",
        "Projection onto a pair, with one minimizer on each branch",
        spelled_out(lambda x: ((x[0] - 1) ** 2 + (x[1] - 2) ** 2) / 2),
        [[0, 2], [1, 0]],
        1 / 2,
        center=[1 / 2, 1],
        ineq=[1, 0, 1],
    ),
    example(
        "is2009-4.9",
        "A global minimizer on one branch, and a ray of local ones on the other",
        spelled_out(lambda x: (x[1] - 1) ** 2 / 2),
        [[0, 1]],
        isolated=False,
        ineq=[1, 0, 1],
    ),
    # The paper prints −x₁, which is unbounded. With +x₁ the minimizers that it lists remain.
    example(
        "is2009-4.10",
        "The integral of t⁶ sin(1/t), whose local minimizers accumulate in the corner",
        spelled_out(lambda x: x[0] + wiggle_integral(x[1])),
        [[0, 1 / (np.pi * (1 + 2 * j))] for j in range(50)],
        -1.80311021554182e-05,
        ineq=[1, 0, 0],
    ),
    example(
        "is2009-4.11",
        "jr1: projection onto a wedge, with a positive multiplier",
        spelled_out(lambda x: (x[0] - 1) ** 2 + x[1] ** 2, _WEDGE),
        [[1 / 2, 1 / 2]],
        1 / 2,
        ineq=[0, 2, 2],
    ),
    example(
        "is2009-4.12",
        "jr2: projection onto a wedge, which needs the multiplier of the product",
        spelled_out(lambda x: x[0] ** 2 + (x[1] - 1) ** 2, _WEDGE),
        [[1 / 2, 1 / 2]],
        1 / 2,
        ineq=[0, 1, 4],
    ),
    example(
        "is2009-4.13",
        "One branch is infeasible, so the violation has local minima",
        spelled_out(lambda x: x[1], ineq=_OUTSIDE_STRIP),
        [[0, 1]],
        1,
        ineq=[1 / 2, 1, 0, 1],
    ),
    example(
        "is2009-4.14",
        "The constraints of 4.13 with both variables in the objective",
        spelled_out(lambda x: x[0] + x[1], ineq=_OUTSIDE_STRIP),
        [[0, 1]],
        1,
        ineq=[1 / 2, 2, 0, 1],
    ),
    example(
        "is2009-4.15",
        "A nonconvex side of a pair, and three strict local minimizers",
        spelled_out(
            lambda x: -x[0] - x[1] / 2,
            (rows(lambda x: [x[0] ** 2 - x[0]]), coordinate(1)),
            rows(lambda x: [x[0] + x[1] - 2]),
        ),
        [[2, 0], [1, 1], [0, 2]],
        -2,
        center=[0, 2],
        ineq=[1, 0, 5 / 2, 1],
    ),
    example(
        "is2009-4.22",
        "Two pairs without MPCC-LICQ, and a ray of critical multipliers",
        VANISHING_GRADIENT,
        [[0, 0, 1]],
        ineq=[1, 1 / 2, 0, 0, 1 / 2],
        critical=CriticalSet(
            (Piece(lambda t: (1, np.sinh(t), 0, 0, 1 + np.sinh(t)), ((0, FAR),)),),
            rows=(0, 1, 2, 4),
        ),
    ),
    example(
        "is2009-4.23",
        "A minimizer that is only M-stationary, so the program has no multiplier",
        spelled_out(
            lambda x: x[1] - x[0],
            (rows(lambda x: [-x[1]]), rows(lambda x: [-x[0] - x[1]])),
            coordinate(0),
        ),
        [[0, 0]],
    ),
    example(
        "is2009-4.24",
        "scholtes4 in another order: only M-stationary, so the program has no multiplier",
        spelled_out(
            lambda x: -x[0] + x[1] + x[2],
            (coordinate(1), coordinate(2)),
            lambda x: x[0] - 4 * x[1:],
        ),
        [[0, 0, 0]],
    ),
)
