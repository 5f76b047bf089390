"""Inside `shard_map`, JAX tracks the mesh axes along which each value varies.

A loop must keep them, and a derivative by a value that does not vary is summed over the devices.
So a solve marks everything as varying along all axes.
"""

from typing import Any, TypeVar

import jax

T = TypeVar("T")


def checked_axes() -> tuple[Any, ...]:
    """The axes that are tracked here; none outside `shard_map`."""
    return jax.sharding.get_abstract_mesh().manual_axes if jax.config.values["check_vma"] else ()


def varying(tree: T) -> T:
    def mark(leaf: Any) -> Any:
        missing = tuple(axis for axis in axes if axis not in jax.typeof(leaf).mat.varying)
        return jax.lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(mark, tree) if (axes := checked_axes()) else tree
