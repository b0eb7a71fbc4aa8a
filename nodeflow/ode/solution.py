"""What a solve returns."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from torch import Tensor

StateT = TypeVar("StateT", Tensor, tuple[Any, ...], dict[Any, Any])


@dataclass
class Stats:
    """What one solve cost. The backward figures fill in during the backward pass.

    Attributes:
        nfe_forward: Evaluations of the field in the solve.
        nfe_backward: Evaluations in the backward pass. A step whose graph was kept needs none.
        accepted: The steps that were accepted.
        rejected: The attempts that were rejected.
        forward_seconds: The host's time for the solve.
        backward_seconds: The host's time for its backward pass.
        saved_bytes: An estimate of the memory that is held for the backward pass.
        engine: What ran the solve: python, inductor or native.
        accepted_per_sample: With `per_sample`, each sample's steps. `accepted` is then the largest.
        rejected_per_sample: With `per_sample`, each sample's rejected attempts.
    """

    nfe_forward: int = 0
    nfe_backward: int = 0
    accepted: int = 0
    rejected: int = 0
    forward_seconds: float = 0.0
    backward_seconds: float = 0.0
    saved_bytes: int = 0
    engine: str = "python"
    accepted_per_sample: tuple[int, ...] = field(default=(), repr=False)
    rejected_per_sample: tuple[int, ...] = field(default=(), repr=False)

    def count_samples(self, accepted: Iterable[int], rejected: Iterable[int]) -> None:
        self.accepted_per_sample, self.rejected_per_sample = tuple(accepted), tuple(rejected)
        self.accepted = max(self.accepted_per_sample, default=0)
        self.rejected = max(self.rejected_per_sample, default=0)


@dataclass(frozen=True)
class Event(Generic[StateT]):
    """Where a solve was stopped by its event function.

    With `per_sample`, each attribute has an entry for each sample. One that has met no event has the index
    -1, no indices, and the time and state of its end.

    Attributes:
        t: The time of the crossing, a differentiable float64 scalar on the CPU.
        z: The state then.
        index: Which element of the (flattened) event function crossed zero. The first of `indices`.
        indices: Every element that crossed at that moment, up to rounding, in ascending order.
    """

    t: Tensor
    z: StateT
    index: int | Tensor
    indices: tuple[int, ...] | tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Solution(Generic[StateT]):
    """The result of `solve`.

    Attributes:
        z: The state at each output time, as `[len(t), *z0.shape]`; for a tuple or a dict, that of each
            member. After an event it holds only the times that were reached; with `per_sample` it holds all,
            and a sample stays at its event.
        step_times: The accepted grid with both ends, in float64 on the CPU. With `per_sample` it is
            `[steps + 1, batch]`, and a sample with fewer steps repeats its last time.
        stats: What the solve cost.
        event: The event that ended the solve, if one did.
    """

    z: StateT
    step_times: Tensor
    stats: Stats
    event: Event[StateT] | None = None
