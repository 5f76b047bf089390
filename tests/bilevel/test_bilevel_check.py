"""The check of a lower point measures its rows as the final test does."""

import jax
import numpy as np
import pytest

import degenjax as dj
from degenjax.bilevel._check import standing
from degenjax.methods import StandardForm

LOWER = dj.Problem(lambda x, size: x @ x, eq=lambda x, size: size * (x**2 - 2))


@pytest.mark.parametrize("size", [1e-10, 1.0, 1e12])
def test_feasibility_does_not_depend_on_the_size_of_a_row(size):
    root = np.sqrt([2.0])
    form, check = StandardForm.of(LOWER, root, size), jax.jit(standing)
    assert check(form, root, 0.0)[2] and not check(form, root + 0.01, 0.0)[2]
