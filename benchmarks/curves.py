"""The validation accuracy and NFE of finished runs, by epoch: `python -m benchmarks.curves RUN [RUN ...]`."""

import argparse
from pathlib import Path

import numpy as np
import yaml
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def draw(run, accuracy_panel, nfe_panel):
    config = yaml.safe_load((run / "config.yaml").read_text(encoding="utf-8"))
    name = config["model"]["init_args"]["network"]["class_path"].rpartition(".")[2]
    events = EventAccumulator(str(run), {"scalars": 0}).Reload()
    scores = events.Scalars("val/acc")
    epochs, steps_per_epoch = np.arange(1, len(scores) + 1), scores[0].step + 1
    accuracy_panel.plot(epochs, [100 * score.value for score in scores], "o-", markersize=3, label=name)
    if "nfe/forward" in events.Tags()["scalars"]:
        steps, counts = np.transpose([(point.step, point.value) for point in events.Scalars("nfe/forward")])
        nfe_panel.plot(steps / steps_per_epoch, counts, linewidth=0.8, label=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="folders such as runs/cifar/version_0")
    parser.add_argument("--output", default="curves.png")
    options = parser.parse_args()
    figure = Figure(figsize=(9, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True)
    for run in options.runs:
        draw(run, *panels)
    for panel, label in zip(panels, ("Validation accuracy, %", "NFE of a training batch"), strict=True):
        panel.set(xlabel="Epoch", ylabel=label)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.legend(loc="lower right")
    panels[1].set_ylim(bottom=0)
    figure.savefig(options.output, dpi=110)


if __name__ == "__main__":
    main()
