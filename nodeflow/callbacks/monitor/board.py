"""The solver's TensorBoard panels beyond scalars: layout, settings, histograms and figures of the steps."""

import dataclasses
import re
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nodeflow import ODEBlock
from nodeflow.callbacks.monitor.tally import Solve

_TIME_SHARE = 0.003  # histograms and figures may each take this share of the run's time
_FIGURE_COLUMNS = 40
_BIN_DECADES = 0.05

History = list[tuple[int, np.ndarray]]  # one block's (training step, step times)


class SolverBoard:
    """Writes to the Trainer's TensorBoard logger on rank 0, and does nothing elsewhere."""

    def __init__(self, trainer: Trainer, blocks: Mapping[str, ODEBlock]) -> None:
        boards = [logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger)]
        self._writer = boards[0].experiment if boards and trainer.is_global_zero else None
        self._history: dict[str, History] = defaultdict(list)
        self._sizes: dict[str, list[np.ndarray]] = defaultdict(list)
        self._histograms = _Throttled(self._write_histograms, expected_seconds=0.005)
        self._figures = _Throttled(self._write_figures, expected_seconds=0.5)
        if self._writer is not None and blocks:
            stage = trainer.state.fn.value if trainer.state.fn else ""
            self._writer.add_text(f"solver/{stage}", _settings_table(blocks), trainer.global_step)
            if stage == "fit":
                self._writer.add_custom_scalars(_layout())

    def add_steps(self, solves: Sequence[Solve], step: int) -> None:
        """Take the step times of one training batch as a sample."""
        if self._writer is None:
            return
        longest: dict[str, np.ndarray] = {}
        for block, stats, step_times in solves:
            times = step_times.numpy()
            sizes = np.abs(np.diff(times, axis=0))
            if sizes.any():
                if stats.accepted_per_sample:
                    times = times[:, np.argmax(stats.accepted_per_sample)].copy()
                self._sizes[block].append(sizes[sizes > 0])
                longest[block] = max(longest.get(block, times), times, key=len)
        for block, times in longest.items():
            history = self._history[block]
            history.append((step, times))
            if len(history) > 4 * _FIGURE_COLUMNS:
                history[:] = _evenly_spaced(history, 2 * _FIGURE_COLUMNS)
        self._histograms.run_if_due(step)
        self._figures.run_if_due(step)

    def finish(self, step: int) -> None:
        self._write_histograms(step)
        self._write_figures(step)

    def _write_histograms(self, step: int) -> None:
        while self._writer is not None and self._sizes:
            block, sizes = self._sizes.popitem()
            logs = np.log10(np.concatenate(sizes))
            # Bins of a fixed width, since TensorBoard draws nothing for values that are all equal.
            bins = np.floor(logs / _BIN_DECADES).astype(int)
            edges = np.arange(bins.min(), bins.max() + 2) * _BIN_DECADES
            heights = np.bincount(bins - bins.min())
            moments = (len(logs), logs.sum(), logs @ logs)
            self._writer.add_histogram_raw(
                f"step_size_log10/{block}", edges[0], edges[-1], *moments, edges[1:], heights, step
            )

    def _write_figures(self, step: int) -> None:
        for block, history in self._history.items():
            assert self._writer is not None
            self._writer.add_figure(f"step_times/{block}", _draw_steps(history), step, close=False)


class _Throttled:
    """Runs a costly job only as often as keeps it within its share of the run's time."""

    def __init__(self, job: Callable[[int], None], expected_seconds: float) -> None:
        self._job = job
        self._due = time.monotonic() + expected_seconds / _TIME_SHARE

    def run_if_due(self, step: int) -> None:
        start = time.monotonic()
        if start >= self._due:
            self._job(step)
            self._due = start + (time.monotonic() - start) / _TIME_SHARE


def _evenly_spaced(history: History, count: int) -> History:
    steps = [step for step, _ in history]
    return [history[i] for i in np.unique(np.searchsorted(steps, np.linspace(steps[0], steps[-1], count)))]


def _draw_steps(history: History) -> Figure:
    """A figure as wide as TensorBoard's cards, which blur anything larger."""
    figure = Figure(figsize=(3.5, 2.8), dpi=100)
    axes = figure.add_axes((0.19, 0.18, 0.76, 0.72))
    shown = _evenly_spaced(history, _FIGURE_COLUMNS)
    steps = np.concatenate([np.full(len(times), step) for step, times in shown])
    axes.plot(steps, np.concatenate([times for _, times in shown]), ".", markersize=4)
    axes.set(title="Where the solver's steps end", xlabel="training step", ylabel="time t")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _settings_table(blocks: Mapping[str, ODEBlock]) -> str:
    """A Markdown table with a column for each distinct solver."""
    columns: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name, block in blocks.items():
        fields = [field.name for field in dataclasses.fields(block.solver) if field.init]
        columns[tuple(str(getattr(block.solver, field)) for field in fields)].append(name)
    header = ["setting", *(", ".join(names) for names in columns.values())]
    body = [row for row in zip(fields, *columns, strict=True) if set(row[1:]) - {"None", "()"}]
    lines = [" | ".join("`" + re.sub(r"[`|\s]+", " ", cell) + "`" for cell in row) for row in (header, *body)]
    return "\n".join([lines[0], " | ".join(["---"] * len(header)), *lines[1:]])


def _layout() -> dict[str, dict[str, list]]:
    """The Custom Scalars tab: each chart draws the series that its patterns match."""
    charts = {
        "Solver, per batch": {
            "Forward NFE in training": "nfe/forward.*",
            "Backward NFE": "nfe/backward",
            "Forward NFE in validation": "val/nfe/forward.*",
            "Steps, accepted and rejected": "steps/(accepted|rejected)",
            "Steps of a sample, mean and maximum": "steps/per_sample_.*",
            "Rejection rate": "steps/rejection_rate",
            "Solve time in ms, forward and backward": "time/.*",
            "Memory held for backward, in MiB": "memory/saved_mb",
        },
        "Training and validation": {"Loss": "(train|val)/loss", "Accuracy or MSE": "(train|val)/(acc|mse)"},
        "Each block, per training batch": {
            "Forward NFE": "per_block/[^/]*/nfe/forward",
            "Rejection rate": "per_block/[^/]*/steps/rejection_rate",
            "Memory held for backward, in MiB": "per_block/[^/]*/memory/saved_mb",
        },
    }
    return {
        group: {title: ["Multiline", [f"^{pattern}$"]] for title, pattern in members.items()}
        for group, members in charts.items()
    }
