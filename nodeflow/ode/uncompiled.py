"""Keeping a caller's `torch.compile` out of the integration loop, which is Python control flow."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


def uncompiled(function: Callable[P, R]) -> Callable[P, R]:
    """`torch.compiler.disable`, but those who never compile are spared the compiler's slow import."""
    disabled = torch._disable_dynamo(function)

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        may_compile = torch.compiler.is_compiling() or "torch._dynamo" in sys.modules
        return (disabled if may_compile else function)(*args, **kwargs)

    return call
