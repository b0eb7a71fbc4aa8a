"""The command line: ``nodeflow {fit,validate,test,predict} --config RECIPE.yaml``."""

import importlib
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from nodeflow import SolverError
from nodeflow.cli.app import NodeflowCLI
from nodeflow.cli.configs import PACKAGE

__all__ = ["build", "main", "run"]


def build(args: Sequence[str]) -> NodeflowCLI:
    """Make a command's ``.model``, ``.datamodule`` and ``.trainer``, but do not run it or load weights."""
    return NodeflowCLI(args)


def run(args: Sequence[str]) -> NodeflowCLI:
    """Run a command, such as ``["fit", "--config", "digits.yaml"]``, and return what it built."""
    cli = build(args)
    cli.execute()
    return cli


def main(args: Sequence[str] | None = None) -> None:
    """Run a command as the shell does: a fault that the user can mend ends in one message and status 1."""
    args = sys.argv[1:] if args is None else args
    try:
        if args and args[0] == "studies":
            importlib.import_module("nodeflow.studies").main(args[1:])
        else:
            run(args)
    except (SolverError, ValueError, TypeError, OSError, ImportError) as error:
        cause: BaseException | None = error
        while cause is not None and not _is_deliberate(cause):  # the parser wraps constructors' errors
            cause = cause.__cause__
        if cause is None or os.environ.get("NODEFLOW_TRACEBACK"):
            raise
        sys.exit(f"error: {cause}")


def _is_deliberate(error: BaseException) -> bool:
    """Whether nodeflow raised this with a message for the user. Anything else needs its traceback."""
    frames = traceback.extract_tb(error.__traceback__)
    ours = bool(frames) and Path(frames[-1].filename).is_relative_to(PACKAGE)
    return ours and (frames[-1].line or "").startswith("raise")
