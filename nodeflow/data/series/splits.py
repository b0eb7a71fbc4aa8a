"""Splits of a table into training, validation and test, as plain data for checkpoints."""

import hashlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from nodeflow.data.series.masking.base import take_rows
from nodeflow.data.table import Series

FEWEST_ROWS = 40  # A shorter series is not split by time.


@dataclass(frozen=True)
class SplitBySeries:
    """A split into whole series. Any series not in `used` is for the test, even one that is added later."""

    used: dict[str, list[str]]

    @classmethod
    def of(cls, usable: list[Series], val_fraction: float, test_fraction: float, seed: int) -> Self | None:
        """None if there are too few series."""
        validating, held = _held_out(len(usable), val_fraction, test_fraction, least=1)
        if held >= len(usable):
            return None
        order = np.random.default_rng(seed).permutation(len(usable))
        marks = [_fingerprint(usable[index]) for index in order]
        return cls({"training": marks[held:], "validation": marks[held - validating : held]})

    def shares(self, table: Sequence[Series]) -> Iterator[tuple[str, Series]]:
        splits = {mark: split for split, marks in self.used.items() for mark in marks}
        return ((splits.get(_fingerprint(series), "testing"), series) for series in table)

    def warn_of_changes(self, table: Sequence[Series], source: object) -> None:
        """Warn if only some of the used series are present, which suggests that the table was edited."""
        used = {mark for marks in self.used.values() for mark in marks}
        absent = used - {_fingerprint(series) for series in table}
        if 0 < len(absent) < len(used):
            warnings.warn(
                f"{source} lacks {len(absent)} of the {len(used)} series that training and validation "
                "used. If they only have another id or first row, they now count as test series, and the "
                "scores are too good. Remove them, or train again.",
                stacklevel=4,
            )


@dataclass(frozen=True)
class SplitByTime:
    """Each series' early, middle and late rows. A series that training did not see is all for the test.

    Attributes:
        ranges: For each id's hash, the first time of training, and the last of training and of validation.
    """

    ranges: dict[str, list[float]]

    @classmethod
    def of(cls, usable: Sequence[Series], val_fraction: float, test_fraction: float) -> Self | None:
        """None if no series is long enough. Those that are too short all go to training."""
        if all(len(series.measured_rows) < FEWEST_ROWS for series in usable):
            return None
        ranges = {}
        for series in usable:
            times = series.times[series.measured_rows]
            validating, held = _held_out(len(times), val_fraction, test_fraction, least=2)
            last_rows = [max(1, len(times) - held - 1), validating - held - 1]
            ends = [-1, -1] if len(times) < FEWEST_ROWS else last_rows
            ranges[_hash(series.id)] = times[[0, *ends]].tolist()
        return cls(ranges)

    def shares(self, table: Sequence[Series]) -> Iterator[tuple[str, Series]]:
        for series in table:
            start, *ends = self.ranges.get(_hash(series.id), [np.inf])
            if series.times[-1] < start:
                yield "testing", series
                continue
            pieces = np.split(np.arange(len(series.times)), series.times.searchsorted(ends, "right"))
            for split, rows in zip(("training", "validation", "testing"), pieces, strict=True):
                yield split, take_rows(series, rows)


def _held_out(count: int, val_fraction: float, test_fraction: float, least: int) -> tuple[int, int]:
    """How many go to validation, and how many to validation and test together."""
    validating = max(least, round(val_fraction * count))
    return validating, validating + (max(least, round(test_fraction * count)) if test_fraction else 0)


def _fingerprint(series: Series) -> str:
    """Identify a series by its id and first row, without revealing either in a checkpoint."""
    return _hash([series.id, float(series.times[0]), *series.values[0].tolist()])


def _hash(value: object) -> str:
    return hashlib.blake2b(repr(value).encode(), digest_size=8).hexdigest()
