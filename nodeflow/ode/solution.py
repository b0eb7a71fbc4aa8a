"""What a solve returns."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from torch import Tensor

StateT = TypeVar("StateT", Tensor, tuple[Tensor, ...])


@dataclass
class Stats:
    """What one solve cost. The backward figures fill in during the backward pass.

    Attributes:
        nfe_forward: Evaluations of the field in the solve.
        nfe_backward: Evaluations in the backward pass. A step whose graph was kept needs none.
        accepted: Steps of the solve that stood.
        rejected: Attempts of the solve that were discarded.
        forward_seconds: The host's time for the solve.
        backward_seconds: The host's time for its backward pass.
        saved_bytes: An estimate of the memory that is held for the backward pass.
        engine: What ran the solve: python, inductor or native.
    """

    nfe_forward: int = 0
    nfe_backward: int = 0
    accepted: int = 0
    rejected: int = 0
    forward_seconds: float = 0.0
    backward_seconds: float = 0.0
    saved_bytes: int = 0
    engine: str = "python"


@dataclass(frozen=True)
class Event(Generic[StateT]):
    """Where a solve was stopped by its event function.

    Attributes:
        t: The time of the crossing, a differentiable float64 scalar on the CPU.
        z: The state then.
        index: Which element of the (flattened) event function crossed zero.
    """

    t: Tensor
    z: StateT
    index: int


@dataclass(frozen=True)
class Solution(Generic[StateT]):
    """The result of `solve`.

    Attributes:
        z: The state at each output time, as `[len(t), *z0.shape]`; for a tuple state, a tuple of those. After
            an event it holds only the times that were reached.
        step_times: The accepted grid with both ends, in float64 on the CPU.
        stats: What the solve cost.
        event: The event that ended the solve, if one did.
    """

    z: StateT
    step_times: Tensor
    stats: Stats
    event: Event[StateT] | None = None
