"""The settings for whatever cannot be detected in a file."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True, kw_only=True)
class TableFormat:
    """How a table was saved. What is left unset is detected, and an error names the setting if that fails.

    Args:
        encoding: The text encoding, such as cp1251, gbk or shift_jis.
        delimiter: The character between cells.
        decimal: The decimal mark.
        date_format: A strptime pattern for the time column, or "number" for times that only look like dates.
        missing: Further spellings of an empty cell, such as -999.
        duplicates: Whether two different values for one series and time are an error or are averaged.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    date_format: str | None = None
    missing: list[str | float] = field(default_factory=list)
    duplicates: Literal["error", "mean"] = "error"

    def __post_init__(self) -> None:
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, not {self.delimiter!r}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if isinstance(self.missing, str | int | float):
            raise TypeError(f"missing must be a list, such as [{self.missing!r}].")
        if self.duplicates not in ("error", "mean"):
            raise ValueError(f"duplicates must be 'error' or 'mean', not {self.duplicates!r}.")
