"""Whether `shard_map` checks what varies is told from types, and not from a private setting."""

import jax
import numpy as np
import pytest

from degenjax._support._internals import checked_axes


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_only_a_checked_shard_map_has_checked_axes(transform):
    mesh, spec, seen = jax.sharding.Mesh(np.array(jax.devices()[:1]), "i"), jax.P("i"), []
    for checks in (True, False, True):
        options = {"mesh": mesh, "in_specs": spec, "out_specs": spec, "check_vma": checks}
        transform(jax.shard_map(lambda x: seen.append(checked_axes()) or x, **options))(np.ones(2))
    assert [*seen, checked_axes()] == [("i",), (), ("i",), ()]
