"""Telling a fault that comes with a message for the user from a bug, which needs its traceback."""

import linecache
import os
import signal
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

# They check settings that nodeflow only passes on.
_CHECKING_PACKAGES = ("lightning.", "torch.optim.")


@contextmanager
def exiting_with_a_message() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        explanation = find_explanation(error)
        if explanation is None or os.environ.get("NODEFLOW_TRACEBACK"):
            raise
        sys.exit(f"error: {explanation}")


def find_explanation(error: BaseException | None) -> BaseException | None:
    """``error``, or the cause that the parser has wrapped in it, if that was raised to tell the user."""
    while error is not None and not _is_deliberate(error):
        error = error.__cause__
    return error


def _is_deliberate(error: BaseException) -> bool:
    if error.__traceback__ is None:
        return False
    *_, (frame, line) = traceback.walk_tb(error.__traceback__)
    if not linecache.getline(frame.f_code.co_filename, line).lstrip().startswith("raise"):
        return False
    module = frame.f_globals.get("__name__", "")
    if module.startswith(_CHECKING_PACKAGES):
        from lightning.fabric.utilities.exceptions import MisconfigurationException

        return isinstance(error, ValueError | MisconfigurationException)
    return module.startswith("nodeflow.")
