"""Times as the user writes them, and as plain numbers."""

import math
import re
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nodeflow.data.table.date_patterns import compact_pattern, parse_dates
from nodeflow.data.table.errors import cell_error, first_row
from nodeflow.data.table.numbers import is_number

_CLOCK = r"(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?"
_UTC_OFFSET = r"Z|[+-]\d\d:?\d\d(?![-:\d])"
_DURATION = r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*([a-z]*)"
_DAY = 86_400.0
_UNITS = {
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), _DAY),
    **dict.fromkeys(("w", "week"), 7 * _DAY),
    **dict.fromkeys(("y", "year"), 365.25 * _DAY),
}


@dataclass(frozen=True)
class TimeFormat:
    """How a table writes its times, as plain data that fits in a checkpoint.

    Args:
        kind: Numbers are read as they are, dates as seconds since 1970, and h:mm:ss as seconds.
        pattern: The strftime pattern of dates.
        utc_offset: The offset that stands for the pattern's %z, as the file spells it.
    """

    kind: Literal["number", "date", "clock"] = "number"
    pattern: str = ""
    utc_offset: str = ""

    @property
    def is_numeric(self) -> bool:
        """Whether the times are plain numbers, whose unit only the user knows."""
        return self.kind == "number"

    def format(self, times: ArrayLike) -> list[str] | list[float]:
        """Write `times` as the table would. Dates gain a time of day if they need one to be exact."""
        times = np.asarray(times, dtype=float)
        if self.kind == "date":
            return self._format_dates(times)
        if self.kind == "clock":
            return [_format_clock(time) for time in times.tolist()]
        return [_tidy_number(time) for time in times.tolist()]

    def duration(self, length: str | float) -> float:
        """A length of time in the units that times are read in: a number or, for dates, text like 12h."""
        match = re.fullmatch(_DURATION, str(length).strip().lower())
        if match and math.isfinite(number := float(match[1])):
            if not match[2]:
                return number * _DAY if self.kind == "date" else number
            unit = _UNITS.get(match[2]) or _UNITS.get(match[2].removesuffix("s"))
            if unit and not self.is_numeric:
                return number * unit
        if self.is_numeric:
            raise ValueError(f"The table's times are plain numbers, so {length!r} must be one too.")
        raise ValueError(f"{length!r} is not a length of time. Use a number with ms, s, min, h, d, w or y.")

    def describe(self, length: float) -> str:
        """A length of time as `duration` reads it, to three digits."""
        if self.is_numeric:
            return f"{float(f'{length:.3g}'):g}"
        unit = next((unit for unit in ("y", "d", "h", "min") if length >= 0.999 * _UNITS[unit]), "s")
        return f"{length / _UNITS[unit]:.3g}{unit}"

    def _format_dates(self, times: np.ndarray) -> list[str]:
        if self.utc_offset:
            offset = datetime.strptime(self.utc_offset, "%z").utcoffset()
            times = times + (offset.total_seconds() if offset else 0.0)
        stamps = pd.DatetimeIndex(np.round(times * 1e6).astype("int64").astype("datetime64[us]"))
        pattern = self.pattern
        for needed, fields, finer in (
            (stamps.day != 1, "%[dj]", lambda _: "%Y-%m-%d"),
            (stamps.month != 1, "%[mbBj]", lambda _: "%Y-%m"),
            (stamps != stamps.normalize(), "%[HI]", lambda coarse: coarse + " %H:%M"),
            (stamps != stamps.floor("h"), "%M", lambda coarse: re.sub("%[HI]", r"\g<0>:%M", coarse)),
            (stamps != stamps.floor("min"), "%S", lambda coarse: coarse.replace("%M", "%M:%S")),
            (stamps != stamps.floor("s"), "%f", lambda coarse: coarse.replace("%S", "%S.%f")),
        ):
            if needed.any() and not re.search(fields, pattern):
                pattern = finer(pattern)
        return list(stamps.strftime(pattern.replace("%z", self.utc_offset)))


def parse_calendar(column: pd.Series, date_format: str | None) -> tuple[pd.Series, TimeFormat] | None:
    """A column of dates or clock times in seconds, with its format; None if it holds plain numbers."""
    if date_format == "number":
        return None
    pattern = date_format or compact_pattern(column)
    if pattern is None:
        sample = column.iloc[:1000]
        if is_number(sample).mean() >= 0.5:
            return None
        if sample.str.fullmatch(_CLOCK).mean() >= 0.5:
            return _parse_clock(column), TimeFormat("clock")
    seconds, pattern = parse_dates(column, pattern)
    # Times are written back with the offset of the latest one.
    offsets = re.findall(_UTC_OFFSET, column.iloc[seconds.argmax()]) if "%z" in pattern else []
    return seconds, TimeFormat("date", pattern, offsets[-1] if offsets else "")


def _parse_clock(column: pd.Series) -> pd.Series:
    parts = column.str.extract(f"^{_CLOCK}$").astype(float)
    if parts[0].isna().any():
        raise cell_error(column, first_row(parts[0].isna()), "is not a time like 8:30 or 8:30:15.")
    return parts[0] * 3600 + parts[1] * 60 + parts[2].fillna(0)


def _format_clock(time: float) -> str:
    minutes, seconds = divmod(round(abs(time), 6), 60)
    text = f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".rstrip("0").rstrip(".")
    return "-" + text if time < 0 else text


def _tidy_number(time: float) -> float:
    """Drop the rounding noise of a grid (0.30000000000000004), and the .0 of a whole number."""
    short = float(f"{time:.13g}")
    if not time.is_integer() and abs(short - time) <= 2 * math.ulp(time):
        time = short
    return int(time) if time.is_integer() and abs(time) < 2**63 else time
