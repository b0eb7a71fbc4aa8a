"""Telling a user's mistake, which gets a one-line message, from a bug, which needs its traceback."""

import linecache
import os
import signal
import sys
import sysconfig
import traceback
from contextlib import AbstractContextManager
from pathlib import Path
from types import FrameType, TracebackType

# Errors that these packages raise on purpose are about the user's settings, which nodeflow passes on.
_CHECKING_PACKAGES = ("lightning.", "torch.optim.")
_LIBRARIES = (Path(__file__).parents[1], Path(sysconfig.get_path("stdlib")))


class exiting_with_a_message(AbstractContextManager):
    """Exits with a message on a user's mistake. `contextmanager` would undo the trimming of tracebacks."""

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, KeyboardInterrupt):
            sys.exit(128 + signal.SIGINT)
        if not isinstance(error, Exception) or os.environ.get("NODEFLOW_TRACEBACK"):
            return
        explanation, own = find_explanation(error), _find_own_error(error)
        if explanation is not None:
            sys.exit(f"error: {explanation}{_describe(own, explanation) if own else ''}")
        if own is not None:  # the parser's wrappers and the libraries' frames would bury the user's lines
            own.__traceback__ = _from_own_code(own.__traceback__)
            if own is error:
                raise own
            raise own from own.__cause__


def find_explanation(error: BaseException | None) -> BaseException | None:
    """The first of `error` and its causes that was raised deliberately, with a message for the user."""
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


def _find_own_error(error: BaseException | None) -> BaseException | None:
    """``error``, or its first cause, that arose in the user's code or passed through it."""
    while not (error is None or isinstance(error, SyntaxError) or _from_own_code(error.__traceback__)):
        error = error.__cause__
    return error


def _from_own_code(trace: TracebackType | None) -> TracebackType | None:
    while trace is not None and not _is_own(trace.tb_frame):
        trace = trace.tb_next
    return trace


def _is_own(frame: FrameType) -> bool:
    file = Path(frame.f_code.co_filename)
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return file.is_file() and not installed and not any(map(file.is_relative_to, _LIBRARIES))


def _describe(own: BaseException, explanation: BaseException) -> str:
    """Show the last line of the user's code in the traceback, and its error if that adds anything."""
    places = [(frame, line) for frame, line in traceback.walk_tb(own.__traceback__) if _is_own(frame)]
    lines = traceback.StackSummary.extract(iter(places[-1:])).format()
    if own is not explanation and str(own) not in str(explanation):
        lines += traceback.format_exception_only(own)
    return "\n" + "".join(lines).rstrip()
