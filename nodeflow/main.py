"""The `nodeflow` command, which hands its arguments to a recipe's command or to a study."""

import sys
from collections.abc import Sequence

from nodeflow import cli, studies
from nodeflow.cli.faults import exiting_with_a_message


def main(args: Sequence[str] | None = None) -> None:
    """Run a command as the shell does: a fault that the user can mend ends in one message."""
    args = sys.argv[1:] if args is None else args
    with exiting_with_a_message():
        if args and args[0] == "studies":
            studies.main(args[1:])
        else:
            cli.run(args)
