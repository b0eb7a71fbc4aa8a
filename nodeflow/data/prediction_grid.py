"""The times at which predictions are written."""

import math
from collections.abc import Sequence

import numpy as np

from nodeflow.data.table import TimeFormat

MAX_ROWS = 5_000_000


class PredictionGrid:
    """Times `step` apart from each series' start until `horizon` after its end, in the table's units.

    Without a step they are the series' own times, continued at its median spacing.
    """

    def __init__(self, time_format: TimeFormat, step: str | float | None, horizon: str | float) -> None:
        self.step = None if step is None else time_format.duration(step)
        self.horizon = time_format.duration(horizon)
        if self.horizon < 0 or (self.step is not None and self.step <= 0):
            raise ValueError(
                f"predict_step must be positive and predict_horizon not negative; got {step} and {horizon}."
            )

    def times(self, series: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The grid for each of `series`, which are their own increasing times."""
        plans = [self._plan(own) for own in series]
        rows = sum(len(kept) + count for kept, _, count in plans)
        if rows > MAX_ROWS:
            raise ValueError(
                f"That is {rows:,} rows of predictions, and the limit is {MAX_ROWS:,}. "
                "Raise predict_step or lower predict_horizon."
            )
        return [np.append(kept, kept[-1] + step * np.arange(1, count + 1)) for kept, step, count in plans]

    def _plan(self, own: np.ndarray) -> tuple[np.ndarray, float, int]:
        """The series' own times that the grid keeps, and the spacing and number of the times after them."""
        if self.step is not None:
            kept, step = own[:1], self.step
        else:
            kept, step = own, min(_usual_spacing(own), self.horizon) or 1.0
        return kept, step, math.floor((own[-1] + self.horizon - kept[-1]) / step + 1e-6)


def _usual_spacing(times: np.ndarray) -> float:
    if len(times) < 2:
        return math.inf
    # Taking a spacing that occurs, and not the mean of two, keeps daily data on whole days.
    spacing = float(np.quantile(np.diff(times), 0.5, method="lower"))
    # A difference of large times carries their rounding error, which would add up along the grid.
    noise = math.ulp(np.abs(times).max())
    shortened = (float(f"{spacing:.{digits}g}") for digits in range(1, 18))
    return next(short for short in shortened if abs(short - spacing) <= noise)
