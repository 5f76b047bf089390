"""Notices when an array that a function closes over is edited in place.

A trace refers to the memory of such an array, whereas its patterns are found only once.
"""

from typing import Any

import numpy as np


class Snapshots:
    """Arrays, each with the contents that it had when it was traced."""

    def __init__(self) -> None:
        self._taken: list[tuple[np.ndarray, bytes]] = []

    def take(self, value: Any, dtype: Any = None) -> bytes:
        """The present contents. Even a JAX array may share its memory with a NumPy array."""
        array = np.asarray(value, dtype)
        contents = array.tobytes()
        if not np.isscalar(value):
            self._taken.append((array, contents))
        return contents

    def copy(self, value: Any, dtype: Any) -> np.ndarray:
        """As `take`, but gives an array that nothing can edit."""
        return np.frombuffer(self.take(value, dtype), dtype).reshape(np.shape(value))

    @property
    def are_current(self) -> bool:
        return all(array.tobytes() == contents for array, contents in self._taken)
