"""Recurrent baselines, which predict each row from the observations before it."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from nodeflow import Solver, solve
from nodeflow.networks.checks import check_positive
from nodeflow.networks.series.base import Reconstruction, SeriesNetwork, tanh_mlp
from nodeflow.networks.series.gaps import latest


class MaskedGRU(nn.Module):
    """A GRU that walks along all rows, and takes its input only at those with an observation."""

    def __init__(self, inputs: int, size: int) -> None:
        super().__init__()
        self.cell = nn.GRUCell(inputs, size)

    def drift(self, state: Tensor, gap: Tensor) -> Tensor:
        """The state after a time `gap` [series, 1] without input."""
        return state

    def forward(
        self, times: Tensor, inputs: Tensor, seen: Tensor, decay: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return the state before each row's update, multiplied by its `decay`, and the final state."""
        # Time stands still until the first observation, so that rows added before it change nothing.
        gaps = pad(times.diff() * (seen.cumsum(1) > 0)[:, :-1], (1, 0))
        state, reached = inputs.new_zeros(len(inputs), self.cell.hidden_size), []
        decays = [None] * times.shape[1] if decay is None else decay.unbind(1)
        rows = zip(gaps.split(1, 1), inputs.unbind(1), seen.split(1, 1), decays, strict=True)
        for gap, row, row_seen, factor in rows:
            state = self.drift(state, gap)
            reached.append(state if factor is None else state * factor)
            state = self.cell(row, reached[-1]).where(row_seen, state)
        return torch.stack(reached, 1), state


class FlowingGRU(MaskedGRU):
    """The ODE-RNN: between rows, the state follows an ODE in Euler steps of at most `step_size`."""

    def __init__(self, inputs: int, size: int, width: int, layers: int, step_size: float = 0.02) -> None:
        super().__init__(inputs, size)
        self.field = tanh_mlp(size, width, layers)
        self.step_size = step_size

    def drift(self, state: Tensor, gap: Tensor) -> Tensor:
        steps = max(1, math.ceil(float(gap.abs().max()) / self.step_size))
        solver = Solver("euler", step_size=1 / steps, gradient="naive")
        # Each series has its own gap, so each is stretched to the same unit interval.
        return solve(lambda _, h: gap * self.field(h), state, (0.0, 1.0), solver).z[-1]


def masked_inputs(values: Tensor, observed: Tensor) -> Tensor:
    """The observed values, with 0 for the others, beside the mask."""
    return torch.cat([values.where(observed, 0), observed.to(values.dtype)], -1)


def _history(times: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
    """The age and value of each feature's last observation before each row."""
    when, last, _ = (pad(x[:, :-1], (0, 0, 1, 0)) for x in latest(times, values, observed))
    return times[..., None] - when, last


class _Baseline(SeriesNetwork):
    def __init__(self, features: int, hidden_size: int, further_inputs: int = 0) -> None:
        super().__init__(features)
        check_positive(hidden_size=hidden_size)
        inputs = hidden_size + further_inputs
        self.readout = nn.Sequential(nn.Linear(inputs, 100), nn.Tanh(), nn.Linear(100, features))

    def _read(self, states: Tensor) -> Reconstruction:
        return Reconstruction(self.readout(states)[None], states.new_zeros(len(states)))


class GapRNN(_Baseline):
    """A GRU that is told the time since the last observation: "RNN" in the paper's Table 4.

    Args:
        features: The number of measured columns. The command line takes it from the data.
        hidden_size: The size of the state.
    """

    def __init__(self, features: int = 1, hidden_size: int = 30) -> None:
        super().__init__(features, hidden_size, further_inputs=features)
        self.gru = MaskedGRU(3 * features, hidden_size)

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Reconstruction:
        age, _ = _history(times, values, observed)
        states, _ = self.gru(times, torch.cat([masked_inputs(values, observed), age], -1), observed.any(-1))
        return self._read(torch.cat([states, age], -1))


class GRUD(_Baseline):
    """GRU-D (Che et al., 2018), whose state and missing inputs fade with age: "RNN-GRU" in Table 4.

    Args:
        features: The number of measured columns. The command line takes it from the data.
        hidden_size: The size of the state.
    """

    def __init__(self, features: int = 1, hidden_size: int = 30) -> None:
        super().__init__(features, hidden_size)
        self.gru = MaskedGRU(2 * features, hidden_size)
        self.state_fading = nn.Linear(features, hidden_size)
        self.input_fading = nn.Parameter(torch.ones(features))

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Reconstruction:
        age, last = _history(times, values, observed)
        filled = values.where(observed, last * torch.exp(-(self.input_fading * age).relu()))
        inputs = torch.cat([filled, observed.to(values.dtype)], -1)
        states, _ = self.gru(times, inputs, observed.any(-1), torch.exp(-self.state_fading(age).relu()))
        return self._read(states)


class ODERNN(_Baseline):
    """A GRU whose state follows an ODE between observations, in Euler steps (Rubanova et al., 2019).

    Args:
        features: The number of measured columns. The command line takes it from the data.
        hidden_size: The size of the state.
        width: The units in each hidden layer of the ODE's field.
        layers: The field's hidden layers.
    """

    def __init__(self, features: int = 1, hidden_size: int = 30, width: int = 100, layers: int = 2) -> None:
        super().__init__(features, hidden_size)
        self.gru = FlowingGRU(2 * features, hidden_size, width, layers)

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Reconstruction:
        states, _ = self.gru(times, masked_inputs(values, observed), observed.any(-1))
        return self._read(states)
