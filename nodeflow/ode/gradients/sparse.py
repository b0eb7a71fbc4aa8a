"""The gradient of a sparse tensor as dense values, which the adjoint can integrate."""

import torch
from torch import Tensor


class Entries:
    """Converts a tensor's gradient to dense values and back. If `masked`, only its stored entries count."""

    def __init__(self, tensor: Tensor, masked: bool) -> None:
        self._tensor = tensor
        self._pattern = tensor.detach().to_sparse_coo().coalesce() if masked else None

    def zeros(self) -> Tensor:
        if self._pattern is not None:
            return torch.zeros_like(self._pattern.values())
        return torch.zeros(self._tensor.shape, dtype=self._tensor.dtype, device=self._tensor.device)

    def of(self, grad: Tensor | None) -> Tensor:
        if grad is None:
            return self.zeros()
        if self._pattern is None:
            return grad.to_dense()
        grad = grad if grad.layout == torch.strided else grad.to_sparse_coo().coalesce()
        return grad.sparse_mask(self._pattern).coalesce().values()

    def gradient(self, values: Tensor) -> Tensor:
        if self._pattern is None:
            return values
        tensor, indices = self._tensor, self._pattern.indices()
        grad = torch.sparse_coo_tensor(
            indices, values, tensor.shape, is_coalesced=True, check_invariants=False
        )
        in_blocks = tensor.layout in (torch.sparse_bsr, torch.sparse_bsc)
        blocksize = tensor.values().shape[1:3] if in_blocks else None
        return grad.to_sparse(layout=tensor.layout, blocksize=blocksize)
