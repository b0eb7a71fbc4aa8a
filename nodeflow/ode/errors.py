"""What a solve raises when it cannot give a right answer."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn


class SolverError(RuntimeError):
    """A solve, or its backward pass, failed.

    Attributes:
        time: How far the solve had come, if it was under way.
        block: The `ODEBlock` that was solving, if any.
        sample: The row of the batch that failed, if each took its own steps.
    """

    after_tightening = False  # whether the solver had made the tolerances tighter than the user asked

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time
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


def mark_as_stiff(error: Exception, is_stiff: bool = True) -> None:
    """Note that a stiff method has failed, so that `auto` may try again with its explicit one."""
    vars(error)["in_stiff_method"] = is_stiff


def is_marked_as_stiff(error: Exception) -> bool:
    return vars(error).get("in_stiff_method", False)


@contextmanager
def in_stiff_method() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        mark_as_stiff(error)
        raise


@contextmanager
def error_context(block: nn.Module | None) -> Iterator[None]:
    """Tell a `SolverError` which block it comes from, unless an inner one has done so."""
    try:
        yield
    except SolverError as error:
        error.block = block if error.block is None else error.block
        raise
