"""The figure of a fit: data, curve and band for the first few trajectories, and the residuals of all."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from nodeflow import SolverError
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks import ODEFit
from nodeflow.tasks.fitting.base import Rollouts, TrajectoryTask

_MOST_TRAJECTORIES, _MOST_COLUMNS, _CURVE_POINTS = 4, 9, 400


class _Curve(NamedTuple):
    times: Tensor
    values: Tensor
    half_widths: Tensor | None = None


def draw_fit(task: TrajectoryTask, rollouts: Rollouts) -> Figure:
    """Draw a row of panels for each column, and below each measured column a row for its residuals."""
    names, shown = task.data.column_names[:_MOST_COLUMNS], rollouts[:_MOST_TRAJECTORIES]
    values = torch.cat([trajectory.values.cpu() for trajectory, _ in rollouts])
    fitted = torch.cat([states.cpu() for _, states in rollouts])
    measured, with_all = values.isfinite().any(0).tolist(), len(rollouts) > len(shown)
    heights = [height for entry in range(len(names)) for height in ([2, 0.9] if measured[entry] else [1.2])]
    figure = Figure(figsize=(3.5 + 3 * (len(shown) + with_all), 1 + sum(heights)), layout="constrained")
    panels = figure.subplots(len(heights), len(shown) + with_all, squeeze=False, height_ratios=heights)

    curves = _curves(task, shown)
    for column, (trajectory, states), curve, seen in zip(
        panels.T, shown, curves, task.data.training, strict=False
    ):
        rows, times, observed = iter(column), trajectory.times.cpu(), trajectory.values.cpu()
        for entry, name in enumerate(names):
            _draw_curve(next(rows), name, times, observed[:, entry], curve, entry)
            if measured[entry]:
                _draw_residuals(next(rows), times, observed[:, entry] - states[:, entry].cpu())
        for panel in column:
            if len(seen.times) < len(times):
                panel.axvline(float(seen.times[-1]), color="grey", linestyle=":", label="end of training")
        column[0].set_title(trajectory.id, parse_math=False)
        _label_times(task, column, times)
    if with_all:
        rows = iter(panels[:, -1])
        for entry, name in enumerate(names):
            if measured[entry]:
                _draw_all(next(rows), next(rows), name, fitted[:, entry], values[:, entry])
            else:
                next(rows).set_axis_off()
        panels[0, -1].set_title(f"all {len(rollouts)}")
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _curves(task: TrajectoryTask, rollouts: Rollouts) -> list[_Curve]:
    """Only an ODE has states between the observations, and only one with few parameters has a band."""
    if not isinstance(task, ODEFit):
        return [_Curve(trajectory.times.cpu(), states.cpu()) for trajectory, states in rollouts]
    fine = [trajectory.at(_fine_times(trajectory)) for trajectory, _ in rollouts]
    if not task.why_no_jacobian():
        with suppress(SolverError):  # the report says why
            bands = task.uncertainty().band(fine)
            return [_Curve(one.times.cpu(), *band) for one, band in zip(fine, bands, strict=True)]
    return [_Curve(one.times.cpu(), states.cpu()) for one, states in task.predict_step(fine, 0)]


def _fine_times(trajectory: Trajectory) -> Tensor:
    """A fine grid of times, with one on either side of each impulse so that the curve jumps there."""
    own = trajectory.times.cpu().numpy()
    impulses = trajectory.drive.impulse_times if trajectory.drive else own[:0]
    after = impulses + 1e-6 * (own[-1] - own[0])
    times = np.concatenate([np.linspace(own[0], own[-1], _CURVE_POINTS), own, impulses, after])
    return torch.from_numpy(np.unique(times.clip(own[0], own[-1]))).to(trajectory.times.device)


def _draw_curve(panel: Any, name: str, times: Tensor, observed: Tensor, curve: _Curve, entry: int) -> None:
    middle = curve.values[:, entry]
    panel.plot(times, observed, ".", color="C0", label="observed")
    panel.plot(curve.times, middle, color="C1", label="fitted")
    if curve.half_widths is not None:
        # Limit the axis, since the wide band of a poorly determined state would flatten the curve.
        low, high = panel.get_ylim()
        band = middle - curve.half_widths[:, entry], middle + curve.half_widths[:, entry]
        panel.fill_between(curve.times, *band, color="C1", alpha=0.25, lw=0, label="95% band")
        panel.set_ylim(np.clip(panel.get_ylim(), 2 * low - high, 2 * high - low))
    panel.set_ylabel(name, parse_math=False)


def _draw_residuals(panel: Any, places: Tensor, residuals: Tensor) -> None:
    panel.axhline(0, color="grey", linewidth=0.8)
    panel.plot(places, residuals, ".", color="C0", markersize=4)
    panel.set_ylabel("residual")


def _draw_all(panel: Any, below: Any, name: str, fitted: Tensor, observed: Tensor) -> None:
    panel.plot(fitted, observed, ".", color="C0", markersize=4)
    middle = float(observed.nanmean())
    panel.axline((middle, middle), slope=1, color="C1")
    panel.set_ylabel(f"observed {name}", parse_math=False)
    below.sharex(panel)
    _draw_residuals(below, fitted, observed - fitted)
    below.set_xlabel(f"fitted {name}", parse_math=False)


def _label_times(task: TrajectoryTask, column: Any, times: Tensor) -> None:
    for panel in column[1:]:
        panel.sharex(column[0])
    for panel in column[:-1]:
        panel.tick_params(labelbottom=False)
    column[0].autoscale(axis="x")
    column[-1].locator_params(axis="x", nbins=4)
    ticks = [tick for tick in column[-1].get_xticks() if times[0] <= tick <= times[-1]]
    labels = task.data.format_times(torch.tensor(ticks, dtype=torch.float64))
    column[-1].set_xticks(ticks, [str(label) for label in labels])
    column[-1].set_xlabel(task.data.time_column, parse_math=False)
