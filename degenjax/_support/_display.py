"""How reports show the entries of a pytree."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np


def entry_names(kind: str, tree: Any) -> list[str]:
    """Each entry as it would be indexed in Python, such as `eq['flow'][3]`."""
    return [
        kind + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(np.shape(leaf))
    ]


def cone_names(tree: Any) -> list[str]:
    """One for each vector along a last axis."""
    heads = jax.tree.map(lambda leaf: np.empty(np.shape(leaf)[:-1] if np.size(leaf) else 0), tree)
    return entry_names("cones", heads)


def checked_names(names: Any, sizes: dict[str, int]) -> Mapping[str, Sequence[str]]:
    """The lists of a user's `names`, whose kinds have these `sizes`."""
    if names is None:
        return {}
    if not isinstance(names, Mapping) or not set(names) <= set(sizes):
        raise TypeError(f"`names` must be a dict with keys among {list(sizes)}.")
    given = {kind: value for kind, value in names.items() if value is not None}
    for kind, value in given.items():
        if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != sizes[kind]:
            raise ValueError(f"`names[{kind!r}]` must be a list of {sizes[kind]} names.")
    return given


def without_noise(values: Any, sizes: np.ndarray, digits: int) -> np.ndarray:
    """Rounds to so many decimals, and to more where the typical size is below one."""
    unit = 10 ** np.minimum(0, np.round(np.log10(sizes)))
    return np.round(np.asarray(values, float) / unit, digits) * unit + 0.0


def fits_fixed_notation(sizes: Any) -> bool:
    """Fixed notation hides rounding noise, but it would hide variables of a small size too."""
    return bool(np.asarray(sizes).min() > 1e-3)
