"""Encoders that read a series backwards in time, and sum it up in one vector."""

import torch
from torch import Tensor, nn

from nodeflow.networks.series.gaps import observed_first
from nodeflow.networks.series.recurrent import FlowingGRU, masked_inputs


class ODERNNEncoder(nn.Module):
    """The paper's encoder, which integrates across every row."""

    def __init__(self, features: int, size: int, width: int, layers: int) -> None:
        super().__init__()
        self.gru = FlowingGRU(2 * features, size, width, layers)

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Tensor:
        inputs = masked_inputs(values, observed)
        return self.gru(times.flip(1), inputs.flip(1), observed.any(-1).flip(1))[1]


class GRUEncoder(nn.Module):
    """A GRU over the observed rows alone, each with its time and the gaps on both sides."""

    def __init__(self, features: int, size: int) -> None:
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(2 * features + 3, size), nn.SiLU())
        self.gru = nn.GRU(size, size, batch_first=True)

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Tensor:
        rows, real = observed_first(observed.any(-1).flip(1))
        inputs = masked_inputs(values, observed).flip(1).take_along_dim(rows[..., None], 1)
        times = times.flip(1).gather(1, rows) * real
        to_later = -times.diff(prepend=times[:, :1])
        to_earlier = -times.diff(append=torch.zeros_like(times[:, :1]))
        # The factors bring times on [0, 1], and the gaps between some ten of them, to a spread of about 1.
        timing = torch.stack([3.5 * (times - 0.5), 10 * to_later, 10 * to_earlier], -1)
        states, _ = self.gru(self.embed(torch.cat([inputs, timing], -1)))
        return states[torch.arange(len(states), device=states.device), (real.sum(1) - 1).clamp(min=0)]
