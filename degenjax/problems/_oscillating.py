"""The function t⁶ sin(1/t) and its integral, whose minimizers accumulate at zero."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import sici


def _away_from_zero(t: Array) -> tuple[Array, Array]:
    """Below rounding level the functions and two derivatives vanish, but 1/t may overflow."""
    tiny = jnp.abs(t) < jnp.finfo(jnp.result_type(t, float)).eps
    return tiny, jnp.where(tiny, 1.0, t)


def wiggle(t: Array) -> Array:
    """t⁶ sin(1/t), continued by zero."""
    tiny, t = _away_from_zero(t)
    return jnp.where(tiny, 0.0, t**6 * jnp.sin(1 / t))


@jax.custom_jvp
def wiggle_integral(s: Array) -> Array:
    """The integral of `wiggle` from 0 to s.

    With u = 1/t it is the integral of sin(u)/u⁸ beyond 1/|s|, which seven integrations by parts
    reduce to the sine and cosine integrals.
    """
    tiny, s = _away_from_zero(jnp.abs(s))
    si, ci = sici(1 / s)
    sine, cosine = jnp.pi / 2 - si, -ci
    for power in range(1, 8):
        sine, cosine = (
            (s**power * jnp.sin(1 / s) + cosine) / power,
            (s**power * jnp.cos(1 / s) - sine) / power,
        )
    return jnp.where(tiny, 0.0, sine)


wiggle_integral.defjvps(lambda tangent, _, s: wiggle(s) * tangent)
