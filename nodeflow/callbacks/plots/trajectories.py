"""Figures of fitted against observed trajectories."""

import math
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from matplotlib.figure import Figure
from torch import Tensor

from nodeflow.callbacks.plots.base import publish, require_task
from nodeflow.callbacks.plots.fit_figure import draw_fit
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.fitting.base import Rollouts, TrajectoryTask


class TrajectoryPlot(Callback):
    """Draws the observations, the fit, its band and the residuals, after a fit, a validation or a test.

    The figure goes to TensorBoard, and as val.png or test.png to the run's folder.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        require_task(self, pl_module, TrajectoryTask, "ODEFit and NextStepFit")
        self._rollouts: Rollouts = []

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
        return draw_fit(task, rollouts)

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


def draw_orbit(panel: Any, truth: Trajectory, states: Tensor, body: int, training_rows: int) -> None:
    """One body's true and fitted orbit, on 3-D axes."""
    true, fitted = (values[:, 3 * body : 3 * body + 3].cpu().numpy() for values in (truth.values, states))
    panel.plot(*true.T, label="true")
    panel.plot(*fitted.T, "--", label="fitted")
    panel.plot(*true[training_rows - 1], "ko", markersize=4, label="end of training")
    panel.set(xlabel="x", ylabel="y", zlabel="z")
    panel.locator_params(nbins=4)
    panel.set_box_aspect(None, zoom=0.85)
