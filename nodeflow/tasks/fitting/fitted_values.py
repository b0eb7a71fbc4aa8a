"""The numbers that a fit has found, by name."""

import itertools

from torch import Tensor, nn

from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.tasks.fitting.initial_states import InitialStates

_MOST_VALUES_NAMED = 32


def layer_weights(network: nn.Module) -> dict[str, Tensor]:
    """The weight matrices of neural layers, as opposed to the equations' own parameters."""
    return {name: p for name, p in network.named_parameters() if ".weight" in name and p.dim() > 1}


def named_parameters(network: nn.Module) -> dict[str, float]:
    """Each value of the equations' parameters, without neural layers and large arrays."""
    layers = {name.rpartition(".")[0] for name in layer_weights(network)}
    return {
        element: number
        for name, value in network.named_parameters()
        if name.rpartition(".")[0] not in layers and value.numel() <= _MOST_VALUES_NAMED
        for element, number in zip(element_names(name, value), value.flatten().tolist(), strict=True)
    }


def element_names(name: str, array: Tensor) -> list[str]:
    indices = itertools.product(*map(range, array.shape))
    return [name + (str(list(index)) if index else "") for index in indices]


def named_starts(states: InitialStates, data: TrajectoryData) -> dict[str, float]:
    """The learned entries of the initial states, as NAME or NAME/ID. It is empty if there are too many."""
    if int(states.scale.count_nonzero()) * len(data.training) > _MOST_VALUES_NAMED:
        return {}
    return {
        start_name(name, trajectory): states(trajectory)[entry].item()
        for trajectory in data.training
        for entry, name in enumerate(data.state_names)
        if states.scale[entry]
    }


def start_name(entry: str, trajectory: Trajectory) -> str:
    return f"{entry}/{trajectory.id}" if trajectory.id else entry
