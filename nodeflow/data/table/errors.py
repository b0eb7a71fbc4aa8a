"""How a table is refused."""

import pandas as pd


class TableError(ValueError):
    """A table is wrong or ambiguous. The message names the file and, where there is one, the cell."""


def cell_error(column: pd.Series, row: int, problem: str) -> TableError:
    """The error for one cell of a column that is indexed by row number."""
    text = column.loc[row]
    shown = repr(text[:60]) if text else "the empty cell"
    return TableError(f"row {row}, column {column.name!r}: {shown} {problem}")


def first_row(mask: pd.Series) -> int:
    """The number of the first row in which `mask` holds."""
    return int(mask[mask].index[0])
