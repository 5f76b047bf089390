"""The examples of Izmailov and Solodov (2009) that have inequalities but no pairs."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._problem import Problem
from degenjax.problems._critical import CriticalSet, Piece, finite_set
from degenjax.problems._example import coordinate, example, rows


def _disc(x: Array, a: float, b: float) -> Array:
    """The disc around (a, b) whose edge passes through the origin, free of cancellation there."""
    return x @ x - 2 * (a * x[0] + b * x[1])


def _rosen_suzuki_objective(x: Array) -> Array:
    return x @ x + x[2] ** 2 - 5 * x[0] - 5 * x[1] - 21 * x[2] + 7 * x[3]


def _rosen_suzuki_rows(x: Array) -> list[Array]:
    a, b, c, d = x
    return [
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        2 * a**2 + b**2 + c**2 + 2 * a - b - d - 5,
        -(b**3) - 2 * a**2 - d**2 - a + 3 * b + c - 4 * d - 7,
    ]


def _least_maximum(forms: list[list[list[float]]]) -> Problem:
    """Minimizes the largest of some quadratic forms in two variables."""
    matrices = np.array(forms, float)
    return Problem(lambda x: x[2], ineq=lambda x: jnp.matmul(matrices, x[:2]) @ x[:2] - x[2])


def _cylinder(angle: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, ...]:
    """On the simplex, the paper's equation for 4.16 is (μ₁ − μ₃)² + (μ₂ − μ₄)² = 1/9."""
    a, b = np.cos(angle) / 3, np.sin(angle) / 3
    odd = abs(a) + height * (1 - abs(a) - abs(b))
    return (odd + a) / 2, (1 - odd + b) / 2, (odd - a) / 2, (1 - odd - b) / 2


def _incircle(angle: np.ndarray) -> list[np.ndarray]:
    """On the simplex, the paper's equation for 4.17 is ‖μ‖² = 1/2."""
    return [(1 + np.cos(angle + 2 * np.pi * i / 3)) / 3 for i in range(3)]


_QUARTERS = tuple(
    Piece(_cylinder, ((i * np.pi / 2, (i + 1) * np.pi / 2), (0, 1))) for i in range(4)
)
_ROOT3 = np.sqrt(3)

EXAMPLES = (
    example(
        "is2009-3.1",
        "Two tangent discs: MFCQ without LICQ, and no critical multiplier",
        Problem(lambda x: x[0], ineq=rows(lambda x: [_disc(x, 2, 0), _disc(x, 4, 0)])),
        [[0, 0]],
        ineq=[1 / 8, 1 / 16],
    ),
    example(
        "is2009-3.2",
        "One feasible point without MFCQ: min −x² with x² <= 0",
        Problem(lambda x: -x @ x, ineq=lambda x: x**2),
        [[0]],
        ineq=[2],
        critical=finite_set([1], rows=(0,)),
    ),
    example(
        "is2009-3.3",
        "Two tangent parabolas: a critical multiplier although MFCQ holds",
        Problem(lambda x: -x[0], ineq=rows(lambda x: [x[0] - x[1] ** 2, x[0] + x[1] ** 2])),
        [[0, 0]],
        ineq=[1 / 4, 3 / 4],
        critical=finite_set([1 / 2, 1 / 2], rows=(0, 1)),
    ),
    example(
        "is2009-3.4",
        "A disc and its tangent: a critical multiplier without strict complementarity",
        Problem(lambda x: x[0], ineq=rows(lambda x: [-x[0], _disc(x, 2, 0)])),
        [[0, 0]],
        ineq=[1 / 2, 1 / 8],
        critical=finite_set([1, 0], rows=(0, 1)),
    ),
    example(
        "is2009-4.1",
        "Projection onto a disc with its tangent as a second constraint",
        Problem(
            lambda x: ((x[0] + 1) ** 2 + x[1] ** 2) / 2,
            ineq=rows(lambda x: [-x[0], _disc(x, 1, 0)]),
        ),
        [[0, 0]],
        1 / 2,
        ineq=[1 / 2, 1 / 4],
    ),
    example(
        "is2009-4.2",
        "Three circles through the solution, one of them weakly active",
        Problem(
            lambda x: x[0], ineq=rows(lambda x: [_disc(x, 2, 0), _disc(x, 4, 0), _disc(x, 0, 2)])
        ),
        [[0, 0]],
        ineq=[1 / 8, 1 / 16, 0],
    ),
    example(
        "is2009-4.3",
        "The Rosen-Suzuki problem with a fourth, dependent constraint",
        Problem(_rosen_suzuki_objective, ineq=rows(_rosen_suzuki_rows)),
        [[0, 1, 2, -1]],
        -44,
        ineq=[1 / 2, 0, 5 / 2, 1 / 2],
    ),
    example(
        "is2009-4.5",
        "No MFCQ, yet strong SOSC with every multiplier: min x² with x² <= 0",
        Problem(lambda x: x @ x, ineq=lambda x: x**2),
        [[0]],
        ineq=[1],
    ),
    example(
        "is2009-4.6",
        "One function stated as an equality and as an inequality",
        Problem(lambda x: x[0] ** 2, eq=coordinate(1), ineq=coordinate(1)),
        [[0, 0]],
        eq=[-1],
        ineq=[1],
    ),
    example(
        "is2009-4.16",
        "The largest of four rotated saddles: a strict minimizer where SOSC always fails",
        _least_maximum(
            [
                [[1, 0], [0, -2]],
                [[-0.5, 1.5], [1.5, -0.5]],
                [[-2, 0], [0, 1]],
                [[-0.5, -1.5], [-1.5, -0.5]],
            ]
        ),
        [[0, 0, 0]],
        ineq=[1 / 4] * 4,
        critical=CriticalSet(_QUARTERS, rows=(0, 1, 2, 3)),
    ),
    example(
        "is2009-4.17",
        "The largest of three saddles, which vanishes on three lines",
        _least_maximum(
            [[[0, _ROOT3], [_ROOT3, -2]], [[0, -_ROOT3], [-_ROOT3, -2]], [[-3, 0], [0, 1]]]
        ),
        [[0, 0, 0]],
        isolated=False,
        ineq=[1 / 3] * 3,
        critical=CriticalSet((Piece(_incircle, ((0, 2 * np.pi),)),), rows=(0, 1, 2)),
    ),
    example(
        "is2009-4.19",
        "The zero multiplier is critical: min x³ with x² <= 0",
        Problem(lambda x: x[0] ** 3, ineq=lambda x: x**2),
        [[0]],
        ineq=[1],
        critical=finite_set([0], rows=(0,)),
    ),
)
