"""The paper's comparisons as commands: `nodeflow studies NAME`."""

from nodeflow.studies.command import main
from nodeflow.studies.gradient_check import check_gradients

__all__ = ["check_gradients", "main"]
