"""Figures of reconstructed against true series."""

from typing import Any

import numpy as np
from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nodeflow.callbacks.plots.base import publish, require_task
from nodeflow.data.series import Question
from nodeflow.data.table import Series
from nodeflow.tasks import SeriesFit

_MOST_SERIES, _MOST_COLUMNS = 4, 5


class SeriesPlot(Callback):
    """Draws a few series: what the network saw, the truth, and the reconstruction with its band.

    The figure goes to TensorBoard, and as val.png or test.png to the run's folder.
    """

    def __init__(self, every_n_epochs: int = 10) -> None:
        """Choose how often to draw.

        Args:
            every_n_epochs: The interval in training. The last epoch and every test are drawn too.
        """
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
            publish(trainer, "val", "reconstruction", lambda: _draw(pl_module, pl_module.data.validation))

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        publish(trainer, "test", "reconstruction", lambda: _draw(pl_module, pl_module.data.testing))


def _draw(task: SeriesFit, split: list[Series]) -> Figure:
    data, shown = task.data, task.data.illustrations(split, _MOST_SERIES)
    names, time_format = data.table.value_columns, data.table.time_format
    features = np.unique(np.linspace(0, len(names) - 1, _MOST_COLUMNS).round().astype(int))
    figure = Figure(
        figsize=(14 if data.long else 3.5 + 2.6 * len(shown), 1.2 + 1.7 * len(features)), layout="constrained"
    )
    panels = figure.subplots(len(features), len(shown), sharex="col", squeeze=False)
    for column, question in zip(panels.T, shown, strict=True):
        series = question.series
        times, batch = data.on_fine_grid(question)
        batch = task.trainer.strategy.batch_to_device(task.trainer.precision_plugin.convert_input(batch))
        curves = data.restore(task.curve_and_band(batch)[0])
        for panel, feature in zip(column, features, strict=True):
            _draw_panel(panel, question, feature, times, curves[..., feature])
        if data.table.id_column is not None:
            column[0].set_title(f"{data.table.id_column} {series.id}", parse_math=False)
        column[-1].set_xlabel(data.table.time_column, parse_math=False)
        if not time_format.is_numeric:
            ends = series.times[[0, -1]]
            first, last = column[-1].set_xticks(ends, [str(label) for label in time_format.format(ends)])
            first.label1.set_horizontalalignment("left")
            last.label1.set_horizontalalignment("right")
    for panel, feature in zip(panels[:, 0], features, strict=True):
        panel.set_ylabel(names[feature], parse_math=False)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _draw_panel(panel: Axes, question: Question, feature: int, times: np.ndarray, curves: np.ndarray) -> None:
    series, seen = question.series, question.observed[:, feature]
    values = series.values[:, feature]
    panel.plot(
        series.times[seen],
        values[seen],
        "ko",
        markersize=4 if len(values) < 100 else 2,
        label="observed",
        zorder=3,
    )
    panel.plot(series.times[~seen], values[~seen], ".", color="C1", label="hidden truth")
    panel.plot(times, curves[:, 0], color="C0", label="reconstruction")
    panel.fill_between(times, curves[:, 1], curves[:, 2], color="C0", alpha=0.2, linewidth=0, label="band")
