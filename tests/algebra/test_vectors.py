import jax
import numpy as np
import pytest

from degenjax._algebra import reductions


@pytest.mark.parametrize("length", [1, 2, 5])
def test_the_largest_entry_is_at_least_zero_at_any_length(length):
    values = -1.0 - np.arange(length)
    largest, total = jax.jit(lambda v: reductions([v], [v]))(values)
    assert (largest, total) == (0, values.sum())
