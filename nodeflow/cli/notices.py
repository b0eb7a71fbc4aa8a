"""The few notices of Lightning's that say nothing about a run of the command line."""

import logging
import warnings

_IDLE = ("Tip: For seamless cloud", "TPU available: False", "to estimate number of stepping batches")


def drop_idle_notices() -> None:
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_says_something)
    # Our data sets sit in memory and are fetched by the batch, where workers only add overhead.
    warnings.filterwarnings("ignore", "The '.*_dataloader' does not have many workers")
    # The interval counts steps across epochs, so a short epoch loses nothing.
    warnings.filterwarnings("ignore", "The number of training batches .* is smaller than the logging")
    # Lightning's own use of a class that torch has deprecated.
    warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)` is deprecated", module="lightning")


def _says_something(record: logging.LogRecord) -> bool:
    return not any(text in record.getMessage() for text in _IDLE)
