"""The cone in which the slacks and the duals of a stack lie, which is all that a method sees of it.

An `Orthant` serves inequalities. `WithCones` replaces its answers on the rows of second-order
cones, so a problem that has none compiles nothing for them.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from degenjax._algebra import ConeProduct, Frame, column, join, split


class Orthant:
    """Vectors are stacks. What they hold for equations is of no use, unless a method says so."""

    def __init__(self, is_inequality: Array) -> None:
        self.is_inequality = is_inequality

    @property
    def counted(self) -> Array:
        """Marks one entry for each product of a slack and its dual."""
        return self.is_inequality

    def centre(self, mu: Array, like: Array) -> Array:
        """The products on the central path."""
        return jnp.broadcast_to(mu, like.shape)

    def unless_conic(self, stack: Array, otherwise: Any) -> Array:
        return stack

    def levelled(self, magnitudes: Array) -> Array:
        """All rows of a cone must be measured alike."""
        return magnitudes

    def excess(self, values: Array) -> Array:
        """The violation of every constraint, which is negative where there is room."""
        return jnp.where(self.is_inequality, values, jnp.abs(values))

    def inverse(self, v: Array) -> Array:
        return jnp.where(self.is_inequality, 1 / v, 0)

    def ratios(self, new: Array, old: Array, inverse: Array) -> Array:
        """The factors whose logarithms add up to the fall of the barrier, given `inverse(old)`."""
        return jnp.where(self.is_inequality, new * inverse, 1)

    def shrinkage(self, v: Array, change: Array) -> Array:
        """One over the length of the step at which `v` leaves."""
        return jnp.where(self.is_inequality, -change / v, 0)

    def grown(self, slack: Array, room: Array) -> Array:
        """The larger of the two, to within rounding."""
        return jnp.where(slack - room <= 8 * jnp.finfo(slack.dtype).eps * slack, room, slack)

    def inside(self, v: Array, margin: Array) -> Array:
        return jnp.maximum(v, margin)

    def near_path(self, dual: Array, slack: Array, mu: Array) -> Array:
        """A first dual, which is at least about μ / slack."""
        return jnp.maximum(dual, mu / slack)

    def scaling(self, slack: Array, dual: Array) -> "Scaling":
        return Scaling(self, slack, dual)

    def frame(self, v: Array) -> Frame | None:
        """That in which a matrix that commutes with `v` is diagonal."""
        return None

    def into(self, frame: Any, stack: Array) -> Array:
        return stack

    def out_of(self, frame: Any, stack: Array) -> Array:
        return stack

    def tangents(self, pressure: Array, active: Array) -> tuple[Array, Array | None]:
        """Completes the `active` set in the frame of `pressure`, which is dual − slack.

        It also gives the compliance along the tangents of a side, which stands for its curvature.
        """
        return active, None


class Scaling:
    """The linearization `ds + compliance · dw = target − s` of `s w = products`."""

    frame: Frame | None = None

    def __init__(self, cone: Orthant, slack: Array, dual: Array) -> None:
        self.cone, self.slack, self.dual = cone, slack, dual

    @property
    def compliance(self) -> Array:
        """In the `frame`."""
        return jnp.where(self.cone.is_inequality, self.slack / self.dual, 0)

    def target(self, products: Array) -> Array:
        return jnp.where(self.cone.is_inequality, products / self.dual, 0)

    def slack_step(self, products: Array, d_dual: Array) -> Array:
        step = (products - self.slack * (self.dual + d_dual)) / self.dual
        return jnp.where(self.cone.is_inequality, step, 0)

    def correction(self, share: Array, d_slack: Array, d_dual: Array, most: Array) -> Array:
        """A `share` of the second-order term, which gives back at `most` that part of a product."""
        return jnp.minimum(-share * d_slack * d_dual, most * self.slack * self.dual)


class WithCones(Orthant):
    """The stack has second-order `cones` from the row `start` on. Their barrier is −½ log det."""

    def __init__(self, is_inequality: Array, cones: ConeProduct, start: int) -> None:
        super().__init__(is_inequality)
        self.cones, self.start = cones, start

    def own(self, stack: Array) -> Array:
        return split(stack, [self.start, self.start + self.cones.size])[1]

    def patched(self, stack: Array, own: Any) -> Array:
        before, old, after = split(stack, [self.start, self.start + self.cones.size])
        return join([before, jnp.broadcast_to(own, old.shape).astype(old.dtype), after])

    @property
    def counted(self) -> Array:
        return self.patched(self.is_inequality, self.cones.is_head(self.is_inequality))

    def centre(self, mu: Array, like: Array) -> Array:
        return self.patched(super().centre(mu, like), self.cones.identity(mu, self.own(like)))

    def unless_conic(self, stack: Array, otherwise: Any) -> Array:
        return self.patched(stack, self.own(otherwise) if jnp.ndim(otherwise) else otherwise)

    def levelled(self, magnitudes: Array) -> Array:
        return self.patched(magnitudes, self.cones.largest(self.own(magnitudes)))

    def excess(self, values: Array) -> Array:
        return self.patched(super().excess(values), -self.cones.least(-self.own(values)))

    def inverse(self, v: Array) -> Array:
        return self.patched(super().inverse(self.patched(v, 1)), self.cones.inverse(self.own(v)))

    def ratios(self, new: Array, old: Array, inverse: Array) -> Array:
        after, before = (self.cones.determinant(self.own(v)) for v in (new, old))
        own = jnp.where(self.cones.is_head(after), jnp.sqrt(after / before), 1)
        return self.patched(super().ratios(new, old, inverse), own)

    def shrinkage(self, v: Array, change: Array) -> Array:
        cones, own = self.cones, self.own(v)
        size = jnp.sqrt(cones.determinant(own))
        relative = cones.boost(cones.mirrored(own) / size, self.own(change)) / size
        return self.patched(super().shrinkage(v, change), -cones.least(relative))

    def grown(self, slack: Array, room: Array) -> Array:
        own = self.own(slack)
        return self.patched(
            super().grown(slack, room), own + self.cones.projection(self.own(room) - own)
        )

    def inside(self, v: Array, margin: Array) -> Array:
        cones, own = self.cones, self.own(v)
        # The margin must outlast the rounding of the larger eigenvalue.
        least = jnp.finfo(v.dtype).eps ** 0.5 * cones.norm(own)
        lift = jnp.maximum(jnp.maximum(self.own(margin), least) - cones.least(own), 0)
        return self.patched(super().inside(v, margin), own + cones.identity(lift, own))

    def near_path(self, dual: Array, slack: Array, mu: Array) -> Array:
        cones = self.cones
        given, central = cones.projection(self.own(dual)), mu * cones.inverse(self.own(slack))
        share = jnp.clip(1 - cones.head(given) / cones.head(central), 0.1, 1)
        return self.patched(super().near_path(dual, slack, mu), given + share * central)

    def scaling(self, slack: Array, dual: Array) -> "Scaling":
        return _NesterovTodd(self, slack, dual)

    def frame(self, v: Array) -> Frame:
        return self.cones.frame(self.own(v))

    def into(self, frame: Any, stack: Array) -> Array:
        return self.patched(stack, self.cones.into(frame, self.own(stack)))

    def out_of(self, frame: Any, stack: Array) -> Array:
        return self.patched(stack, self.cones.out_of(frame, self.own(stack)))

    def tangents(self, pressure: Array, active: Array) -> tuple[Array, Array]:
        """From the derivative of the projection onto the cone, as in a semismooth Newton step."""
        cones, own = self.cones, self.own(pressure)
        larger, smaller = cones.head(own), cones.second(own)
        is_tangent = column(cones.places > 1, own) & (larger > 0)
        compliance = jnp.where(is_tangent, jnp.maximum(-smaller, 0) / larger, 0)
        holds = jnp.where(column(cones.places > 1, own), is_tangent, own > 0)
        return self.patched(active, holds), self.patched(jnp.zeros_like(pressure), compliance)


class _NesterovTodd(Scaling):
    """With the W for which W w = W⁻¹s = λ, it solves `λ∘(W⁻¹ds + W dw) = products − λ∘λ`.

    The compliance is W² (Nesterov and Todd, 1997), which is diagonal in the frame of W.
    """

    cone: WithCones

    def __init__(self, cone: WithCones, slack: Array, dual: Array) -> None:
        super().__init__(cone, slack, dual)
        self.cones = cones = cone.cones
        s, w = cone.own(slack), cone.own(dual)
        of_s, of_w = jnp.sqrt(cones.determinant(s)), jnp.sqrt(cones.determinant(w))
        width = jnp.sqrt(2 + 2 * cones.total(s * w) / (of_s * of_w))
        self.point, self.size = (s / of_s + cones.mirrored(w) / of_w) / width, jnp.sqrt(of_s / of_w)
        self.frame, self.scaled = cones.frame(self.point), self._times(w)

    def _times(self, v: Array) -> Array:
        return self.size * self.cones.boost(self.point, v)

    @property
    def compliance(self) -> Array:
        cones = self.cones
        stretch = cones.head(self.point) + cones.norm(self.point)
        first, second = (column(cones.places == place, stretch) for place in (0, 1))
        factors = jnp.where(first, stretch, jnp.where(second, 1 / stretch, 1))
        return self.cone.patched(super().compliance, (self.size * factors) ** 2)

    def _aim(self, products: Array) -> Array:
        return self.cones.quotient(self.cone.own(products), self.scaled)

    def target(self, products: Array) -> Array:
        return self.cone.patched(super().target(products), self._times(self._aim(products)))

    def slack_step(self, products: Array, d_dual: Array) -> Array:
        own = self._times(self._aim(products) - self.scaled - self._times(self.cone.own(d_dual)))
        return self.cone.patched(super().slack_step(products, d_dual), own)

    def correction(self, share: Array, d_slack: Array, d_dual: Array, most: Array) -> Array:
        cones, own = self.cones, self.cone.own
        scaled_slack = cones.boost(cones.mirrored(self.point), own(d_slack)) / self.size
        term = -share * cones.product(scaled_slack, self._times(own(d_dual)))
        largest, limit = -cones.least(-term), most * cones.least(self.scaled) ** 2
        term *= jnp.where(largest > limit, limit / largest, 1)
        return self.cone.patched(super().correction(share, d_slack, d_dual, most), term)
