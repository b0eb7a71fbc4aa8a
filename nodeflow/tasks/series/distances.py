"""How far each cell is from the nearest observation of its column."""

from typing import NamedTuple

import numpy as np


class Distances(NamedTuple):
    """For each cell, the `time` to the nearest observation, and whether it lies `outside` all of them."""

    time: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, observed: np.ndarray) -> "Distances":
        """From `times` [..., rows] and a mask [..., rows, features]. With no observation, it is infinite."""
        times = times[..., None]
        since = times - np.maximum.accumulate(np.where(observed, times, -np.inf), -2)
        until = np.flip(np.minimum.accumulate(np.flip(np.where(observed, times, np.inf), -2), -2), -2) - times
        return cls(np.minimum(since, until), np.isinf(since + until))
