"""From text cells to numbers, with either decimal mark."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from nodeflow.data.table.errors import cell_error, first_row
from nodeflow.data.table.format import TableFormat

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "nil", "missing"}
_MISSING |= {"-", "--", "\u2013", "\u2014", ".", "?", "\\n"}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0b\uff0e\uff0c\xa0\u202f\u2009\u2019", "---+.,   '")
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[decimal]} ']\d{{3}})+"
    return rf"[+-]?(?:(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?"


_NUMBER = {decimal: _number_pattern(decimal) for decimal in _OTHER_MARK}


def filled(column: pd.Series, missing: Sequence[str | float] = ()) -> pd.Series:
    """The cells that hold something, with typographic signs and spaces made plain."""
    spellings = _MISSING | {str(spelling).lower() for spelling in missing}
    kept = column[~column.str.lower().isin(spellings)]
    return kept if "".join(kept.tolist()).isascii() else kept.str.translate(_PLAIN_SIGNS)


def is_number(cells: pd.Series) -> pd.Series:
    """Which cells are numbers with one decimal mark or the other."""
    return cells.str.fullmatch("|".join(f"(?:{pattern})" for pattern in _NUMBER.values()))


def has_unit(cells: pd.Series) -> pd.Series:
    """Which cells are like 12%, $5 or 70.5 kg."""
    return cells.str.fullmatch(r"[+-]?(?:[$€£¥] ?[\d.,]+|[\d.,]+(?:[%°$€£¥]| )\D{0,8})")


def parse_numbers(columns: Sequence[pd.Series], delimiter: str, format: TableFormat) -> list[pd.Series]:
    """Parse columns of filled cells together, since one column can show which decimal mark another uses."""
    possible = [_possible_marks(column, format.decimal) for column in columns]
    proven = {marks[0] for marks in possible if len(marks) == 1}
    return [
        _to_float(column, marks[0] if len(marks) == 1 else _resolve_mark(column, proven, delimiter))
        for column, marks in zip(columns, possible, strict=True)
    ]


def _possible_marks(column: pd.Series, decimal: str | None) -> list[str]:
    fits = {mark: column.str.fullmatch(_NUMBER[mark]) for mark in ([decimal] if decimal else _NUMBER)}
    if marks := [mark for mark, fit in fits.items() if fit.all()]:
        return marks
    usual = max(fits, key=lambda mark: fits[mark].sum())
    row = first_row(~fits[usual])
    if is_number(column.loc[[row]]).all():
        raise cell_error(
            column, row, f"does not go with the decimal mark {usual!r}. Use one mark throughout."
        )
    problem = (
        "is not a number. Correct or empty the cell, remove the row if it holds units or totals, list the "
        "spelling in --data.format.missing, or give --data.value_columns without this column."
    )
    raise cell_error(column, row, problem)


def _resolve_mark(column: pd.Series, proven: set[str], delimiter: str) -> str:
    """The decimal mark of a column like 1.234, 950, which makes sense with both."""
    marked = column.str.contains("[.,]")
    if not marked.any():
        return "."
    if len(proven) == 1:
        return next(iter(proven))
    row = first_row(marked)
    mark = "." if "." in column.loc[row] else ","
    if mark + delimiter in (".,", ",;") or (mark == "." and delimiter != ";" and marked.all()):
        return mark
    problem = (
        f"is ambiguous: {mark!r} may mark decimals or thousands. Give the decimal mark, as in "
        f"--data.format.decimal {mark}"
    )
    raise cell_error(column, row, problem)


def _to_float(column: pd.Series, decimal: str) -> pd.Series:
    plain = str.maketrans(decimal, ".", _OTHER_MARK[decimal] + " '")
    numbers = column.str.translate(plain).astype(float)
    if np.isinf(numbers).any():
        raise cell_error(column, first_row(numbers.abs() == np.inf), "is too large a number.")
    return numbers
