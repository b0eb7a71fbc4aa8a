"""A table of measurements, read as series that are sorted in time."""

import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from nodeflow.data.table.cells import Header, find_header, read_cells
from nodeflow.data.table.decoding import ENCODING_ADVICE, looks_western, read_text
from nodeflow.data.table.errors import TableError, cell_error, first_row
from nodeflow.data.table.format import TableFormat
from nodeflow.data.table.numbers import filled, is_number, parse_numbers
from nodeflow.data.table.times import TimeFormat, parse_calendar
from nodeflow.data.table.writer import FORMULA_START


@dataclass(frozen=True, eq=False)
class Series:
    """The rows of one id: strictly increasing `times` [T], and `values` [T, F] with NaN for empty cells."""

    id: str
    times: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Table:
    """A table's series in the natural order of their ids, with what it takes to write results like it."""

    series: list[Series]
    id_column: str | None
    time_column: str
    value_columns: list[str]
    time_format: TimeFormat


def read_table(
    path: str | Path,
    time_column: str,
    value_columns: Sequence[str] | None = None,
    id_column: str | None = None,
    *,
    format: TableFormat | None = None,
    allow_empty: bool = False,
) -> Table:
    """Read a delimited text file, however it was saved.

    Args:
        path: The file.
        time_column: The column of times, which are numbers or dates.
        value_columns: The columns of measurements; by default, every other named column of numbers.
        id_column: The column that tells the series apart; without one, the table is a single series.
        format: Settings for what cannot be detected.
        allow_empty: Accept a value column that has no value at all.

    Raises:
        TableError: If the file is wrong or ambiguous.
    """
    if isinstance(value_columns, str):
        raise TypeError(f"value_columns must be a list of names, such as [{value_columns!r}].")
    path, format = Path(path).expanduser(), format or TableFormat()
    try:
        return _read(path, time_column, list(value_columns or ()), id_column, format, allow_empty)
    except TableError as error:
        raise TableError(f"{path}: {error}") from None


def _read(
    path: Path,
    time_name: str,
    value_names: list[str],
    id_name: str | None,
    format: TableFormat,
    allow_empty: bool,
) -> Table:
    text, guessed = read_text(path, format.encoding)
    lines = text.split("\n")
    key_names = [time_name] if id_name is None else [time_name, id_name]
    wanted = [unicodedata.normalize("NFC", name) for name in key_names + value_names]
    header = find_header(lines, wanted, format.delimiter)
    if guessed and not all(name.isascii() or header.matches(name) for name in wanted):
        raise TableError(f"the file is not UTF-8, and not all columns can be found in it. {ENCODING_ADVICE}")

    columns = _select_columns(lines, header, wanted, everything=not value_names)
    values = [filled(column, format.missing) for column in columns[len(key_names) :]]
    if not value_names:
        # One number is enough: a column with a typing error must be refused, not left out.
        values = [column for column in values if len(column) and is_number(column).any()]
        value_names = [str(column.name) for column in values]
    _check_values_exist(values, allow_empty)

    time_cells = _time_cells(columns[0], values)
    ids = pd.Series("", time_cells.index) if id_name is None else _ids(columns[1].loc[time_cells.index], path)
    if guessed:
        _check_guess(path, [*value_names, *ids.unique()])
    if calendar := parse_calendar(time_cells, format.date_format):
        times, time_format = calendar
        numbers = parse_numbers(values, header.delimiter, format)
    else:
        time_format = TimeFormat()
        times, *numbers = parse_numbers([time_cells, *values], header.delimiter, format)

    frame = pd.DataFrame(dict(enumerate(numbers)), index=times.index)
    frame = frame.mask(frame.isin([code for code in format.missing if not isinstance(code, str)]))
    if format.duplicates == "error":
        _check_duplicates(frame, ids, times, values)
    return Table(_group(frame, ids, times), id_name, time_name, value_names, time_format)


def _select_columns(lines: list[str], header: Header, wanted: list[str], everything: bool) -> list[pd.Series]:
    """The wanted columns and then, if `everything`, the other named ones."""
    positions = [header.position(name) for name in wanted]
    for index, position in enumerate(positions):
        if position in positions[:index]:
            raise TableError(f"column {wanted[index]!r} is asked for twice among the id, time and values.")
    if everything:
        positions += [
            header.position(name) for i, name in enumerate(header.names) if name and i not in positions
        ]
    cells = read_cells(lines, header, positions)
    return [cells[position] for position in positions]


def _check_values_exist(values: list[pd.Series], allow_empty: bool) -> None:
    for column in values:
        if column.empty and not allow_empty:
            raise TableError(f"column {column.name!r} has no values. Leave it out.")
    if all(column.empty for column in values):
        raise TableError("no column besides the time and the id holds numbers.")


def _time_cells(column: pd.Series, values: list[pd.Series]) -> pd.Series:
    """The filled time cells. A row may go without a time only if it has no values either."""
    cells = filled(column)
    for value in values:
        if len(timeless := value.index.difference(cells.index)):
            raise cell_error(
                column,
                timeless[0],
                "is no time, but the row has values. Fill it in, or remove a row of totals.",
            )
    return cells


def _ids(column: pd.Series, path: Path) -> pd.Series:
    if (empty := column == "").any():
        raise cell_error(column, first_row(empty), "is no id. Give every row the id of its series.")
    distinct = pd.Series(column.unique())
    plain = distinct.str.replace(f"^'(?={FORMULA_START})", "", regex=True)
    if plain.str.fullmatch(r"\d+(?:[.,]0)?").all():
        plain = plain.str.replace("[.,]0$", "", regex=True)
    seen: dict[str, str] = {}
    for name in plain:
        if (twin := seen.setdefault(name.lstrip("# ").casefold(), name)) != name:
            warnings.warn(f"{path}: the ids {twin!r} and {name!r} are read as two series.", stacklevel=4)
            break
    return column.map(dict(zip(distinct, plain, strict=True)))


def _check_guess(path: Path, names: list[str]) -> None:
    """A guessed code page matters only where it shows in the names that are kept."""
    accented = [name for name in names if not name.isascii()]
    for name in accented:
        if not looks_western(name):
            raise TableError(f"the file is not UTF-8, and as cp1252 it holds {name!r}. {ENCODING_ADVICE}")
    if accented:
        warnings.warn(
            f"{path} is not UTF-8 and is read as cp1252, which gives {accented[0]!r}. Is that wrong? "
            + ENCODING_ADVICE,
            stacklevel=4,
        )


def _check_duplicates(frame: pd.DataFrame, ids: pd.Series, times: pd.Series, cells: list[pd.Series]) -> None:
    firsts = frame.groupby([ids, times]).transform("first")
    for index, column in enumerate(cells):
        if (clash := frame[index].notna() & (frame[index] != firsts[index])).any():
            row = first_row(clash)
            earlier = first_row((ids == ids.loc[row]) & (times == times.loc[row]) & frame[index].notna())
            raise cell_error(
                column,
                row,
                f"is a second value for the time of row {earlier}, which has {column.loc[earlier]!r}. Remove "
                "one, tell the series apart with --data.id_column, or pass --data.format.duplicates mean",
            )


def _group(frame: pd.DataFrame, ids: pd.Series, times: pd.Series) -> list[Series]:
    names = sorted(ids.unique(), key=_natural_order)
    merged = frame.groupby([ids.map({name: rank for rank, name in enumerate(names)}), times]).mean()
    ranks, sorted_times = (merged.index.get_level_values(level).to_numpy(copy=True) for level in (0, 1))
    starts = np.flatnonzero(np.diff(ranks)) + 1
    values = np.array(merged, dtype=float, order="C")
    parts = zip(names, np.split(sorted_times, starts), np.split(values, starts), strict=True)
    return [Series(*part) for part in parts]


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name
