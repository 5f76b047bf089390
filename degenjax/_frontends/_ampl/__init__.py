"""AMPL's file formats: `.nl` models in, `.sol` results out.

The formats are those of D. M. Gay, "Writing .nl Files" and "Hooking Your Solver to AMPL". A model
passes through `_files` (bytes), `_records` (fields), `_header`, `_parser` and `_expressions`
(segments), `_graph` (simplified expressions), `_program` (vectorized JAX, or the loop of `_tape`)
and `_model`.
"""

from degenjax._frontends._ampl._files import beside, stub
from degenjax._frontends._ampl._model import NlModel, read_nl
from degenjax._frontends._ampl._sol import write_sol

__all__ = ["NlModel", "beside", "read_nl", "stub", "write_sol"]
