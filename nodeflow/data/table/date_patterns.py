"""Finding the one way in which a column of dates can be read."""

import re

import pandas as pd

from nodeflow.data.table.errors import TableError, cell_error, first_row

_DATE_PATTERNS = (
    *(f"%Y{mark}%m{mark}%d" for mark in "-/."),
    *(f"%d{mark}%m{mark}{year}" for mark in "/-." for year in ("%Y", "%y")),
    *(f"%m{mark}%d{mark}{year}" for mark in "/-" for year in ("%Y", "%y")),
    *(f"%d{mark}{month}{mark}{year}" for mark in " -" for month in ("%b", "%B") for year in ("%Y", "%y")),
    *(f"{month} {rest}" for month in ("%b", "%B") for rest in ("%d, %Y", "%d %Y", "%Y")),
    *("%y-%m-%d", "%d%b%Y", "%Y-%m", "%Y/%m", "%m/%Y", "%Y年%m月%d日"),
)
_TIME_OF_DAY = re.compile(
    r"(?P<gap>T|,? )\d\d?:\d\d(?P<seconds>:\d\d)?(?P<fraction>\.\d+)?(?P<noon> [AaPp][Mm])?"
    r"(?:(?P<zone_gap> ?)(?P<offset>Z|[+-]\d\d:?\d\d)|(?P<utc> UTC))?$"
)
_COMPACT_PATTERNS = {6: "%Y%m", 8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:(?:0[1-9]|[12]\d|3[01])(?:[0-2]\d(?:[0-5]\d){1,2})?)?"
_CENTURY = 36_525 * 86_400
_EPOCH = pd.Timestamp(0, unit="s", tz="UTC")


class _PatternMismatch(Exception):
    """A pattern does not fit the cell in the row that is its argument."""


def compact_pattern(column: pd.Series) -> str | None:
    """The pattern of dates such as 20240131, which would leave a gap after each month if read as numbers."""
    first = column.iloc[0]
    if not re.fullmatch(_COMPACT, first):
        return None
    alike = column.str.fullmatch(_COMPACT) & (column.str.len() == len(first))
    return _COMPACT_PATTERNS[len(first)] if alike.all() else None


def parse_dates(column: pd.Series, pattern: str | None) -> tuple[pd.Series, str]:
    """Seconds since 1970, and the most detailed strftime pattern that the column uses."""
    readings, mismatches = [], []
    for date_pattern in [pattern] if pattern else _DATE_PATTERNS:
        try:
            readings.append((date_pattern, *_read(column, date_pattern)))
        except _PatternMismatch as mismatch:
            mismatches.append(mismatch.args[0])
    if not readings:
        if pattern:
            raise cell_error(column, mismatches[0], f"does not fit the date format {pattern!r}.")
        problem = (
            "is not a number or a date like those in the other rows. Correct it, remove the row if it holds "
            "units or totals, or give a pattern, as in --data.format.date_format %d/%m/%Y"
        )
        raise cell_error(column, max(mismatches), problem)
    chosen, seconds, full_pattern = readings[0]
    for other, other_seconds, _ in readings[1:]:
        if (differs := other_seconds != seconds).any():
            problem = (
                f"is an ambiguous date, and no other row settles it. Pass --data.format.date_format {chosen} "
                f"or --data.format.date_format {other}"
            )
            raise cell_error(column, first_row(differs), problem)
    if "%y" in chosen:
        _check_century(column, seconds)
    return seconds, full_pattern


def _check_century(column: pd.Series, seconds: pd.Series) -> None:
    """Refuse two-digit years that wrap around. They mean 1969 to 2068, so 65 would come after 75."""
    gaps = seconds.sort_values().diff()
    if gaps.max() > _CENTURY - gaps.sum():
        row = first_row(gaps == gaps.max())
        raise cell_error(column, row, "leaves its century open. Write years with four digits.")


def _read(column: pd.Series, date_pattern: str) -> tuple[pd.Series, str]:
    """Read all rows with one date pattern. The time of day may vary: writers drop it at midnight."""
    parts: dict[str, pd.Series] = {}
    rest = column
    while len(rest):
        row, text = int(rest.index[0]), rest.iloc[0]
        pattern = date_pattern if re.search("%[HI]", date_pattern) else date_pattern + _time_pattern(text)
        if _to_stamps(rest.iloc[:1], pattern).isna().all():
            raise _PatternMismatch(row)
        if parts and ("%z" in pattern) != ("%z" in next(iter(parts))):
            raise cell_error(
                column, row, "differs from the first row in having a UTC offset. Give all or none."
            )
        stamps = _to_stamps(rest, pattern)
        # Split off the whole seconds, since a float cannot hold pandas 2's count of nanoseconds exactly.
        elapsed, second = stamps.dropna() - _EPOCH, pd.Timedelta(seconds=1)
        parts[pattern] = elapsed // second + (elapsed - elapsed.dt.floor("s")) / second
        rest = rest[stamps.isna()]
    return pd.concat(parts.values()).sort_index(), max(parts, key=len)


def _time_pattern(text: str) -> str:
    """The pattern of the time of day that ends `text`, if one does."""
    time = _TIME_OF_DAY.search(text)
    if time is None:
        return ""
    pieces = {
        "seconds": ":%S",
        "fraction": ".%f",
        "noon": " %p",
        "zone_gap": " ",
        "offset": "%z",
        "utc": " UTC",
    }
    clock = "%I:%M" if time["noon"] else "%H:%M"
    return time["gap"] + clock + "".join(piece for group, piece in pieces.items() if time[group])


def _to_stamps(cells: pd.Series, pattern: str) -> pd.Series:
    with_digits = cells.where(cells.str.contains(r"\d"))  # pandas reads "now" and "today" under any pattern
    try:
        return pd.to_datetime(with_digits, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise TableError(f"{pattern!r} is not a strptime pattern: {error}") from None
