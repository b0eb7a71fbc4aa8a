"""Figures of fitted against observed trajectories."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from torch import Tensor

from nodeflow.data.trajectories import Trajectory
from nodeflow.tasks.trajectory import Rollouts, TrajectoryTask

_MOST_TRAJECTORIES, _MOST_COLUMNS, _CURVE_POINTS = 4, 9, 400


class TrajectoryPlot(Callback):
    """Draws the fit through the observations, after the last validation of a fit and after a test.

    The figure goes to TensorBoard, and as val.png or test.png to the run's folder.
    """

    def __init__(self) -> None:
        self._rollouts: Rollouts = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._rollouts = outputs

    on_test_batch_end = on_validation_batch_end

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, pl_module, "val")

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, pl_module, "test")

    def draw(self, task: TrajectoryTask, rollouts: Rollouts) -> Figure:
        """One panel for each entry of the state, in each of the first few trajectories."""
        rollouts, names = rollouts[:_MOST_TRAJECTORIES], task.data.state_names[:_MOST_COLUMNS]
        figure = Figure(figsize=(3 + 3.5 * len(rollouts), 0.8 + 2 * len(names)), layout="constrained")
        panels = figure.subplots(len(names), len(rollouts), sharex="col", squeeze=False)
        for column, (trajectory, _), seen in zip(panels.T, rollouts, task.data.training, strict=False):
            times = torch.linspace(
                trajectory.times[0], trajectory.times[-1], _CURVE_POINTS, dtype=torch.float64
            )
            with torch.no_grad():
                curve = task.rollout(replace(trajectory, times=times.to(task.device))).cpu()
            for entry, (panel, name) in enumerate(zip(column, names, strict=True)):
                panel.plot(trajectory.times.cpu(), trajectory.values[:, entry].cpu(), ".", label="observed")
                panel.plot(times, curve[:, entry], label="fitted")
                if len(seen.times) < len(trajectory.times):
                    panel.axvline(float(seen.times[-1]), color="grey", linestyle=":", label="end of training")
                panel.set_ylabel(name, parse_math=False)
            column[0].set_title(trajectory.id, parse_math=False)
            column[-1].locator_params(axis="x", nbins=4)
            ticks = [tick for tick in column[-1].get_xticks() if times[0] <= tick <= times[-1]]
            column[-1].set_xticks(
                ticks, [str(label) for label in task.data.format_times(torch.tensor(ticks))]
            )
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return figure

    def _publish(self, trainer: Trainer, task: LightningModule, stage: str) -> None:
        logger = trainer.logger
        if self._rollouts and trainer.is_global_zero and isinstance(logger, TensorBoardLogger):
            assert isinstance(task, TrajectoryTask)
            figure = self.draw(task, self._rollouts)
            logger.experiment.add_figure(f"{stage}/fit", figure, trainer.global_step, close=False)
            figure.savefig(Path(logger.log_dir) / f"{stage}.png", dpi=110)


class OrbitPlot(TrajectoryPlot):
    """Draws each body's fitted and true orbit in three dimensions."""

    def draw(self, task: TrajectoryTask, rollouts: Rollouts) -> Figure:
        trajectory, states = rollouts[0]
        bodies = states.shape[1] // 6
        rows, columns = math.ceil(bodies / 4), min(bodies, 4)
        figure = Figure(figsize=(4 * columns, 0.3 + 3.8 * rows), layout="constrained")
        for body in range(bodies):
            panel = figure.add_subplot(rows, columns, body + 1, projection="3d", title=f"Body {body + 1}")
            draw_orbit(panel, trajectory, states, body, len(task.data.training[0].times))
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return figure


def draw_orbit(panel: Any, truth: Trajectory, states: Tensor, body: int, training_rows: int) -> None:
    """One body's true and fitted orbit, on 3-D axes."""
    true, fitted = (values[:, 3 * body : 3 * body + 3].cpu().numpy() for values in (truth.values, states))
    panel.plot(*true.T, label="true")
    panel.plot(*fitted.T, "--", label="fitted")
    panel.plot(*true[training_rows - 1], "ko", markersize=4, label="end of training")
    panel.set(xlabel="x", ylabel="y", zlabel="z")
    panel.locator_params(nbins=4)
    panel.set_box_aspect(None, zoom=0.85)
