"""Every use of Lightning's private or undocumented API, and of the wording of its messages."""

import logging
import sys
import warnings
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities.parsing import collect_init_args

_IRRELEVANT_LOGS = ("Tip: For seamless cloud", "TPU available: False", "estimate number of stepping batches")


def constructor_arguments(base: type) -> dict[str, Any]:
    """Called from the constructor of `base`, the arguments that the most derived class's constructor got."""
    return collect_init_args(sys._getframe(1), [], classes=(base,))[-1]


def attached_trainer(module: LightningModule) -> Trainer | None:
    """The module's Trainer, or None. The public `trainer` raises an error if there is none."""
    return module._trainer


def complete_restored_epoch(trainer: Trainer) -> None:
    """Make a run that was saved at the end of an epoch resume at the start of the next one."""
    # With max_steps set, Lightning would end the stored epoch again, and so skip an epoch's number. The
    # public `restarting` setter cannot prevent that, because it ignores False when max_steps is set.
    fit_loop = trainer.fit_loop
    if fit_loop.restarted_on_epoch_end:
        fit_loop.epoch_progress.total.completed += 1
        fit_loop.epoch_progress.current.completed += 1
        for loop in (fit_loop, fit_loop.epoch_loop, fit_loop.epoch_loop.val_loop):
            loop._restarting = False
            loop.reset_restart_stage()


def reopen_train_loader(trainer: Trainer) -> None:
    """Create the training loader's iterator again, so that it shuffles with the current random state."""
    if (fetcher := trainer.fit_loop._data_fetcher) is not None:
        iter(fetcher)


def hide_irrelevant_messages() -> None:
    """Hide the few messages of Lightning's that do not apply to a run of the command line."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_relevant)
    # Our data sets sit in memory and are fetched by the batch, where workers only add overhead.
    warnings.filterwarnings("ignore", "The '.*_dataloader' does not have many workers")
    # The interval counts steps across epochs, so a short epoch loses nothing.
    warnings.filterwarnings("ignore", "The number of training batches .* is smaller than the logging")
    # Lightning itself uses a class that torch has deprecated.
    warnings.filterwarnings("ignore", r"`isinstance\(treespec, LeafSpec\)` is deprecated", module="lightning")


def hide_missing_callback_warning(name: str) -> None:
    """Hide the warning that a checkpoint holds the state of this callback, which the Trainer lacks."""
    warnings.filterwarnings("ignore", rf"Be aware that .*\['{name}'\]")


def _is_relevant(record: logging.LogRecord) -> bool:
    return not any(text in record.getMessage() for text in _IRRELEVANT_LOGS)
