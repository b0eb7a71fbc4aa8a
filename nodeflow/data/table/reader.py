"""A table of measurements, read as series that are sorted in time."""

import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

from nodeflow.data.table.cells import Header, find_header, read_cells
from nodeflow.data.table.conditions import Role, checked
from nodeflow.data.table.contents import Table
from nodeflow.data.table.decoding import ENCODING_ADVICE, check_guessed_names, read_text
from nodeflow.data.table.errors import TableError, cell_error
from nodeflow.data.table.format import TableFormat
from nodeflow.data.table.grouping import check_duplicates, group_rows, parse_ids
from nodeflow.data.table.numbers import filled, has_unit, is_number, parse_numbers
from nodeflow.data.table.times import TimeFormat, parse_calendar


def read_table(
    path: str | Path,
    time_column: str,
    value_columns: Sequence[str] | None = None,
    id_column: str | None = None,
    *,
    format: TableFormat | None = None,
    allow_empty: bool = False,
    conditions: Mapping[str, Role] | None = None,
) -> Table:
    """Read a delimited text file, however it was saved.

    Args:
        path: The file.
        time_column: The column of times, which are numbers or dates.
        value_columns: The columns of measurements; by default, every other named column of numbers.
        id_column: The column that tells the series apart; without one, the table is a single series.
        format: Settings for what cannot be detected.
        allow_empty: Accept a value column that has no value at all. With `conditions`, even empty
            ones, the table may lack measurements altogether.
        conditions: Further columns, each of which is a "covariate", an "input" or an "impulse".

    Raises:
        TableError: If the file is wrong or ambiguous.
    """
    if isinstance(value_columns, str):
        raise TypeError(f"value_columns must be a list of names, such as [{value_columns!r}].")
    path, format = Path(path).expanduser(), format or TableFormat()
    value_names, roles = list(value_columns or ()), conditions or {}
    may_lack_values = allow_empty and conditions is not None
    try:
        text, guessed = read_text(path, format.encoding)
        lines = text.split("\n")
        key_names = [time_column] if id_column is None else [time_column, id_column]
        wanted = [unicodedata.normalize("NFC", name) for name in (*key_names, *roles, *value_names)]
        header = find_header(lines, wanted, format.delimiter)
        if guessed and not all(name.isascii() or header.matches(name) for name in wanted):
            raise TableError(
                f"the file is not UTF-8, and not all columns can be found in it. {ENCODING_ADVICE}"
            )

        first_value = len(key_names) + len(roles)
        for name, role in zip(wanted[len(key_names) :], roles.values(), strict=False):
            header.position(name, f"--data.{role}s")
        absent = may_lack_values and not any(map(header.matches, wanted[first_value:]))
        columns = _select_columns(lines, header, wanted[: first_value if absent else None], not value_names)
        exogenous = columns[len(key_names) : first_value]
        values = [filled(column, format.missing) for column in columns[first_value:]]
        if absent and value_names:
            values = [pd.Series(name=name, dtype=object) for name in value_names]
        if not value_names:
            values = _columns_of_numbers(values, path)
            value_names = [str(column.name) for column in values]
        if not may_lack_values:
            _check_values_exist(values, allow_empty)

        cells = [*(filled(column, format.missing) for column in exogenous), *values]
        time_cells = _time_cells(columns[0], cells)
        rows = time_cells.index
        ids = pd.Series("", rows) if id_column is None else parse_ids(columns[1].loc[rows], path)
        if guessed:
            check_guessed_names(path, [*value_names, *ids.unique()])
        if calendar := parse_calendar(time_cells, format.date_format):
            times, time_format = calendar
            numbers = parse_numbers(cells, header.delimiter, format)
        else:
            time_format = TimeFormat()
            times, *numbers = parse_numbers([time_cells, *cells], header.delimiter, format)

        frame = pd.DataFrame(dict(enumerate(numbers)), index=times.index)
        frame = frame.mask(frame.isin([code for code in format.missing if not isinstance(code, str)]))
        for index, role in enumerate(roles.values()):
            frame[index] = checked(role, frame[index], exogenous[index], ids, times)
        if format.duplicates == "error":
            check_duplicates(frame, ids, times, cells)
    except TableError as error:
        raise TableError(f"{path}: {error}") from None
    return Table(group_rows(frame, ids, times, list(roles)), id_column, time_column, value_names, time_format)


def _select_columns(lines: list[str], header: Header, wanted: list[str], everything: bool) -> list[pd.Series]:
    """The wanted columns and then, if `everything`, the other named ones."""
    positions = [header.position(name) for name in wanted]
    for index, position in enumerate(positions):
        if position in positions[:index]:
            raise TableError(f"column {wanted[index]!r} is asked for twice. Give each column one role.")
    if everything:
        positions += [
            header.position(name) for i, name in enumerate(header.names) if name and i not in positions
        ]
    cells = read_cells(lines, header, positions)
    return [cells[position] for position in positions]


def _columns_of_numbers(columns: list[pd.Series], path: Path) -> list[pd.Series]:
    kept = []
    for column in filter(len, columns):
        # One number is enough: a column with a typing error must be refused, not left out.
        if is_number(column).any():
            kept.append(column)
        elif has_unit(column).all():
            warnings.warn(
                f"{path}: column {column.name!r} is left out, because {column.iloc[0]!r} is not a plain "
                "number. Remove its unit, or name the value_columns.",
                stacklevel=3,
            )
    return kept


def _check_values_exist(values: list[pd.Series], allow_empty: bool) -> None:
    for column in values:
        if column.empty and not allow_empty:
            raise TableError(f"column {column.name!r} has no values. Leave it out.")
    if all(column.empty for column in values):
        raise TableError("no column besides the time and the id holds numbers.")


def _time_cells(column: pd.Series, values: list[pd.Series]) -> pd.Series:
    """The filled time cells. A row may go without a time only if it has no values either."""
    cells = filled(column)
    if cells.empty and all(value.empty for value in values):
        raise cell_error(column, column.index[0], "is no time. Give every row its time.")
    for value in values:
        if len(timeless := value.index.difference(cells.index)):
            problem = "is no time, but the row has values. Fill it in, or remove a row of totals."
            raise cell_error(column, timeless[0], problem)
    return cells
