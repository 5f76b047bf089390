"""Descent on positive quantities, such as a mass and a coefficient of friction."""

import jax
import jax.numpy as jnp
import optax


def fit_positive(loss, guess, optimizer, iterations):
    """Steps in the logarithms. `loss` gives a value and a tuple, which are stacked by iteration."""
    with_gradient = jax.value_and_grad(lambda logarithms: loss(jnp.exp(logarithms)), has_aux=True)

    def iterate(carry, _):
        logarithms, state = carry
        (value, record), gradient = with_gradient(logarithms)
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(logarithms, updates), state), (value, *record)

    first = jnp.log(guess)
    return jax.lax.scan(iterate, (first, optimizer.init(first)), length=iterations)[1]
