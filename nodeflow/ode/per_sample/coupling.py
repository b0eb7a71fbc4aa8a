"""Refusing a field whose rows depend on each other, since they will be at different times."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import NoReturn

import torch
from torch import Tensor, nn

from nodeflow.ode.field.function import Evaluate
from nodeflow.ode.field.state import Layout, is_true

_BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm


def refuse_coupled_rows(
    probe: Evaluate,
    layers: Iterable[nn.Module],
    layout: Layout,
    t: Tensor,
    length: Tensor,
    z: Tensor,
    rounding: float,
) -> None:
    """In three evaluations: as things are, with the first row disturbed, and with all the others disturbed.

    Args:
        t: Where each sample's interval starts.
        length: How far it goes from there, with its sign.
        rounding: How far two evaluations at one point may differ, relatively.
    """
    with ExitStack() as hooks:
        # Only a layer that is called counts: a closure can reach all of a model.
        for layer in layers:
            if isinstance(layer, _BATCH_NORMS) and (layer.training or layer.running_mean is None):
                hooks.enter_context(layer.register_forward_pre_hook(_refuse_batch_norm))
        slope = layout.flat(probe(t, z).detach())

    nudge = max(1 / 64, 8 * rounding)  # towards zero and not past it, which stays in most fields' domains
    other_t = t + nudge * length.nan_to_num(0.0, 1.0, -1.0)
    other_z = torch.where(z == 0, nudge / 16, (1 - nudge) * z)
    first = torch.arange(len(z), device=z.device) == 0
    changes = []
    for disturbed in (first, ~first):
        again = probe(torch.where(disturbed, other_t, t), torch.where(layout.spread(disturbed), other_z, z))
        changes.append((layout.flat(again.detach()) - slope).abs().masked_fill(disturbed.unsqueeze(1), 0))
    size = slope.abs() + 0.1 * layout.flat(z.detach()).abs()
    if size.numel() and is_true((torch.stack(changes) > rounding * size.amax(1, keepdim=True)).any()):
        raise ValueError(
            "per_sample=True needs independent rows, but the field couples them: one sample's derivative "
            "changed with another's state or time. Check that dimension 0 of the state is a batch, with no "
            "mean, norm or attention over it, and that `t` (of shape [batch]) is lined up with the rows. Or "
            "set per_sample=False."
        )


def _refuse_batch_norm(layer: nn.Module, inputs: object) -> NoReturn:
    mode = "in training" if layer.training else "without running statistics"
    raise ValueError(
        f"per_sample=True needs independent rows, but {type(layer).__name__} {mode} couples them through the "
        "batch's mean and variance. Use GroupNorm or LayerNorm in the field, or set per_sample=False."
    )
