"""Refusing a field whose rows depend on each other, since they will be at different times."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NoReturn

import torch
from torch import Tensor, nn

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.state import Layout, is_true

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


@contextmanager
def refusing_batch_norm(layers: Iterable[nn.Module]) -> Iterator[None]:
    """Raise if a batch norm is called. Finding one is not enough, since a closure can reach a whole model."""
    with ExitStack() as hooks:
        for layer in layers:
            if isinstance(layer, _BATCH_NORMS) and (layer.training or layer.running_mean is None):
                hooks.enter_context(layer.register_forward_pre_hook(_refuse_batch_norm))
        yield


def refuse_coupled_rows(
    probe: Evaluate, layout: Layout, t: Tensor, length: Tensor, z: Tensor, slope: Tensor, rounding: float
) -> None:
    """Raise if perturbing the first row changes another's slope, or perturbing the others changes its own.

    Args:
        t: Where each sample's interval starts.
        length: The signed length of each sample's interval.
        slope: The derivative at (t, z).
        rounding: How far two evaluations at one point may differ, relatively.
    """
    slope = layout.flat(slope.detach())
    other_t, other_z = t + _perturbation(rounding) * length.nan_to_num(0.0, 1.0, -1.0), perturbed(z, rounding)
    first = torch.arange(len(z), device=z.device) == 0
    changes = []
    for rows in (first, ~first):
        again = probe(torch.where(rows, other_t, t), torch.where(layout.spread(rows), other_z, z))
        changes.append((layout.flat(again.detach()) - slope).abs().masked_fill(rows.unsqueeze(1), 0))
    size = slope.abs() + 0.1 * layout.flat(z.detach()).abs()
    if size.numel() and is_true((torch.stack(changes) > rounding * size.amax(1, keepdim=True)).any()):
        raise ValueError(
            "per_sample=True needs independent rows, but the field couples them: one sample's derivative "
            "changed with another's state or time. Check that dimension 0 of the state is a batch, with no "
            "mean, norm or attention over it, and that `t` (of shape [batch]) is lined up with the rows. Or "
            "set per_sample=False."
        )


def perturbed(z: Tensor, rounding: float) -> Tensor:
    """Move `z` slightly towards zero, which stays in most fields' domains. Zeros become slightly positive."""
    return torch.where(z == 0, _perturbation(rounding) / 16, (1 - _perturbation(rounding)) * z)


def _perturbation(rounding: float) -> float:
    return max(1 / 64, 8 * rounding)


def _refuse_batch_norm(layer: nn.Module, inputs: object) -> NoReturn:
    mode = "in training" if layer.training else "without running statistics"
    raise ValueError(
        f"per_sample=True needs independent rows, but {type(layer).__name__} {mode} couples them through the "
        "batch's mean and variance. Use GroupNorm or LayerNorm in the field, or set per_sample=False."
    )
