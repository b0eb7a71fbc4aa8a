"""How large each sample's error is."""

import torch
from torch import Tensor

from nodeflow.ode.step.tolerance import Tolerance


class SampleTolerance(Tolerance):
    def norm(self, scaled: Tensor) -> Tensor:
        if self._norm is not None:
            # The user's norm gives one number, so it sees each sample as a batch of one.
            return torch.stack([Tolerance.norm(self, row) for row in scaled.split(1)])
        flat = self.layout.flat(scaled)
        members = flat.split(self.layout.sizes, dim=1) if self.layout.has_members else [flat]
        sizes = [torch.linalg.vector_norm(rows, dim=1) * max(rows.shape[1], 1) ** -0.5 for rows in members]
        return sizes[0] if len(sizes) == 1 else torch.stack(sizes).amax(0)
