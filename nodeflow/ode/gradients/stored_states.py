"""Where ACA keeps the states that its replay starts from."""

from torch import Tensor


class Checkpoints:
    """States of one shape, copied into a few slabs that are at most a quarter empty.

    Kept one by one, they would lie scattered among the steps' freed graphs, and the holes between them would
    double the memory that the process needs.
    """

    def __init__(self) -> None:
        self._slabs: list[Tensor] = []
        self._count = self._free = 0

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
