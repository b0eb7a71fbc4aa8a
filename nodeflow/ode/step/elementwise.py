"""Functions of a number, or of an array with an element for each sample.

A rule that is written with them serves shared and per-sample steps alike. NumPy's own would do too, but they
take a microsecond for each number.
"""

import math
from typing import Any

import numpy as np

Numbers = Any  # a float, or an array of them
Flags = Any  # a bool, or an array of them


def where(condition: Flags, first: Any, second: Any) -> Any:
    if isinstance(condition, np.ndarray):
        return np.where(condition, first, second)
    return first if condition else second


def maximum(first: Numbers, second: Numbers) -> Numbers:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.fmax(first, second)
    return first if first > second else second


def minimum(first: Numbers, second: Numbers) -> Numbers:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.fmin(first, second)
    return first if first < second else second


def quotient(numerator: Numbers, denominator: Numbers, otherwise: float = 0.0) -> Numbers:
    """`otherwise` stands where the denominator is zero, or where either is infinite."""
    exists = (denominator > 0) & (denominator < math.inf) & (abs(numerator) < math.inf)
    return where(exists, numerator / where(exists, denominator, 1.0), otherwise)


def negation(flags: Flags) -> Flags:
    return flags ^ True


def any_of(flags: Flags) -> bool:
    return bool(flags.any() if isinstance(flags, np.ndarray) else flags)


def size_of_step(t0: Any, t1: Any) -> Numbers:
    """Without the gradient that its ends may carry."""
    return np.abs(t1 - t0) if isinstance(t1, np.ndarray) else abs(float(t1) - float(t0))
