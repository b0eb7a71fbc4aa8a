"""Figures of reconstructed against true series."""

import re
from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nodeflow.callbacks.plots.base import publish, require_task
from nodeflow.data.series import MaskedSeries
from nodeflow.data.table import Series
from nodeflow.tasks import SeriesFit

_MOST_SERIES, _MOST_COLUMNS = 4, 5


class SeriesPlot(Callback):
    """Draws a few series: what the network saw, the truth, and the reconstruction with its band.

    The figure goes to TensorBoard, and as val.png, test.png or predict.png to the run's folder.

    Args:
        every_n_epochs: The interval in training. The last epoch and every test are drawn too.
    """

    def __init__(self, every_n_epochs: int = 10) -> None:
        if every_n_epochs < 1:
            raise ValueError(f"every_n_epochs must be 1 or more; got {every_n_epochs}.")
        self.every_n_epochs = every_n_epochs

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        require_task(self, pl_module, SeriesFit, "SeriesFit")

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        epochs = trainer.current_epoch + 1
        last = epochs == trainer.max_epochs or trainer.global_step == trainer.max_steps or trainer.should_stop
        due = trainer.state.fn != "fit" or epochs % self.every_n_epochs == 0 or last
        if due and not trainer.sanity_checking:
            split = pl_module.data.validation
            publish(trainer, "val", "reconstruction", lambda: _draw_split(pl_module, split))

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        publish(trainer, "test", "reconstruction", lambda: _draw_split(pl_module, pl_module.data.testing))

    def on_predict_end(self, trainer: Trainer, pl_module: Any) -> None:
        if shown := pl_module.data.predicted_ends(1 if pl_module.data.long else _MOST_SERIES):
            publish(trainer, "predict", "reconstruction", lambda: _draw(pl_module, shown))


def _draw_split(task: SeriesFit, split: list[Series]) -> Figure:
    return _draw(task, task.data.illustrations(split, _MOST_SERIES))


def _draw(task: SeriesFit, shown: list[MaskedSeries]) -> Figure:
    data = task.data
    names, time_format = data.table.value_columns, data.table.time_format
    features = np.unique(np.linspace(0, len(names) - 1, _MOST_COLUMNS).round().astype(int))
    width = 14 if data.long else 3.5 + 2.6 * len(shown)
    figure = Figure(figsize=(width, 1.2 + 1.7 * len(features)), layout="constrained")
    panels = figure.subplots(len(features), len(shown), sharex="col", squeeze=False)
    for column, sample in zip(panels.T, shown, strict=True):
        series = sample.series
        times, batch = data.on_fine_grid(sample)
        batch = task.trainer.strategy.batch_to_device(task.trainer.precision_plugin.convert_input(batch))
        curves = data.restore(task.curve_and_band(batch)[0])
        for panel, feature in zip(column, features, strict=True):
            _draw_panel(panel, sample, feature, times, curves[..., feature])
        name = [] if data.table.id_column is None else [f"{data.table.id_column} {series.id}"]
        hidden = ["the end hidden" if sample.target[-1].any() else "gaps hidden"]
        column[0].set_title(
            ", ".join(name + hidden * bool(data.long and sample.target.any())), parse_math=False
        )
        column[-1].set_xlabel(data.table.time_column, parse_math=False)
        if not time_format.is_numeric:
            count = 4 if len(shown) < 3 else 2
            ticks = series.times[np.linspace(0, len(series.times) - 1, count).astype(int)]
            labels = [re.sub(r"[ T](?=\d+:)", "\n", str(label)) for label in time_format.format(ticks)]
            first, *_, last = column[-1].set_xticks(ticks, labels)
            first.label1.set_horizontalalignment("left")
            last.label1.set_horizontalalignment("right")
    for panel, feature in zip(panels[:, 0], features, strict=True):
        panel.set_ylabel(names[feature], parse_math=False)
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, [*labels[:-1], f"{task.band.percent}% band"], loc="outside lower center", ncols=4)
    return figure


def _draw_panel(
    panel: Axes, sample: MaskedSeries, feature: int, times: np.ndarray, curves: np.ndarray
) -> None:
    series, seen = sample.series, sample.observed[:, feature]
    values = series.values[:, feature]
    size = 4 if len(values) < 100 else 2
    panel.plot(series.times[seen], values[seen], "ko", markersize=size, label="observed", zorder=3)
    if sample.target.any():
        panel.plot(series.times[~seen], values[~seen], ".", color="C1", label="hidden truth")
    panel.plot(times, curves[:, 0], color="C0", label="reconstruction")
    panel.fill_between(times, curves[:, 1], curves[:, 2], color="C0", alpha=0.2, linewidth=0, label="band")
