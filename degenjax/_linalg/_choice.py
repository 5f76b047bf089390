"""Chooses between the dense and the sparse linear algebra."""

import importlib.util
from typing import Any

from degenjax._linalg._dense import DenseAlgebra
from degenjax._linalg._interface import Algebra, Evaluate

# Sizes are counted in entries of J and H as full matrices, n·(n + m).
_ALWAYS_DENSE = 100_000
_LARGEST_DENSE = 25_000_000
# A sparse factorization pays only below this share of nonzeros.
_DENSEST_SPARSE = 0.1


def choose_algebra(
    evaluate: Evaluate, n: int, m: int, n_pairs: int, dtype: Any, sparse: bool | None
) -> Algebra:
    """The algebra for `n` variables and `m` rows: as `sparse` says, else by size and density.

    `evaluate` is traced and never run, so it may close over tracers.

    Raises:
        ImportError: If the sparse algebra is asked for or needed, and its extra is missing.
        ValueError: If the problem is neither sparse nor small enough for the dense algebra.
    """
    size = n * (n + m)
    if sparse is False or (sparse is None and size <= _ALWAYS_DENSE):
        return DenseAlgebra()
    problem = f"A problem with {n} variables and {m} constraints"
    if not all(map(importlib.util.find_spec, ("asdex", "feral"))):
        if sparse is None and size <= _LARGEST_DENSE:
            return DenseAlgebra()
        raise ImportError(
            f"{'`sparse=True`' if sparse else problem} needs the extra `sparse`. "
            "Install it with: pip install 'degenjax[sparse]'"
        )
    from degenjax._linalg._sparse import SparseAlgebra
    from degenjax._linalg._sparse_derivatives import patterns

    found = patterns(evaluate, n, m, dtype)
    if found and (sparse or sum(pattern.size for pattern in found) <= _DENSEST_SPARSE * size):
        return SparseAlgebra(*found, n_pairs)
    if size <= _LARGEST_DENSE:
        return DenseAlgebra()
    raise ValueError(
        f"{problem} is too large for dense linear algebra, and its derivatives are not sparse. "
        "Indices and matrices in `params` count as dense, so close over them as constants. Give "
        "a long sum inside a nonlinear function a variable of its own. Or pass `sparse=False`, "
        f"at {8 * size / 1e9:.1f} GB for each copy of the derivatives."
    )
