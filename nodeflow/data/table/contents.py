"""What a table holds once it is read."""

from dataclasses import dataclass, field

import numpy as np

from nodeflow.data.table.times import TimeFormat


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of one id: strictly increasing `times` [T], and `values` [T, F] with NaN for empty cells.

    `conditions` has each covariate, input and impulse by name, as [T] with NaN for empty cells.
    """

    id: str
    times: np.ndarray
    values: np.ndarray
    conditions: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def measured_rows(self) -> np.ndarray:
        """The positions of the rows that hold a value."""
        return np.flatnonzero(np.isfinite(self.values).any(1))


@dataclass(frozen=True, eq=False)
class Table:
    """A table's series in the natural order of their ids, with what it takes to write results like it."""

    series: list[Series]
    id_column: str | None
    time_column: str
    value_columns: list[str]
    time_format: TimeFormat
