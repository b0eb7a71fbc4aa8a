"""Columns that cannot be negative, such as concentrations."""

from collections.abc import Sequence

import numpy as np

from nodeflow.data.table import Series, Table


def smallest_values(series: Sequence[Series]) -> list[float]:
    """Each column's smallest value; infinite where it has none."""
    values = np.concatenate([own.values for own in series])
    return np.min(values, 0, initial=np.inf, where=np.isfinite(values)).tolist()


def knees(table: Table, named: Sequence[str] | None, trained_on: Sequence[float] | None) -> np.ndarray:
    """Each column's threshold for `keep_positive`: half its smallest value, or NaN if it may be negative.

    Unless they are `named`, the positive columns are those with no negative value, either in the table or in
    `trained_on`, the smallest values that training saw.
    """
    smallest = np.array(smallest_values(table.series))
    for name in named or ():
        if name not in table.value_columns:
            raise ValueError(f"positive_columns names {name!r}, but the values are {table.value_columns}.")
    if trained_on is not None:
        smallest = np.minimum(smallest, trained_on)
    detected = (smallest >= 0) & (trained_on is not None)
    chosen = detected if named is None else np.isin(table.value_columns, named)
    return np.where(chosen, np.nan_to_num(smallest, posinf=0).clip(min=0) / 2, np.nan)


def keep_positive(values: np.ndarray, knees: np.ndarray) -> np.ndarray:
    """Map the `values` [..., features] below their threshold smoothly and monotonically towards zero."""
    low = values < knees
    return np.divide(knees**2, 2 * knees - values, out=values.copy(), where=low)
