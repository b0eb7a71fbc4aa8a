"""The paper's comparisons as commands: `nodeflow studies NAME`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from nodeflow.lazy import import_on_use
from nodeflow.studies import usage

if TYPE_CHECKING:
    from nodeflow.studies.gradient_check import check_gradients
else:
    __getattr__, __dir__ = import_on_use(globals(), ["gradient_check"])

__all__ = ["check_gradients", "main"]


def main(args: Sequence[str]) -> None:
    """Run the study that `args` names, print its table, and write its CSV files and figure."""
    usage.answer_help(args)
    from nodeflow.studies.command import run  # takes seconds, which --help should not wait for

    run(args)
