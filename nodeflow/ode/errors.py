"""What a solve raises when it cannot give a right answer."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal

import numpy as np
from torch import nn

Choice = Literal["stiff method", "tighter tolerances"]


class SolverError(RuntimeError):
    """A solve, or its backward pass, failed.

    Attributes:
        time: How far the solve had come, if it was under way.
        block: The `ODEBlock` that was solving, if any.
        sample: The row of the batch that failed, if each took its own steps.
    """

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = None if time is None else float(time)
        self.block: nn.Module | None = None
        self.sample: int | None = None

    def add_context(self, context: str) -> None:
        """Put `context`, such as a block's name, in front of the message."""
        self.args = (f"{context}: {self.args[0]}",)

    def __reduce__(self) -> tuple[Any, ...]:
        # Errors travel between processes; the block and its weights stay behind.
        return type(self), (self.args[0], self.time), {"sample": self.sample}


class NonFiniteError(SolverError):
    """The state or its derivative became NaN or infinite."""


class StepSizeError(SolverError):
    """No step size that is allowed meets the tolerances."""


class MaxStepsError(SolverError):
    """The solve used all the attempts that it was allowed."""


class GradientError(SolverError):
    """The gradient that was asked for cannot be computed correctly with these settings."""


def mark(error: Exception, choice: Choice, applies: bool = True) -> None:
    """Note that `error` may come from a choice that the solver made by itself, which `run` can undo."""
    vars(error)[choice] = applies


def is_marked(error: Exception, choice: Choice) -> bool:
    return vars(error).get(choice, False)


@contextmanager
def in_stiff_method() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        mark(error, "stiff method")
        raise


def in_sample(sample: int, error: SolverError) -> SolverError:
    """`error`, as the failure of one row of a per-sample solve."""
    error.sample = sample
    error.add_context(f"In sample {sample}")
    return error


def first_failure(rows: Any, describe: Callable[..., SolverError], *values: Any) -> SolverError:
    """`describe(*values)`. If `rows` has a flag for each sample, the values are the first flagged one's."""
    if not np.ndim(rows):
        return describe(*values)
    i = int(rows.argmax())
    return in_sample(i, describe(*(value[i] if np.ndim(value) else value for value in values)))


@contextmanager
def error_context(block: nn.Module | None) -> Iterator[None]:
    """Tell a `SolverError` which block it comes from, unless an inner one has done so."""
    try:
        yield
    except SolverError as error:
        error.block = block if error.block is None else error.block
        raise
