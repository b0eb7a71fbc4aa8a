"""Columns that say what was done to a series, and not what was measured: covariates, inputs and impulses."""

from typing import Literal

import pandas as pd

from nodeflow.data.table.errors import cell_error, first_row

Role = Literal["covariate", "input", "impulse"]


def checked(role: Role, numbers: pd.Series, cells: pd.Series, ids: pd.Series, times: pd.Series) -> pd.Series:
    """The `numbers` of a column whose text is `cells`, ready for rows of one time to be merged."""
    if role == "impulse":
        return _one_impulse_at_a_time(numbers, cells, ids, times)
    if role == "covariate":
        _check_covariate(numbers, cells, ids)
    else:
        _check_input(numbers, cells, ids, times)
    return numbers


def _check_covariate(numbers: pd.Series, cells: pd.Series, ids: pd.Series) -> None:
    firsts = numbers.groupby(ids).transform("first")
    if (lacking := firsts.isna()).any():
        row = first_row(lacking)
        problem = f"leaves {_series(ids, row)} without this covariate. Give it in one of its rows."
        raise cell_error(cells, row, problem)
    if (changed := numbers.notna() & (numbers != firsts)).any():
        row = first_row(changed)
        earlier = first_row((ids == ids.loc[row]) & numbers.notna())
        problem = (
            f"differs from {cells.loc[earlier]!r} in row {earlier}, but a covariate has one value for "
            f"{_series(ids, row)}. Correct it, tell series apart with --data.id_column, or list the column "
            "in --data.inputs if it varies in time."
        )
        raise cell_error(cells, row, problem)


def _check_input(numbers: pd.Series, cells: pd.Series, ids: pd.Series, times: pd.Series) -> None:
    at_start = times == times.groupby(ids).transform("min")
    if (lacking := at_start & numbers.groupby([ids, times]).transform("first").isna()).any():
        row = first_row(lacking)
        problem = f"leaves this input without a value at the start of {_series(ids, row)}. Fill it in."
        raise cell_error(cells, row, problem)


def _one_impulse_at_a_time(
    numbers: pd.Series, cells: pd.Series, ids: pd.Series, times: pd.Series
) -> pd.Series:
    """Refuse two doses at one time, which could be a repeat or a sum. A zero beside a dose is dropped."""
    acting = numbers.fillna(0) != 0
    moments = acting.groupby([ids, times])
    if (again := acting & (moments.cumsum() > 1)).any():
        row = first_row(again)
        earlier = first_row(acting & (ids == ids.loc[row]) & (times == times.loc[row]))
        problem = (
            f"is a second impulse at the time of row {earlier}. Add them up in one row, remove one, or tell "
            "series apart with --data.id_column."
        )
        raise cell_error(cells, row, problem)
    return numbers.where(acting | ~moments.transform("any"))


def _series(ids: pd.Series, row: int) -> str:
    return f"series {ids.loc[row]!r}" if ids.loc[row] else "the series"
