"""The user's function, as a function of the packed state."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.field.state import Layout, describe
from nodeflow.ode.torch_internals import storage_identity, unwrapped

Evaluate = Callable[[Tensor, Tensor], Tensor]


class Field:
    """Calls `function(t, z, *args)` and checks what comes back."""

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...], layout: Layout, device: str
    ) -> None:
        self.function, self.args, self.layout = function, list(args), layout
        self._expected = layout.shapes[0], layout.dtype
        # Autocast chooses each operation's precision itself, so it gets the state unrounded.
        self.as_packed = not layout.has_members and (
            layout.dtypes[0] == layout.dtype or autocast_dtype(device)
        )
        self._first_result: torch.UntypedStorage | None = None
        self._reuses_memory: bool | None = None

    def direct_call(self) -> Evaluate:
        """The same function, without any Python frame that this solve does not need."""
        return self.__call__

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        state = z if self.as_packed else self.layout.unpack(z)
        slope = self.function(t, state, *self.args)
        if self.as_packed and isinstance(slope, Tensor) and (slope.shape, slope.dtype) == self._expected:
            return self._own(slope)
        if not self.layout.matches(slope):
            raise not_a_derivative(state, slope)
        return self.layout.pack(slope)

    def _own(self, slope: Tensor) -> Tensor:
        """A copy, in case the field writes every result to one buffer. Its first two results tell."""
        if torch.compiler.is_compiling():
            return slope.clone()
        if self._reuses_memory is False:
            return slope
        if self._reuses_memory is None:
            storage = unwrapped(slope).untyped_storage()
            if self._first_result is not None:
                self._reuses_memory = storage_identity(storage) == storage_identity(self._first_result)
            self._first_result = storage if self._reuses_memory is None else None
        return slope.clone()


def not_a_derivative(state: object, result: object) -> ValueError:
    return ValueError(
        f"The field must return the derivative of the state, {describe(state)}, "
        f"but it returned {describe(result)}."
    )


def autocast_dtype(device: str) -> torch.dtype | None:
    """The precision of autocast on this type of device, or None if it is off."""
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.get_autocast_dtype(device)
    return None


def without_autocast(device: str) -> AbstractContextManager[object]:
    return nullcontext() if autocast_dtype(device) is None else torch.autocast(device, enabled=False)
