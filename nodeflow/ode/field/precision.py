"""How finely a device really computes, which for float32 depends on torch's settings."""

from collections.abc import Iterable
from operator import attrgetter

import torch

_FLOAT32_SETTINGS = {
    "cuda": attrgetter("cuda.matmul", "cudnn.conv", "cudnn.rnn")(torch.backends),
    "cpu": attrgetter("mkldnn.matmul", "mkldnn.conv", "mkldnn.rnn")(torch.backends),
}
_SHORTCUTS = {"tf32": 2.0**-10, "bf16": 2.0**-7}
ROUNDING_IN_SPACINGS = 100
NOISE_SHARE = 0.1  # of that bound, which is what a single evaluation usually shows


def resolution(dtype: torch.dtype, device: str) -> float:
    """The relative spacing of the numbers that kernels may work with. CUDA's convolutions default to TF32."""
    settings = _FLOAT32_SETTINGS.get(device, ()) if dtype.to_real() == torch.float32 else ()
    return max([torch.finfo(dtype).eps, *(_SHORTCUTS.get(setting.fp32_precision, 0) for setting in settings)])


def rounding_of(dtypes: Iterable[torch.dtype], device: str) -> float:
    """How far two evaluations at one point may differ, relatively, where kernels sum in any order."""
    return min(ROUNDING_IN_SPACINGS * max(resolution(dtype, device) for dtype in dtypes), 0.05)
