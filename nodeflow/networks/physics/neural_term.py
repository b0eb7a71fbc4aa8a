"""A known law, plus a neural network for what it leaves out."""

from typing import Any

import torch
from torch import Tensor, nn

from nodeflow import ODEBlock
from nodeflow.networks.checks import check_positive
from nodeflow.networks.physics.inputs import takes_inputs


class WithNeuralTerm(ODEBlock):
    """z' = law(t, z) + net(z). The term starts at zero, and the law's parameters are fitted along with it.

    Args:
        law: The known equations. Their solver becomes this block's solver.
        width: The size of the term's one hidden layer.
        rate: The term's rough size, as a share of the state per unit of time.
        state_scale: The typical size of each entry of the state. A table supplies it.
    """

    scale: Tensor
    _law_takes_inputs = (False, False)  # when `u` is empty, and when it is not

    def __init__(
        self, law: ODEBlock, width: int = 16, rate: float = 0.1, state_scale: list[float] | None = None
    ) -> None:
        super().__init__(solver=law.solver)
        if not state_scale:
            raise ValueError("WithNeuralTerm needs state_scale: the typical size of each entry of the state.")
        check_positive(width=width, rate=rate, state_scale=min(state_scale))
        self.law, self.rate = law, rate
        self._law_takes_inputs = takes_inputs(law, False), takes_inputs(law, True)
        self.register_buffer("scale", torch.tensor(state_scale))
        output = nn.Linear(width, len(state_scale), bias=False)
        nn.init.zeros_(output.weight)
        self.net = nn.Sequential(nn.Linear(len(state_scale), width), nn.Tanh(), output)

    def guess_parameters(self, times: Tensor, values: Tensor) -> None:
        """Let the law derive its starting guess from the data, if it can."""
        if guess := getattr(self.law, "guess_parameters", None):
            guess(times, values)

    def term(self, z: Tensor) -> Tensor:
        """What the network adds to the derivative, in the data's units."""
        return self.rate * self.scale * self.net(z / self.scale)

    def dynamics(self, t: Tensor, z: Tensor, u: dict[str, Tensor] | None = None) -> Tensor:
        inputs = [u or {}] if self._law_takes_inputs[bool(u)] else []
        return self.law.dynamics(t, z, *inputs) + self.term(z)

    def __getattr__(self, name: str) -> Any:
        """Forward the optional methods `start`, `jump` and `observe` to the law."""
        return getattr(self.law, name) if name in ("start", "jump", "observe") else super().__getattr__(name)
