"""AMPL's file formats: `.nl` models in, `.sol` results out.

The reference is D. M. Gay, "Writing .nl Files" (2005). A file passes through the modules in
this order: `_files` (bytes), `_records` (fields), `_parser` and `_expressions` (segments),
`_graph` (simplified expressions), `_program` (vectorized JAX) and `_model` (a `Problem`).
"""

from degenjax._ampl._model import NlModel, read_nl

__all__ = ["NlModel", "read_nl"]
