"""From text to columns of text cells: the delimiter, the header and the rows."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from nodeflow.data.table.errors import TableError

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 200
_COLUMN_FLAGS = "--data.time_column, --data.id_column (null for a single series) and --data.value_columns"
_COMMENT_MARKS = ("#", "```")
_COMMENT = re.compile(r"\s*#(?!N/?A\b|[A-Z/0]+[!?])", re.IGNORECASE)  # but not a spreadsheet's #N/A or #REF!


@dataclass(frozen=True)
class Header:
    """The row of column names."""

    names: list[str]
    delimiter: str
    first_line: int
    is_comment: bool

    def matches(self, name: str) -> list[int]:
        """The positions of the columns called `name`; letter case counts only where it tells them apart."""
        exact = [i for i, own in enumerate(self.names) if own == name]
        return exact or [i for i, own in enumerate(self.names) if _fold(own) == _fold(name)]

    def position(self, name: str, flags: str = _COLUMN_FLAGS) -> int:
        """The position of the one column called `name`, which one of `flags` has asked for."""
        found = self.matches(name)
        row = self.first_line + 1
        if len(found) > 1:
            raise TableError(f"row {row} has {len(found)} columns called {name!r}. Rename all but one.")
        if not found:
            names = ", ".join(repr(own[:40]) for own in self.names[:40])
            raise TableError(
                f"there is no column {name!r}. The header seems to be row {row}: {names}. "
                f"Choose among them with {flags}."
            )
        return found[0]


def find_header(lines: list[str], wanted: Sequence[str], delimiter: str | None) -> Header:
    """Find the row and delimiter that show most `wanted` names. A lone column must be the first name."""
    head = lines[:_HEADER_WITHIN]
    candidates = [
        header
        for mark in ([delimiter] if delimiter else _DELIMITERS)
        for line in range(len(head))
        if (header := _as_header(head, line, mark)) and (len(header.names) > 1 or header.matches(wanted[0]))
    ]
    if not candidates:
        raise TableError("the file is empty." if not "".join(lines).strip() else "there is no header row.")

    def score(header: Header) -> tuple[int, bool, bool, bool, int]:
        # Titles and comments may mention the names too, but in prose or in fewer cells.
        found = sum(bool(header.matches(name)) for name in wanted)
        return found, len(header.names) > 1, header.delimiter != " ", not header.is_comment, len(header.names)

    return max(candidates, key=score)


def read_cells(lines: list[str], header: Header, positions: Sequence[int]) -> dict[int, pd.Series]:
    """The columns at `positions`, stripped, and indexed by the rows' numbers in the file."""
    # pandas.read_csv pads short rows without a word and forgets the line that a row came from.
    width = len(header.names)
    records = _records(lines, header.first_line, header.delimiter)
    _, header_cells = next(records)
    rows: list[int] = []
    columns: dict[int, list[str]] = {position: [] for position in positions}
    for row, cells in records:
        if cells == header_cells or not "".join(cells).strip():
            continue
        if len(cells) < width or "".join(cells[width:]).strip():
            if cells[0].startswith(_COMMENT_MARKS):
                continue
            advice = (
                "Give every column a cell, or start the row with # if it is a note."
                if len(cells) < width
                else f"Name every column, and quote cells that contain {header.delimiter!r}."
            )
            raise TableError(f"row {row} has {len(cells)} cells, but the header has {width}. {advice}")
        rows.append(row)
        for position, column in columns.items():
            column.append(cells[position].strip())
    if not rows:
        raise TableError(f"there are no rows below the header in row {header.first_line + 1}.")
    _check_no_row_is_commented_out(lines, rows)
    index = pd.Index(rows)
    return {i: pd.Series(column, index, dtype=object, name=header.names[i]) for i, column in columns.items()}


def _check_no_row_is_commented_out(lines: list[str], rows: list[int]) -> None:
    """A # that starts every row belongs to the data, as in the ids #1 and #2."""
    marked = [row for row in rows if _COMMENT.match(lines[row - 1])]
    if 0 < len(marked) < len(rows):
        raise TableError(
            f"row {marked[0]} starts with # like a note, but has a cell for every column. Remove the row, "
            "or put its first cell in quotes if it is data."
        )


def _as_header(lines: list[str], line: int, delimiter: str) -> Header | None:
    try:
        _, cells = next(_records(lines, line, delimiter))
    except TableError:
        return None
    names = [" ".join(cell.split()) for cell in cells]
    is_comment = bool(names) and names[0].startswith("#")
    if is_comment and delimiter == " " and names[0] == "#":
        del names[0]  # as numpy.savetxt writes it
    while names and not names[-1]:
        names.pop()
    return Header(names, delimiter, line, is_comment) if names else None


def _records(lines: list[str], start: int, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record from line `start` on, with the number of the row on which it begins."""
    space_after_quote = re.compile(f'" +(?={re.escape(delimiter)}|$)')

    def tidy(line: str) -> str:
        if delimiter == " ":
            line = line.replace("\t", " ").strip()
        return (space_after_quote.sub('"', line) if '" ' in line else line) + "\n"

    reader = csv.reader(map(tidy, lines[start:]), delimiter=delimiter, skipinitialspace=True, strict=True)
    row = start + 1
    try:
        for cells in reader:
            yield row, cells
            row = start + reader.line_num + 1
    except csv.Error as error:
        raise TableError(
            f'row {row} has a quote that is not closed at the end of its cell ({error}). Double a " in text.'
        ) from None


def _fold(name: str) -> str:
    return " ".join(name.lstrip("#").split()).casefold()
