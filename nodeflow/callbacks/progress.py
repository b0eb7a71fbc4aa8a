"""Progress: a bar for a terminal, and plain lines for a log file, where a bar cannot be read."""

import math
import time
from datetime import timedelta
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar, RichProgressBar
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBarTheme

_QUIET_SECONDS = 30.0
_FORMAT = ".5g"  # Lightning's three decimals show a small loss as 0.000, and a count as 36.000


class TerminalBar(RichProgressBar):
    """Lightning's bar, with significant digits and without the run's number."""

    def __init__(self) -> None:
        super().__init__(theme=RichProgressBarTheme(metrics_text_delimiter="\n", metrics_format=_FORMAT))

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        metrics = super().get_metrics(trainer, pl_module)
        metrics.pop("v_num", None)
        return metrics


class ProgressLines(ProgressBar):
    """Prints a plain line after each training epoch, and after any batch that ends a long silence."""

    _enabled = True

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._start = self._last_line = time.monotonic()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._is_due():
            place = f"Epoch {trainer.current_epoch}, batch {_count(batch_idx + 1, self.total_train_batches)}"
            self._write(place, trainer.progress_bar_metrics)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Numbered from 0 up to the last, as in Lightning's bar, in TensorBoard and in errors.
        last = trainer.max_epochs - 1 if trainer.max_epochs and trainer.max_epochs > 0 else math.inf
        self._write(f"Epoch {_count(trainer.current_epoch, last)}", trainer.progress_bar_metrics)

    def _end_evaluation_batch(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if self._is_due():
            stage = "Testing" if trainer.testing else "Predicting" if trainer.predicting else "Validation"
            self._write(f"{stage}, batch {batch_idx + 1}", {})

    on_validation_batch_end = on_test_batch_end = on_predict_batch_end = _end_evaluation_batch

    def _is_due(self) -> bool:
        return self._enabled and time.monotonic() - self._last_line >= _QUIET_SECONDS

    def _write(self, place: str, metrics: dict[str, float]) -> None:
        self._last_line = time.monotonic()
        if self._enabled:
            elapsed = timedelta(seconds=round(self._last_line - self._start))
            values = [f"{name}={value:{_FORMAT}}" for name, value in metrics.items()]
            print(f"[{elapsed}] {place}", *values, sep="  ", flush=True)


def _count(done: int, total: float) -> str:
    return f"{done}/{total}" if math.isfinite(total) else str(done)
