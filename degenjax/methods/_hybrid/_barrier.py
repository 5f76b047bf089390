"""The barrier problem of the global phase, and its primal-dual Newton direction."""

import jax.numpy as jnp
from jax import Array

from degenjax._linalg import Linearization, max_norm
from degenjax._pytree import Record
from degenjax.methods._hybrid._relaxation import Relaxation, Walls


class Point(Record):
    """A point of the barrier problem, or a direction.

    Attributes:
        slack: One per relaxed row, and zero for an equation.
        dual: The multipliers of the relaxed rows.
        z: The multipliers of the `Walls`.
    """

    x: Array
    slack: Array
    dual: Array
    z: Array


class Direction(Record):
    """A Newton direction, and what its factorization revealed.

    Attributes:
        definite: Whether the shifted matrix was positive definite. If not, nothing here is valid.
        probe: A unit vector, one inverse iteration nearer to the direction of least curvature.
        curvature: The curvature along `probe`, without the shift.
    """

    dx: Array
    definite: Array
    probe: Array
    curvature: Array


class Subproblem(Record):
    """The parameters of a `Barrier`.

    Attributes:
        anchor: ŵ, the centre of the duals' proximal term.
        centre: x̂, the centre of the variables' proximal term, whose width is `radius`.
        bend: What steps add to the linearized rows, as a second-order correction.
    """

    mu: Array
    delta: Array
    anchor: Array
    centre: Array
    radius: Array
    bend: Array


class Barrier:
    """With the relaxed rows r, their slacks s and duals w, and the distances d to the bounds:

        minimize  f − μ Σ log s − μ Σ log d + μ ‖x − x̂‖² / 2R² + ŵ·(r + s) + ‖r + s‖² / 2δ.

    Its primal-dual conditions are `∇L = 0`, `r + s = δ (w − ŵ)`, `s w = μ` and `d z = μ`. With
    `ŵ = w` and a tiny δ, Newton's method on them is an interior-point method whose matrix is
    never singular through dependent rows. With `ŵ = 0` it minimizes the squared violation.
    Without the term in x̂, the logarithms would push x away along any unbounded feasible ray.
    """

    def __init__(self, relaxation: Relaxation, walls: Walls, subproblem: Subproblem) -> None:
        self.relaxation, self.walls = relaxation, walls
        self.unit, self.is_inequality = relaxation.scaling.unit, relaxation.is_inequality
        self.mu, self.delta, self.anchor = subproblem.mu, subproblem.delta, subproblem.anchor
        self.centre, self.bend = subproblem.centre, subproblem.bend
        self.pull = self.mu / subproblem.radius**2

    def _gradient(self, local: Linearization, x: Array) -> Array:
        return local.gradient / self.unit + self.pull * (x - self.centre)

    def value(self, objective: Array, x: Array, slack: Array) -> Array:
        """The objective and the logarithmic terms."""
        margins = jnp.concatenate(
            [jnp.where(self.is_inequality, slack, 1), self.walls.distances(x)]
        )
        offset = x - self.centre
        return (
            objective / self.unit
            + self.pull / 2 * (offset @ offset)
            - self.mu * jnp.sum(jnp.log(margins))
        )

    def slope(self, local: Linearization, point: Point, step: Point) -> Array:
        """The derivative of `value` along `step`."""
        slack = step.slack / jnp.where(self.is_inequality, point.slack, 1)
        walls = self.walls.change(step.x) / self.walls.distances(point.x)
        return self._gradient(local, point.x) @ step.x - self.mu * (jnp.sum(slack) + jnp.sum(walls))

    def penalty(self, gap: Array) -> Array:
        """The terms in `gap = r + s`."""
        return gap @ (self.anchor + gap / (2 * self.delta))

    def error(self, local: Linearization, point: Point) -> Array:
        """The largest error in the primal-dual conditions."""
        y = self.relaxation.multipliers(local.rows, point.dual)
        lower, upper = self.walls.sides(point.z)
        gradient = self._gradient(local, point.x) + y @ local.jacobian / self.unit - lower + upper
        gap = self.relaxation.values(local.rows, self.mu) + point.slack
        centrality = max_norm(
            jnp.where(self.walls.free, gradient, 0),
            jnp.where(self.is_inequality, point.slack * point.dual - self.mu, 0),
            jnp.where(self.walls.present, self.walls.distances(point.x) * point.z - self.mu, 0),
        )
        # As in IPOPT, large multipliers excuse errors in proportion.
        duals = jnp.concatenate([point.dual, point.z])
        excuse = jnp.maximum(1, jnp.sum(jnp.abs(duals)) / (100 * max(duals.size, 1)))
        return jnp.maximum(
            centrality / excuse, max_norm(gap - self.delta * (point.dual - self.anchor))
        )

    def _rows(self, local: Linearization, point: Point) -> tuple[Array, Array]:
        """(a, b) of the row equations `dw = a (dr + b)`, in which the slacks are eliminated."""
        dual = jnp.where(self.is_inequality, point.dual, 1)
        centred = jnp.where(self.is_inequality, self.mu / dual, 0)
        rows = self.relaxation.values(local.rows, self.mu)
        offsets = rows + self.bend + centred - self.delta * (point.dual - self.anchor)
        return 1 / (self.delta + point.slack / dual), offsets

    def direction(
        self, local: Linearization, point: Point, shift: Array, probe: Array, convexify: Array
    ) -> Direction:
        """Solves the Newton system, condensed to the variables, with a shifted Hessian."""
        relaxation, walls = self.relaxation, self.walls
        weights, offsets = self._rows(local, point)
        distances = walls.distances(point.x)
        diagonal = self.unit * (shift + self.pull + sum(walls.sides(point.z / distances)))
        row_weights = relaxation.weights(local.rows, point.dual, weights, convexify)
        factor = relaxation.form.algebra.condensed(local, diagonal, *row_weights, walls.free)

        y = relaxation.multipliers(local.rows, point.dual + weights * offsets)
        lower, upper = walls.sides(self.mu / distances)
        dx = factor.solve(
            self.unit * (lower - upper - self._gradient(local, point.x)) - y @ local.jacobian
        )

        image = factor.solve(self.unit * probe)
        square = image @ image
        return Direction(
            dx, factor.definite, image / jnp.sqrt(square), image @ probe / square - shift
        )

    def complete(self, local: Linearization, point: Point, dx: Array) -> Point:
        """The whole primal-dual step that goes with `dx`."""
        weights, offsets = self._rows(local, point)
        dual = weights * (self.relaxation.change(local.rows, local.jacobian @ dx) + offsets)
        slack = (self.mu - point.slack * (point.dual + dual)) / jnp.where(
            self.is_inequality, point.dual, 1
        )
        z = (self.mu - point.z * self.walls.change(dx)) / self.walls.distances(point.x) - point.z
        slack, z = jnp.where(self.is_inequality, slack, 0), jnp.where(self.walls.present, z, 0)
        return Point(dx, slack, dual, z)
