"""The paper's Figures 4 and 5: solving to the end and back, as the adjoint method does, misses the start."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib import cbook
from matplotlib.axes import Axes
from torch import Tensor

from nodeflow import ODEBlock, Solver, SolverError, solve
from nodeflow.data.images.decoding import read_image
from nodeflow.studies.harness.evaluation import build, evaluate, require_blocks
from nodeflow.studies.harness.report import Report, new_figure, progress

Field = Callable[..., Tensor]
IMAGE_SIZE = 96


def reversibility(
    recipe: Sequence[str],
    tolerances: tuple[float, ...] = (1e-3, 1e-5, 1e-7),
    oscillator_time: float = 25.0,
    image_time: float = 3.0,
    image: Path | None = None,
    seed: int = 0,
) -> Report:
    """Solve van der Pol's equation and a random convolutional field, or a model's blocks, forwards and back.

    Args:
        tolerances: Dopri5's rtol, with atol a thousandth of it. The first is drawn; 1e-3 is ode45's default.
            A model's blocks use their own solvers instead.
        oscillator_time: End time for van der Pol's equation.
        image_time: End time for the field ReLU(conv(z)).
        image: The picture to send through that field. Null: Matplotlib's portrait of Grace Hopper.
        seed: Seed of the field's 3x3 kernel.
    """
    if recipe:
        return _model_blocks(recipe)
    if not tolerances or min(oscillator_time, image_time) <= 0:
        raise ValueError("Give at least one tolerance, and end times above 0.")
    image = image or Path(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    picture = torch.tensor(read_image(image, IMAGE_SIZE, 3) / 255).permute(2, 0, 1)
    kernel = torch.randn(3, 3, 3, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)) / 3
    initial_state = torch.tensor([2.0, 0.0], dtype=torch.float64)
    problems: dict[str, tuple[Field, Tensor, Sequence[float]]] = {
        "van der Pol": (_van_der_pol, initial_state, torch.linspace(0, oscillator_time, 1001).tolist()),
        "convolution": (lambda t, z: torch.conv2d(z, kernel, padding=1).relu(), picture, [0.0, image_time]),
    }
    rows = []
    drawn: dict[str, tuple[Tensor, Tensor]] = {}
    for name, tolerance in progress(list(product(problems, tolerances)), "Solving"):
        solver = Solver("dopri5", rtol=tolerance, atol=tolerance / 1000)
        there, back, row = _round_trip(*problems[name], solver)
        rows.append({"problem": name, "tolerance": tolerance} | row)
        drawn.setdefault(name, (there, back))

    figure, axes = new_figure(1, 4)
    _draw_orbit(axes[0, 0], *(path.numpy() for path in drawn["van der Pol"]))
    start, recovered = (path[0] for path in drawn["convolution"])
    difference = (recovered - start).abs()
    pictures = {"input": start, "forwards and back": recovered, "difference x 10": 10 * difference}
    for panel, (title, state) in zip(axes[0, 1:], pictures.items(), strict=True):
        panel.imshow(state.permute(1, 2, 0).nan_to_num().clamp(0, 1).numpy())
        panel.set(title=title, xticks=[], yticks=[])
    return Report(pd.DataFrame(rows), figure)


def _van_der_pol(t: Tensor, z: Tensor) -> Tensor:
    position, velocity = z
    return torch.stack([velocity, (0.15 - position**2) * velocity - position])


def _round_trip(
    field: Field, start: Tensor, times: Sequence[float], solver: Solver, args: tuple[Any, ...] = ()
) -> tuple[Tensor, Tensor, dict[str, float]]:
    """The states at `times` on the way there and on the way back, and how far the return misses `start`."""
    there = solve(field, start, times, solver, args)
    row: dict[str, float] = {"nfe_forward": there.stats.nfe_forward}
    try:
        back = solve(field, there.z[-1], times[::-1], solver, args)
    except SolverError:
        return there.z, torch.full_like(there.z, math.nan), {"relative_error": math.inf} | row
    error = ((back.z[-1] - start).norm() / start.norm()).item()
    return there.z, back.z.flip(0), {"relative_error": error} | row | {"nfe_back": back.stats.nfe_forward}


def _draw_orbit(panel: Axes, there: np.ndarray, back: np.ndarray) -> None:
    panel.plot(*there.T, label="forwards")
    panel.plot(*back.T, "--", label="diverged on the way back" if np.isnan(back).all() else "back")
    panel.plot(*there[0], "o", color="C0")
    panel.plot(*back[0], "o", color="C1")
    panel.set(title="van der Pol; dots mark t = 0", xlabel="position", ylabel="velocity")
    panel.legend()


def _model_blocks(recipe: Sequence[str]) -> Report:
    """A round trip through each block of a trained model, from its input on the first test batch."""
    built = build("test", [*recipe, "--trainer.limit_test_batches=1"])
    rows = []

    def measure(name: str, block: ODEBlock, inputs: tuple[Any, ...], output: Any) -> None:
        if isinstance(output, Tensor):
            span = [float(end) for end in block.t_span]
            *_, row = _round_trip(block.dynamics, inputs[0], span, block.solver, inputs[1:])
            rows.append({"block": name} | row)

    for name, block in require_blocks(built.model.network).items():
        block.register_forward_hook(partial(measure, name))
    evaluate(built)
    if not rows:
        raise ValueError(
            "No ODEBlock of this model is called as block(tensor). Try the study gradient-check."
        )
    table = pd.DataFrame(rows)
    figure, axes = new_figure(1, 1)
    axes[0, 0].barh(table["block"], table["relative_error"].replace(math.inf, math.nan))
    axes[0, 0].set(xlabel="relative error of the input after solving forwards and back")
    axes[0, 0].invert_yaxis()
    axes[0, 0].locator_params("x", nbins=4)
    return Report(table, figure)
