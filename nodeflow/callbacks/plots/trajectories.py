"""Figures of fitted against observed trajectories."""

import math
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from torch import Tensor

from nodeflow.callbacks.plots.base import publish, require_task
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks import ODEFit
from nodeflow.tasks.fitting.base import Rollouts, TrajectoryTask

_MOST_TRAJECTORIES, _MOST_COLUMNS, _CURVE_POINTS = 4, 9, 400


class TrajectoryPlot(Callback):
    """Draws the fit through the observations, at the end of a fit, a validation or a test.

    The figure goes to TensorBoard, and as val.png or test.png to the run's folder.
    """

    def __init__(self) -> None:
        self._rollouts: Rollouts = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        require_task(self, pl_module, TrajectoryTask, "ODEFit and NextStepFit")
        self._rollouts = []

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._rollouts = outputs

    on_test_batch_end = on_validation_batch_end

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, pl_module, "val")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == "validate":
            self._publish(trainer, pl_module, "val")

    def on_test_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._publish(trainer, pl_module, "test")

    def _draw(self, task: TrajectoryTask, rollouts: Rollouts) -> Figure:
        """One panel for each entry of the state, in each of the first few trajectories."""
        rollouts, names = rollouts[:_MOST_TRAJECTORIES], task.data.state_names[:_MOST_COLUMNS]
        figure = Figure(figsize=(3 + 3.5 * len(rollouts), 0.8 + 2 * len(names)), layout="constrained")
        panels = figure.subplots(len(names), len(rollouts), sharex="col", squeeze=False)
        for column, (trajectory, states), seen in zip(panels.T, rollouts, task.data.training, strict=False):
            times, curve = _curve(task, trajectory, states)
            for entry, (panel, name) in enumerate(zip(column, names, strict=True)):
                panel.plot(trajectory.times.cpu(), trajectory.values[:, entry].cpu(), ".", label="observed")
                panel.plot(times, curve[:, entry], label="fitted")
                if len(seen.times) < len(trajectory.times):
                    panel.axvline(float(seen.times[-1]), color="grey", linestyle=":", label="end of training")
                panel.set_ylabel(name, parse_math=False)
            column[0].set_title(trajectory.id, parse_math=False)
            column[-1].locator_params(axis="x", nbins=4)
            ticks = [tick for tick in column[-1].get_xticks() if times[0] <= tick <= times[-1]]
            labels = task.data.format_times(torch.tensor(ticks, dtype=torch.float64))
            column[-1].set_xticks(ticks, [str(label) for label in labels])
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return figure

    def _publish(self, trainer: Trainer, task: Any, stage: str) -> None:
        if self._rollouts:
            publish(trainer, stage, "fit", lambda: self._draw(task, self._rollouts))


class OrbitPlot(TrajectoryPlot):
    """Draws each body's fitted and true orbit in three dimensions."""

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        if len(pl_module.data.state_names) % 6:
            raise ValueError(
                "OrbitPlot needs a state of x, y and z of each body, followed by their velocities; got "
                f"{pl_module.data.state_names}. Use nodeflow.callbacks.TrajectoryPlot."
            )

    def _draw(self, task: TrajectoryTask, rollouts: Rollouts) -> Figure:
        trajectory, states = rollouts[0]
        bodies = states.shape[1] // 6
        rows, columns = math.ceil(bodies / 4), min(bodies, 4)
        figure = Figure(figsize=(4 * columns, 0.3 + 3.8 * rows), layout="constrained")
        for body in range(bodies):
            panel = figure.add_subplot(rows, columns, body + 1, projection="3d", title=f"Body {body + 1}")
            draw_orbit(panel, trajectory, states, body, len(task.data.training[0].times))
        figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)
        return figure


def _curve(task: TrajectoryTask, trajectory: Trajectory, states: Tensor) -> tuple[Tensor, Tensor]:
    """The times and states to draw. Only an ODE has states between the observations."""
    times = trajectory.times
    if isinstance(task, ODEFit):
        times = torch.linspace(times[0], times[-1], _CURVE_POINTS, dtype=torch.float64).to(task.device)
        states = task.rollout(trajectory.at(times))
    return times.cpu(), states.cpu()


def draw_orbit(panel: Any, truth: Trajectory, states: Tensor, body: int, training_rows: int) -> None:
    """One body's true and fitted orbit, on 3-D axes."""
    true, fitted = (values[:, 3 * body : 3 * body + 3].cpu().numpy() for values in (truth.values, states))
    panel.plot(*true.T, label="true")
    panel.plot(*fitted.T, "--", label="fitted")
    panel.plot(*true[training_rows - 1], "ko", markersize=4, label="end of training")
    panel.set(xlabel="x", ylabel="y", zlabel="z")
    panel.locator_params(nbins=4)
    panel.set_box_aspect(None, zoom=0.85)
