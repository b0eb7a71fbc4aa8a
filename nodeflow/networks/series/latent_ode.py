"""The latent ODE of Rubanova et al. (2019)."""

import math
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from nodeflow import ODEBlock, Solver, solve
from nodeflow.networks.checks import check_positive
from nodeflow.networks.series.base import Reconstruction, SeriesNetwork, tanh_mlp
from nodeflow.networks.series.encoders import GRUEncoder, ODERNNEncoder

_NODES_PER_UNIT_TIME = 256


class LatentDynamics(ODEBlock):
    """The latent state's ODE: an MLP of the state, times a gain."""

    def __init__(self, size: int, width: int, layers: int, gain: float) -> None:
        super().__init__(solver=Solver("dopri5", rtol=1e-3, atol=1e-4))
        self.net = tanh_mlp(size, width, layers)
        self.gain = gain

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        return self.gain * self.net(z)


class LatentODE(SeriesNetwork):
    """A latent ODE, which encodes a series as a Gaussian initial state, solves an ODE and decodes it.

    The default sizes are the paper's.

    Args:
        features: The number of measured columns. The command line takes it from the data.
        latent_size: The size of the latent state.
        encoder: "ode_rnn" integrates between observations. "gru" is told their times, and is cheaper.
        encoder_size: The size of the encoder's state.
        width: The units in each hidden layer of an ODE's field.
        layers: A field's hidden layers.
        gain: Multiplies the latent field. Above 1, quick changes are learned sooner.
        samples: Draws from the posterior for each series in training. Evaluation uses its mean.
    """

    # Version 1 always shared its steps across the batch, and its models must keep their predictions. No
    # migration can see to that, because a network is also stored alone. So bare weights are told apart by
    # torch's version number, as BatchNorm's are, and a model pickled in version 1 gets this class default.
    _version = 2
    _own_steps = False

    def __init__(
        self,
        features: int = 1,
        latent_size: int = 15,
        encoder: Literal["ode_rnn", "gru"] = "ode_rnn",
        encoder_size: int = 30,
        width: int = 300,
        layers: int = 4,
        gain: float = 1.0,
        samples: int = 3,
    ) -> None:
        super().__init__(features)
        check_positive(latent_size=latent_size, encoder_size=encoder_size, gain=gain, samples=samples)
        if encoder not in ("ode_rnn", "gru"):
            raise ValueError(f"encoder must be 'ode_rnn' or 'gru'; got {encoder!r}.")
        if encoder == "gru":
            self.encoder: nn.Module = GRUEncoder(features, encoder_size)
        else:
            self.encoder = ODERNNEncoder(features, encoder_size, width, layers)
        self.to_posterior = nn.Linear(encoder_size, 2 * latent_size)
        self.ode = LatentDynamics(latent_size, width, layers, gain)
        self.readout = nn.Linear(latent_size, features)
        self.samples = samples
        self._own_steps = True

    def forward(self, times: Tensor, values: Tensor, observed: Tensor) -> Reconstruction:
        mean, std = self.posterior(times, values, observed)
        kl = ((mean.square() + std.square() - 1) / 2 - std.log()).sum(-1)
        starts = mean[None]
        if self.training:
            starts = mean + std * torch.randn_like(starts.expand(self.samples, -1, -1))
        return Reconstruction(self.decode(starts, times), kl)

    def posterior(self, times: Tensor, values: Tensor, observed: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation [series, latent_size] of the latent state at time 0."""
        mean, spread = self.to_posterior(self.encoder(times, values, observed)).to(times.dtype).chunk(2, -1)
        # The posterior starts narrow, since a wide one's noise would swamp an untrained encoder's signal.
        return mean, softplus(spread - 4) + 1e-6

    def decode(self, starts: Tensor, times: Tensor) -> Tensor:
        """The curves at `times` [series, rows] from the latent `starts` [samples, series, latent_size]."""
        solver = self.ode.solver
        adaptive_aca = solver.adaptive and solver.gradient == "aca"
        can_step_per_sample = self._own_steps and adaptive_aca and not solver.sync_steps
        too_long = times.shape[1] > _NODES_PER_UNIT_TIME
        if solver.per_sample or (can_step_per_sample and (too_long or (times != times[:1]).any())):
            return self.readout(self._at_own_times(starts, times)).to(times.dtype)
        nodes = _shared_times(times)
        curves = self.readout(self.ode.trajectory(starts, nodes)).to(times.dtype).movedim(0, 2)
        after = torch.searchsorted(nodes, times.contiguous()).clamp(max=len(nodes) - 1)
        before = (after - 1).clamp(min=0)
        share = ((times - nodes[before]) / (nodes[after] - nodes[before])).where(after > before, 0)
        first, last = (curves.take_along_dim(rows[None, ..., None], 2) for rows in (before, after))
        return first.lerp(last, share[..., None])

    def _at_own_times(self, starts: Tensor, times: Tensor) -> Tensor:
        """The latent states [samples, series, rows, latent_size], each series with steps of its own."""
        # The solver needs times that start at 0 and increase strictly, with repeats only at the end.
        times = times.repeat(len(starts), 1)
        places = (times.diff(prepend=torch.zeros_like(times[:, :1])) > 0).cumsum(1)
        rising = pad(times[:, -1:].expand_as(times), (1, 0)).scatter(1, places, times)
        solver = replace(self.ode.solver, per_sample=True)
        solution = solve(self.ode.dynamics, starts.flatten(0, 1), rising.T, solver)
        self.ode.record(solution)
        return solution.z.transpose(0, 1).take_along_dim(places[..., None], 1).unflatten(0, starts.shape[:2])

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: dict[str, Any], *args: Any) -> None:
        self._own_steps = metadata.get("version") != 1
        super()._load_from_state_dict(state, prefix, metadata, *args)


def _shared_times(times: Tensor) -> Tensor:
    """The batch's distinct times or, if there are many, a fine grid to interpolate in.

    Solving every series at every other's times would grow with the square of the batch.
    """
    distinct = torch.cat([times.new_zeros(1), times.flatten()]).unique()
    end = float(distinct[-1])
    count = math.ceil(_NODES_PER_UNIT_TIME * max(end, 1)) + 1
    if len(distinct) <= count:
        return distinct
    return torch.linspace(0, end, count, dtype=times.dtype, device=times.device)
