"""The command line: ``nodeflow {fit,validate,test,predict} --config RECIPE.yaml``."""

import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from nodeflow.cli import usage
from nodeflow.cli.faults import find_explanation

if TYPE_CHECKING:
    from nodeflow.cli.app import NodeflowCLI

__all__ = ["build", "main", "run"]


def build(args: Sequence[str]) -> "NodeflowCLI":
    """Make a command's ``.model``, ``.datamodule`` and ``.trainer``, but do not run it or load weights."""
    args = [str(arg) for arg in args]
    usage.answer_or_check(args)
    from nodeflow.cli.app import NodeflowCLI  # takes seconds, which --help should not wait for

    return NodeflowCLI(args[0], args[1:])


def run(args: Sequence[str]) -> "NodeflowCLI":
    """Run a command, such as ``["fit", "--config", "digits.yaml"]``, and return what it built."""
    cli = build(args)
    cli.execute()
    return cli


def main(args: Sequence[str] | None = None) -> None:
    """Run a command as the shell does: a fault that the user can mend ends in one message."""
    args = sys.argv[1:] if args is None else args
    try:
        if args and args[0] == "studies":
            importlib.import_module("nodeflow.studies").main(args[1:])
        else:
            run(args)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    except Exception as error:
        explanation = find_explanation(error)
        if explanation is None or os.environ.get("NODEFLOW_TRACEBACK"):
            raise
        sys.exit(f"error: {explanation}")
