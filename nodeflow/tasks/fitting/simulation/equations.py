"""The user's `start`, `dynamics`, `jump` and `observe`, as checked functions of plain vectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from nodeflow import ODEBlock
from nodeflow.data.trajectories.base import Trajectory, TrajectoryData
from nodeflow.networks.physics.inputs import takes_inputs

_ARGUMENTS = {"start": "(u)", "dynamics": "(t, z, u)", "jump": "(t, z, u)", "observe": "(t, z, u)"}


def defines(network: ODEBlock, method: str) -> bool:
    found = getattr(network, method, None)
    return callable(found) and not isinstance(found, nn.Module)


def is_plain(network: ODEBlock, trajectory: Trajectory) -> bool:
    """Whether `dynamics(t, z)` is all there is to solving the trajectory."""
    own_methods = defines(network, "start") or defines(network, "observe")
    return trajectory.drive is None and not own_methods and not takes_inputs(network, offered=False)


def trainable(network: ODEBlock) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in network.named_parameters() if parameter.requires_grad}


def parameter_vector(network: ODEBlock) -> Tensor:
    """The values of all trainable parameters, on the CPU."""
    pieces = [parameter.flatten().cpu() for parameter in trainable(network).values()]
    return torch.cat([*pieces, torch.zeros(0, dtype=torch.float64)])


class Equations(nn.Module):
    """Calls a method of the network on the CPU, with its parameters taken from a `parameter_vector`."""

    def __init__(self, network: ODEBlock, input_names: Sequence[str]) -> None:
        super().__init__()
        self.network, self.input_names = network, input_names
        self._dynamics_takes_inputs = takes_inputs(network, offered=bool(input_names))
        self._shapes = {f"network.{name}": parameter.shape for name, parameter in trainable(network).items()}

    def call(self, method: str, theta: Tensor, t: Tensor, z: Tensor, u: Tensor) -> Tensor:
        named = (*self.named_parameters(), *self.named_buffers())
        tensors = {name: x.cpu() for name, x in named if not x.is_cpu}
        pieces = theta.split([shape.numel() for shape in self._shapes.values()]) if self._shapes else ()
        for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True):
            tensors[name] = piece.view(shape)
        inputs = {name: u[place] for place, name in enumerate(self.input_names)}
        return functional_call(self, tensors, (method, t, z.clone(), inputs))

    def forward(self, method: str, t: Tensor, z: Tensor, u: dict[str, Tensor]) -> Tensor:
        arguments: tuple[Any, ...] = (u,) if method == "start" else (t, z, u)
        if method == "dynamics" and not self._dynamics_takes_inputs:
            arguments = (t, z)
        result = getattr(self.network, method)(*arguments)
        if isinstance(result, list | tuple):
            result = torch.stack([x.to(z.dtype) if torch.is_tensor(x) else z.new_tensor(x) for x in result])
        if not isinstance(result, Tensor) or result.dim() > 1:
            shown = f"the shape {list(result.shape)}" if isinstance(result, Tensor) else repr(result)
            raise TypeError(f"It must return a vector, not {shown}.")
        return result.to(z.dtype).reshape(-1)


def check_equations(network: ODEBlock, data: TrajectoryData, trajectory: Trajectory) -> None:
    """Call each method once, so that a mismatch with the table gets a clear error before any solve."""
    drive, owner = trajectory.drive, type(network).__name__
    equations = Equations(network, drive.names if drive else ())
    t, z = trajectory.times[0], trajectory.initial_state
    u = torch.from_numpy(drive.at(t.numpy()[None], impulses=True)[0][0]) if drive else z.new_zeros(0)

    def checked(method: str, size: int | None, wanted: str) -> Tensor:
        try:
            result = equations.call(method, parameter_vector(network), t, z, u)
        except KeyError as error:
            raise ValueError(
                f"{owner}.{method} asks for {error}, but u has {list(equations.input_names)}. List that "
                "column in --data.covariates, --data.inputs or --data.impulses, spelt as in the equations."
            ) from error
        except (ValueError, RuntimeError, IndexError, TypeError) as error:
            if method == "start" or isinstance(error, TypeError):
                raise ValueError(f"{owner}.{method}{_ARGUMENTS[method]} fails: {error}") from error
            raise ValueError(
                f"{owner} cannot take {state}, as a float64 vector, in {method}: {error}. Do the data's "
                "value_columns or state_names match the equations?"
            ) from error
        if size is not None and len(result) != size:
            raise ValueError(
                f"{owner}.{method} returns {len(result)} values, but must give {size}: {wanted}."
            )
        return result.detach()

    state = f"the state {data.state_names}" if data.state_names else "the state that start gives"
    if defines(network, "start"):
        remedy = "List all entries in --data.state_names, or say in an observe method what is measured"
        z = checked("start", len(data.state_names) or None, f"one for each entry of {state}. {remedy}")
    checked("dynamics", len(z), f"one for each entry of {state}")
    if defines(network, "jump") and drive:
        checked("jump", len(z), f"one for each entry of {state}")
    elif drive and drive.has_impulses:
        raise ValueError(
            f"The table has impulses, so {owner} needs a method jump(t, z, u) that applies them."
        )
    if defines(network, "observe"):
        names = data.observed_names
        checked("observe", len(names), f"one for each of the columns {names}. Check --data.value_columns")
