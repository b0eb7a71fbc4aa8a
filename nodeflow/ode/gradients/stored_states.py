"""Where ACA keeps the states that its replay starts from."""

from collections.abc import Callable, Iterator
from itertools import pairwise

from torch import Tensor

from nodeflow.ode.gradients.schedule import OnlineSchedule, states_to_keep


class Checkpoints:
    """States of one shape, copied into a few slabs that are at most a quarter empty.

    Kept one by one, they would lie scattered among the steps' freed graphs, and the holes between them would
    double the memory that the process needs.
    """

    def __init__(self) -> None:
        self._slabs: list[Tensor] = []
        self._count = self._free = 0

    def __len__(self) -> int:
        return self._count

    def append(self, z: Tensor) -> None:
        if not self._free:
            self._free = max(self._count // 4, 1)
            # In the memory format of z, so that the replay picks the same kernels.
            self._slabs.append(z.new_empty_strided((self._free, *z.shape), (z.numel(), *z.stride())))
        self._slabs[-1][-self._free].copy_(z)
        self._count, self._free = self._count + 1, self._free - 1

    def slabs(self) -> list[Tensor]:
        """The states in order, stacked in pieces."""
        return [*self._slabs[:-1], self._slabs[-1][: -self._free or None]]


class FewCheckpoints:
    """At most `limit` states, with the first and the last. The others are recomputed when they are wanted."""

    def __init__(self, limit: int) -> None:
        self._limit, self._schedule = limit, OnlineSchedule(limit)
        self._held: dict[int, Tensor] = {}  # in order, by the number of steps before each
        self._steps = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def longest_gap(self) -> int:
        return max(b - a for a, b in pairwise([0, *self._held, self._steps]))

    def append(self, z: Tensor) -> None:
        self._steps += 1
        if (dropped := self._schedule.admit(self._steps)) is not None:
            del self._held[dropped]
        self._held[self._steps] = z

    def slabs(self) -> list[Tensor]:
        """Hand over the last state. The rest stay here, so that the backward pass can free them in turn."""
        return [self._held.pop(self._steps).unsqueeze(0)]

    def backwards(
        self, first: Tensor, last: Tensor, advance: Callable[[int, Tensor], Tensor]
    ) -> Iterator[Tensor]:
        """All states from the last to the first. `advance(i, z)` takes state i to the next."""
        yield last
        for target in reversed(range(self._steps)):
            start, z = next(reversed(self._held.items()), (0, first))
            keep = set(states_to_keep(start, target, self._limit - 2 - len(self._held)))
            for i in range(start, target):
                z = advance(i, z)
                if i + 1 in keep:
                    self._held[i + 1] = z
            self._held.pop(target, None)
            yield z
