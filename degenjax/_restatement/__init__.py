"""Problems with either-or constraints or cones as plain ones, for tools that run on the host."""

from degenjax._restatement._face import MOST_FACES, Face, undecided
from degenjax._restatement._lifted import Lifted
from degenjax._restatement._source import Source

__all__ = ["MOST_FACES", "Face", "Lifted", "Source", "undecided"]
