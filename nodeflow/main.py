"""The `nodeflow` command, which hands its arguments to a recipe's command, the export or a study."""

import sys
from collections.abc import Sequence

from nodeflow import cli, studies
from nodeflow.cli.faults import exiting_with_a_message
from nodeflow.cli.usage import HELP


def main(args: Sequence[str] | None = None) -> None:
    """Run a command as the shell does: a fault that the user can mend ends in one message."""
    args = sys.argv[1:] if args is None else args
    with exiting_with_a_message():
        if args and args[0] == "studies":
            studies.main(args[1:])
        elif args and args[0] == "export" and not set(HELP) & set(args):
            from nodeflow.export.command import ExportCLI  # takes seconds, which --help should not wait for

            ExportCLI([str(arg) for arg in args[1:]]).execute()
        else:
            cli.run(args)
