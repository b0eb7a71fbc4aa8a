"""Telling equations that take inputs from those that do not."""

import inspect

from torch import nn

from nodeflow import ODEBlock


def takes_inputs(block: ODEBlock, offered: bool) -> bool:
    """Whether to pass `u` to `dynamics`. If that argument is optional, it is passed only when `offered`."""
    field = block.func if type(block).dynamics is ODEBlock.dynamics and block.func else block.dynamics
    try:
        signature = inspect.signature(field.forward if isinstance(field, nn.Module) else field)
    except ValueError:  # a built-in function
        return False
    return _accepts(signature, 3) and (offered or not _accepts(signature, 2))


def _accepts(signature: inspect.Signature, arguments: int) -> bool:
    try:
        signature.bind(*[None] * arguments)
    except TypeError:
        return False
    return True
