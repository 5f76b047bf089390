"""All constraints in one scaled vector, so that a method knows only equations and inequalities."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from degenjax._algebra import Frame, column, join, reductions, split
from degenjax._kkt._bounds import BoundRows
from degenjax._kkt._cone import Orthant, WithCones
from degenjax._model._form import Iterate, StandardForm, Units
from degenjax._model._linearization import Linearization


class Constraints:
    """The stack `q = [rows; G·H − τ; lower − x; x − upper]` in `units`, which is zero or negative.

    The limit τ on the products is the relaxation of Scholtes (2001). What is left out of the stack
    is the constant −1.

    Attributes:
        pinned: Marks the sides of the pairs, as `[G; H]`, that are equations. Such a pair needs
            no product, and if every pair has one, the problem is a *branch*. An either-or
            constraint reads these marks as its first and its second branch.
        is_loose: Marks the sides that are no constraints of their own, or is None.
    """

    is_loose: Array | None = None

    def __init__(self, form: StandardForm, units: Units, pinned: Array) -> None:
        self.form, self.units, self.pinned, self.bounds = form, units, pinned, BoundRows(form)
        self._ends = [form.m, form.m + form.n_pairs]
        index = column(np.arange(self._ends[1] + self.bounds.size), units.x)
        self.is_bound = index >= self._ends[1]
        self.is_product = (index >= form.m) & ~self.is_bound
        pins_g, pins_h = split(pinned, [form.n_pairs])
        self.is_relaxed = ~(pins_g | pins_h)
        plain = form.n_eq + form.n_ineq
        self.is_side = (index >= plain) & (index < form.m)
        is_eq = jnp.broadcast_to(index[:plain] < form.n_eq, (plain, *units.x.shape[1:]))
        is_zero = pinned
        if form._choices:
            is_zero, is_free = form._choices.roles(pins_g, pins_h)
            no = jnp.zeros_like(is_eq), jnp.zeros_like(pins_g), jnp.zeros_like(self.bounds.present)
            is_zero, self.is_loose = is_zero | is_free, join([no[0], is_free, *no[1:]])
        self.is_inequality = ~join(
            [is_eq, is_zero, jnp.zeros_like(pins_g), self.bounds.is_equation]
        )

    @property
    def cone(self) -> Orthant:
        """That of the slacks and the duals."""
        if cones := self.form._cones:
            return WithCones(self.is_inequality, cones, self.form._first_cone_row)
        return Orthant(self.is_inequality)

    def unless_loose(self, stack: Array, otherwise: Any = 0) -> Array:
        return stack if self.is_loose is None else jnp.where(self.is_loose, otherwise, stack)

    def signed(self, products: Array) -> Array:
        """Anything indexed by product, with the sign that G·H has in its row."""
        return self.form._choices.signed(products) if self.form._choices else products

    def parts(self, stack: Array) -> list[Array]:
        """The rows, the products, and the bounds."""
        return split(stack, self._ends)

    def sides(self, rows: Array) -> tuple[Array, Array]:
        """−G and −H in anything indexed by row, as the products see them."""
        *_, minus_g, minus_h = self.form.split(rows)
        return jnp.where(self.is_relaxed, minus_g, 0), jnp.where(self.is_relaxed, minus_h, 0)

    def values(self, x: Array, rows: Array, tau: Array) -> Array:
        """The stack, from the rows of the standard form. A loose side is an equation that holds."""
        return self.unless_loose(self.readings(x, rows, tau))

    def readings(self, x: Array, rows: Array, tau: Array) -> Array:
        """The same, with the true values of loose sides."""
        rows, bounds = rows / self.units.rows, self.bounds
        minus_g, minus_h = self.sides(rows)
        products = jnp.where(self.is_relaxed, self.signed(minus_g * minus_h) - tau, -1)
        beyond = bounds.sign * (bounds.of(x) - bounds.limit) / bounds.of(self.units.x)
        return join([rows, products, bounds.masked(beyond, -1)])

    def on_rows(self, rows: Array, dual: Array) -> Array:
        """The forces on the scaled `rows`, with those of the products moved onto their sides."""
        own, products, _ = self.parts(dual)
        products = self.signed(products)
        (minus_g, minus_h), (eq, ineq, g, h) = self.sides(rows), self.form.split(own)
        return join([eq, ineq, g + products * minus_h, h + products * minus_g])

    def normal_forces(self, rows: Array, forces: Array) -> Array:
        """The duals of the products that come closest to these `forces` on their sides."""
        (minus_g, minus_h), (on_g, on_h) = self.sides(rows), self.sides(forces)
        squares = jnp.maximum(minus_g**2 + minus_h**2, jnp.finfo(rows.dtype).tiny)
        return self.signed(on_g * minus_h + on_h * minus_g) / squares

    def iterate(self, x: Array, rows: Array, dual: Array) -> Iterate:
        """A point and its duals, in the user's terms."""
        units = self.units
        y = self.on_rows(rows / units.rows, dual) * units.objective / units.rows
        forces = self.bounds.sides(self.bounds.masked(self.parts(dual)[2]))
        lower, upper = (z * units.objective / units.x for z in forces)
        pulls = (self.form.lower == self.form.upper) & (lower < 0)
        return Iterate(x, y, jnp.where(pulls, 0, lower), jnp.where(pulls, -lower, upper))

    def duals(self, iterate: Iterate) -> Array:
        """The inverse of `iterate`, with no force on the products."""
        bounds, units = self.bounds, self.units
        lower, upper = (bounds.of(z * units.x) for z in (iterate.z_lower, iterate.z_upper))
        z = jnp.where(bounds.is_upper, upper, jnp.where(bounds.is_equation, lower - upper, lower))
        products = jnp.zeros_like(self.is_relaxed, z.dtype)
        return join([iterate.y * units.rows, products, bounds.masked(z)]) / units.objective


class Model:
    """The problem to second order at one point, in the units of its `Constraints`.

    Attributes:
        slope: The objective's gradient, and `gradient` that of the Lagrangian.
        norms: The largest entry in the gradient of each constraint.
        stiffness: For each variable, the largest entry in its row of the Hessian.
        magnitude: The largest entry of `slope` and the Hessian.
    """

    def __init__(self, stack: Constraints, point: Iterate, local: Linearization) -> None:
        units, (j, h) = stack.units, (local.jacobian.finite(), local.hessian.finite())
        self.stack, self.rows = stack, local.rows / units.rows
        self.objective, weights = local.objective / units.objective, units.x / units.objective
        self.slope = weights * local.gradient
        self.gradient = weights * (local.lagrangian - point.z_lower + point.z_upper)
        self.jacobian, self.hessian = j.scaled(1 / units.rows, units.x), h.scaled(weights, units.x)
        ones = jnp.ones_like(point.x)
        self.stiffness, norms = self.hessian.row_norms(ones), self.jacobian.row_norms(ones)
        (self.magnitude,) = reductions([jnp.maximum(jnp.abs(self.slope), self.stiffness)])
        (minus_g, minus_h), (of_g, of_h) = stack.sides(self.rows), stack.sides(norms)
        products = jnp.maximum(jnp.abs(minus_h) * of_g, jnp.abs(minus_g) * of_h)
        self.norms = stack.cone.levelled(join([norms, products, stack.bounds.of(ones)]))

    def in_frame(self, frame: Frame) -> "Model":
        """The same, with the Jacobian of each cone in the coordinates of that frame."""
        form, turned = self.stack.form, copy.copy(self)
        assert form._cones is not None
        turned.jacobian = form._cones.rows_into(frame, self.jacobian, form._first_cone_row)
        return turned

    def change(self, dx: Array, of_rows: Array) -> Array:
        """That of the stack along `dx`, to first order, from that of the rows."""
        stack, bounds = self.stack, self.stack.bounds
        (minus_g, minus_h), (d_g, d_h) = stack.sides(self.rows), stack.sides(of_rows)
        products = stack.signed(minus_h * d_g + minus_g * d_h)
        return join([of_rows, products, bounds.masked(bounds.sign * bounds.of(dx))])
