"""Encoding a field's calls to torch as plain values, which can be compared and replayed."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nodeflow.ode.field.state import nested_tensors
from nodeflow.ode.native.refusal import Refusal

# The function, its encoded arguments, whether autograd is on, and whether autocast is.
CallKey = tuple[Callable[..., Any], Any, bool, bool]

_PLAIN = frozenset((bool, int, str, range, type(None), type(...)))
_PLAIN |= {torch.dtype, torch.device, torch.layout, torch.memory_format}


def returned(*values: Any) -> Any:
    """Stands for the field's `return` statement, so that it can be recorded as its last call."""
    return list(values)


class Encoder:
    """Encodes arguments, with a number for each tensor. One that no earlier call produced is `captured`."""

    def __init__(self) -> None:
        self.captured: list[Tensor] = []
        self._tensors: list[Tensor] = []  # kept alive, so that no id is used again
        self._numbers: dict[int, int] = {}

    def note(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            self._numbers[id(tensor)] = len(self._tensors)
            self._tensors.append(tensor)

    def arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None) -> Any:
        return (tuple, *map(self, args)), self(tuple(kwargs.items())) if kwargs else None

    def __call__(self, value: Any) -> Any:
        if (number := self._numbers.get(id(value))) is not None:
            return number
        kind = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, (tuple, list)):
            return (list if kind is list else tuple), *map(self, value)
        if isinstance(value, Tensor):
            return self._capture(value)
        if isinstance(value, float):
            return float, value.hex()  # unlike a NaN, its text equals itself
        if kind is slice:
            return slice, self(value.start), self(value.stop), self(value.step)
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "bif" and value.size <= 4096:
            return kind, value.dtype, value.shape, value.tobytes()
        raise Refusal(f"it passes a {kind.__name__} to torch")

    def _capture(self, tensor: Tensor) -> Any:
        if not is_ordinary(tensor):
            raise Refusal(
                "it uses a tensor that is sparse, batched by vmap, of a subclass, or not on the CPU"
            )
        self.captured.append(tensor)
        self.note((tensor,))
        return Tensor, tensor.shape, tensor.dtype, tensor.requires_grad, tensor.is_leaf


def is_ordinary(tensor: Tensor) -> bool:
    plain = type(tensor) is Tensor or type(tensor) is nn.Parameter
    dense = plain and tensor.layout is torch.strided and not tensor.is_nested
    return dense and tensor.is_cpu and has_memory(tensor)


def has_memory(tensor: Tensor) -> bool:
    """Whether C++ can read `tensor`. It cannot if that is batched by vmap, a zero tensor, or freed."""
    try:
        return tensor.data_ptr() != 0 or tensor.numel() == 0
    except RuntimeError:
        return False


class Decoder:
    """Decodes arguments for a replay on other tensors. `captured` yields those in order of first use."""

    def __init__(self, given: Sequence[Tensor], captured: Iterator[Tensor]) -> None:
        self._tensors, self._captured = list(given), captured

    def arguments(self, code: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        args, kwargs = code
        return self._decode(args), dict(self._decode(kwargs)) if kwargs else {}

    def note(self, result: Any) -> None:
        self._tensors += nested_tensors([result])

    def _decode(self, code: Any) -> Any:
        if isinstance(code, int):
            return self._tensors[code]
        kind, *parts = code
        if kind is Tensor:
            self._tensors.append(next(self._captured))
            assert [self._tensors[-1].shape, self._tensors[-1].dtype] == parts[:2]
            return self._tensors[-1]
        if kind in (tuple, list):
            return kind(map(self._decode, parts))
        if kind is slice:
            return slice(*map(self._decode, parts))
        if kind is float:
            return float.fromhex(parts[0])
        if issubclass(kind, np.ndarray | np.generic):
            array = np.frombuffer(parts[2], parts[0]).reshape(parts[1]).copy()
            return array if issubclass(kind, np.ndarray) else array[()]
        return parts[0]


def replay(calls: Sequence[CallKey], given: Sequence[Tensor], captured: Sequence[Tensor]) -> list[Tensor]:
    """Run the recorded calls on these tensors, and return what the field would return."""
    decoder = Decoder(given, iter(captured))
    for function, arguments, *_ in calls:
        args, kwargs = decoder.arguments(arguments)
        decoder.note(result := function(*args, **kwargs))
    return result
