"""Writing results as CSV."""

import csv
import re
from pathlib import Path

import pandas as pd

# What a spreadsheet would run as a formula. A signed number is harmless.
FORMULA_START = r"(?![+-]\d+\.?\d*\Z)\s*[=+\-@]"


def write_csv(path: str | Path, frame: pd.DataFrame) -> None:
    """Write a comma-separated UTF-8 file, whole or not at all, in which no text can become a formula."""
    columns = {
        index: column if pd.api.types.is_numeric_dtype(column) else column.map(_as_text)
        for index, (_, column) in enumerate(frame.items())
    }
    text = pd.DataFrame(columns).to_csv(
        header=[_as_text(str(name)) for name in frame.columns],
        index=False,
        quoting=csv.QUOTE_NONNUMERIC,
        lineterminator="\n",
    )
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    try:
        # Excel needs the byte-order mark to see UTF-8; other readers trip over it, so ASCII goes without.
        partial.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _as_text(cell: str) -> str:
    return "'" + cell if isinstance(cell, str) and re.match(FORMULA_START, cell) else cell
