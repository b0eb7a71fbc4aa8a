"""The command line: ``nodeflow {fit,validate,test,predict} --config RECIPE.yaml``."""

from collections.abc import Sequence
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from nodeflow.cli import usage

if TYPE_CHECKING:
    from nodeflow.cli.lightning_cli import NodeflowCLI

__all__ = ["build", "main", "run"]


def build(args: Sequence[str]) -> "NodeflowCLI":
    """Make a command's ``.model``, ``.datamodule`` and ``.trainer``, but do not run it or load weights."""
    args = [str(arg) for arg in args]
    usage.answer_or_check(args)
    from nodeflow.cli.lightning_cli import NodeflowCLI  # takes seconds, which --help should not wait for

    return NodeflowCLI(args[0], args[1:])


def run(args: Sequence[str]) -> "NodeflowCLI":
    """Run a command, such as ``["fit", "--config", "digits.yaml"]``, and return what it built."""
    cli = build(args)
    cli.execute()
    return cli


def __getattr__(name: str) -> Any:
    if name == "main":  # It also runs the export and the studies, so it lives in a layer above this one.
        return resolve_name("nodeflow.main:main")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
