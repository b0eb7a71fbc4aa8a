"""From rows in any order to series: their ids, repeated times, and sorting."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from nodeflow.data.table.contents import Series
from nodeflow.data.table.errors import cell_error, first_row
from nodeflow.data.table.writer import FORMULA_START

_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")
_PAIRS_SHOWN = 5
_MARK = r"[-\s_.,;:!?/\\'\"`()\u2010-\u201f]"
_PUNCTUATION = re.compile(
    rf"(?P<gap>(?<=\d){_MARK}+(?=\d))|(?P<meant>(?<![^\s=(_])[-.](?=\d)|(?<=\w)(?:-|'+)$)|{_MARK}"
)
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue", "ø": "oe", "å": "aa"})
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "\u0131": "i", "æ": "ae", "œ": "oe"})


def parse_ids(column: pd.Series, path: Path) -> pd.Series:
    """The ids, without an apostrophe that escapes a formula or a .0 that a program added to a number."""
    if (empty := column == "").any():
        raise cell_error(column, first_row(empty), "is no id. Give every row the id of its series.")
    distinct = pd.Series(column.unique())
    plain = distinct.str.replace(f"^'(?={FORMULA_START})", "", regex=True)
    if plain.str.fullmatch(r"\d+(?:[.,]0)?").all():
        plain = plain.str.replace("[.,]0$", "", regex=True)
    if similar := _find_near_duplicates(plain.unique()):
        pairs = [f"{first!r} and {second!r}" for first, second in similar]
        others = f" So are {'; '.join(pairs[1:_PAIRS_SHOWN])}." if pairs[1:] else ""
        more = f" There are {len(pairs)} such pairs." if pairs[_PAIRS_SHOWN:] else ""
        warnings.warn(
            f"{path}: the ids {pairs[0]} are read as two series.{others}{more} "
            "If they are one, spell them alike.",
            stacklevel=3,
        )
    if column.iloc[-1].casefold() in _SUMMARIES and (column == column.iloc[-1]).sum() == 1:
        warnings.warn(
            f"{path}: row {column.index[-1]} is read as a series called {column.iloc[-1]!r}. Remove it if it "
            "only sums up the others.",
            stacklevel=3,
        )
    return column.map(dict(zip(distinct, plain, strict=True)))


def _find_near_duplicates(names: Iterable[str]) -> list[tuple[str, str]]:
    """Pairs of ids that look like two spellings of one."""
    seen: dict[str, str] = {}
    similar = []
    for name in names:
        # An umlaut may be typed without its dots, or with an e.
        spellings = dict.fromkeys([_normalised(name), _normalised(name.casefold().translate(_UMLAUTS))])
        firsts = [seen.setdefault(spelling, name) for spelling in spellings]
        similar += [(first, name) for first in firsts if first != name][:1]
    return similar


def _normalised(name: str) -> str:
    """An id without its case, accents, spacing, punctuation and leading zeros.

    What may tell ids apart stays: a sign, a grade such as A+ or A-, a prime, and the gap in 1.1 or 1-1.
    """
    text = unicodedata.normalize("NFKD", name.casefold()).translate(_PLAIN_LETTERS)
    text = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", text)  # in other scripts, a mark makes another letter
    text = re.sub(r"(?<![\d.,])0+(?=\d)|(?<=[^\W\d][.,])0+(?=\d)", "", text)
    return _PUNCTUATION.sub(lambda match: match["meant"] or ("|" if match["gap"] else ""), text) or name


def check_duplicates(frame: pd.DataFrame, ids: pd.Series, times: pd.Series, cells: list[pd.Series]) -> None:
    """Refuse two different values for one id and time. `cells` is the text of the frame's columns."""
    firsts = frame.groupby([ids, times]).transform("first")
    for index, column in enumerate(cells):
        if (clash := frame[index].notna() & (frame[index] != firsts[index])).any():
            row = first_row(clash)
            earlier = first_row((ids == ids.loc[row]) & (times == times.loc[row]) & frame[index].notna())
            problem = (
                f"is a second value for the time of row {earlier}, which has {column.loc[earlier]!r}. Remove "
                "one, tell the series apart with --data.id_column, or pass --data.format.duplicates mean"
            )
            raise cell_error(column, row, problem)


def group_rows(frame: pd.DataFrame, ids: pd.Series, times: pd.Series, conditions: list[str]) -> list[Series]:
    """One series for each id, with the rows of one time averaged. The first columns are `conditions`."""
    names = sorted(ids.unique(), key=_natural_order)
    merged = frame.groupby([ids.map({name: rank for rank, name in enumerate(names)}), times]).mean()
    ranks, sorted_times = (merged.index.get_level_values(level).to_numpy(copy=True) for level in (0, 1))
    starts = np.flatnonzero(np.diff(ranks)) + 1
    values = np.array(merged, dtype=float, order="C")
    parts = zip(names, np.split(sorted_times, starts), np.split(values, starts), strict=True)
    return [
        Series(name, own, rows[:, len(conditions) :], dict(zip(conditions, rows.T, strict=False)))
        for name, own, rows in parts
    ]


def _natural_order(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(30), name), name
