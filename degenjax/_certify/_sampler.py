"""Evaluates a problem and its derivatives, in the user's units, as NumPy and sparse arrays."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from degenjax._certify._budget import Budget
from degenjax._model._form import StandardForm

# Derivatives are taken this many columns at a time, which bounds their memory.
_BLOCK = 128


def _values(form: StandardForm, x: Array) -> Array:
    return jnp.hstack(form.evaluate(x))


def _differentiate(
    form: StandardForm, x: Array, weights: Array, directions: Array
) -> tuple[Any, Any]:
    """The values [f; c], and along each direction their slopes and the Hessian of their sum."""

    def first_order(x: Array) -> tuple[Array, Array]:
        values, pull_back = jax.vjp(functools.partial(_values, form), x)
        return values, pull_back(weights)[0]

    return jax.vmap(lambda v: jax.jvp(first_order, (x,), (v,)), out_axes=(None, 0))(directions)


def _gradients(form: StandardForm, x: Array, weights: Array) -> Array:
    return jax.vmap(jax.vjp(functools.partial(_values, form), x)[1])(weights)[0]


def _curvatures(form: StandardForm, x: Array, directions: Array) -> Array:
    values = functools.partial(_values, form)

    def along(v: Array) -> Array:
        return jax.jvp(lambda x: jax.jvp(values, (x,), (v,))[1], (x,), (v,))[1]

    return jax.vmap(along)(directions)


class Sampler:
    """The functions `[f; c]` of a problem at any point. Matrices have a line for each."""

    def __init__(self, form: StandardForm, lower: np.ndarray, upper: np.ndarray) -> None:
        self.form, self.lower, self.upper = form, lower, upper
        self._no_weights = np.zeros(form.m + 1)

    def values(self, x: np.ndarray) -> np.ndarray:
        directions = np.zeros((min(_BLOCK, x.size), x.size))
        return self._run(_differentiate, x, self._no_weights, directions)[0][0]

    def jacobian(self, x: np.ndarray, budget: Budget) -> sparse.csr_array:
        found = self._by_columns(
            lambda block: self._run(_differentiate, x, self._no_weights, block)[1][0], budget
        )
        fixed = self.lower == self.upper
        if np.isfinite(found.data).all() or not fixed.any():
            return found

        # A fixed variable needs no slope. In forward mode, an infinite one spoils all the others.
        def gradients(block: np.ndarray) -> np.ndarray:
            slopes = self._run(_gradients, x, block)
            return np.where(fixed & ~np.isfinite(slopes), 0, slopes)

        return sparse.csr_array(self._by_columns(gradients, budget, self._no_weights.size).T)

    def hessian(self, x: np.ndarray, weights: np.ndarray, budget: Budget) -> sparse.csr_array:
        """Of the weighted sum of the functions."""
        return self._by_columns(
            lambda block: self._run(_differentiate, x, weights, block)[1][1], budget
        )

    def diagonals(self, x: np.ndarray, budget: Budget) -> sparse.csr_array:
        """The second derivative of each function by each variable."""
        return self._by_columns(lambda block: self._run(_curvatures, x, block), budget)

    def curvatures(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The second derivative of each function along `direction`."""
        return self._run(_curvatures, x, direction[None])[0]

    def nearby(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A point that differs by about `steps` in every variable, where the bounds have room."""
        random = np.random.default_rng(0)
        move = steps * random.uniform(0.75, 1.25, x.size) * random.choice([-1, 1], x.size)
        blocked = (x + move < self.lower) | (x + move > self.upper)
        moved = x + np.where(blocked, -move, move)
        return np.where((moved < self.lower) | (moved > self.upper), x, moved)

    def _run(self, function: Any, *arrays: np.ndarray) -> Any:
        form = self.form
        found = form._jit(function)(form, *(array.astype(form.dtype) for array in arrays))
        return jax.tree.map(lambda array: np.asarray(array, float), found)

    def _by_columns(self, evaluate: Any, budget: Budget, count: int = 0) -> sparse.csr_array:
        n, blocks = count or self.form.n, []
        for start in range(0, n, _BLOCK):
            budget.remaining()
            block = evaluate(np.eye(min(_BLOCK, n), n, start))
            blocks.append(sparse.csr_array(block[: n - start]))
        return sparse.csr_array(sparse.vstack(blocks).T)
