"""`diagnose`: why a solve failed, or why its solution has no derivative.

It runs on the host. `_site` gives sparse linearizations, `_degree` says for which rows they are
exact, and each other module answers one question with them.
"""

from degenjax._diagnose._diagnose import diagnose
from degenjax._diagnose._report import Diagnosis

__all__ = ["Diagnosis", "diagnose"]
