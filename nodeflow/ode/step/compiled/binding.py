"""Running Dynamo's guards once for many calls, by binding its graph to the tensors that the graph reads."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, fx

from nodeflow.ode.step.compiled.kernel import Kernel
from nodeflow.ode.torch_internals import refusing_side_effects

Results = tuple[Tensor | None, ...]

_copies = count()
_last_call = threading.local()


@dataclass
class Binding:
    """A kernel with the tensors that the field reads filled in."""

    kernel: Kernel
    inputs: list[Tensor | None]
    slots: list[int | None]  # where each varying tensor goes among the inputs
    outputs: list[int | None]  # where each result is among the kernel's

    def __call__(self, tensors: Sequence[Tensor]) -> Results:
        inputs: list[Any] = self.inputs.copy()
        for slot, tensor in zip(self.slots, tensors, strict=True):
            if slot is not None:
                inputs[slot] = tensor
        results = self.kernel(*inputs)
        return tuple(None if i is None else results[i] for i in self.outputs)


class Binder:
    """Compiles `function(*constants, *tensors)` whenever Dynamo's guards find the constants changed."""

    def __init__(self, function: Callable[..., Results]) -> None:
        # Dynamo limits how often it compiles one code object, so each binder gets a copy of its own.
        code = function.__code__.replace(co_name=f"{function.__name__}_{next(_copies)}")
        copy = FunctionType(code, function.__globals__)
        self._guarded = torch.compile(copy, fullgraph=True, dynamic=False, backend=_backend)

    def call(self, constants: Sequence[object], tensors: Sequence[Tensor]) -> tuple[Results, Binding]:
        """Return the results, and a binding that skips the guards for other `tensors` of this layout."""
        # A binding would skip the field's side effects in Python, so a field that has some is refused.
        with refusing_side_effects():
            results = self._guarded(*constants, *tensors)
        kernel, inputs, outputs = vars(_last_call).pop("call")
        slots = [_position(tensor, inputs) for tensor in tensors]
        read = [None if i in slots else x for i, x in enumerate(inputs)]
        return results, Binding(kernel, read, slots, [_position(result, outputs) for result in results])


def _backend(graph: fx.GraphModule, _: object) -> Callable[..., Sequence[Tensor]]:
    kernel: Kernel | None = None

    def run(*inputs: Tensor) -> Sequence[Tensor]:
        nonlocal kernel
        kernel = kernel or Kernel(graph, inputs)
        outputs = kernel(*inputs)
        _last_call.call = kernel, inputs, outputs
        return outputs

    return run


def _position(tensor: Tensor | None, among: Sequence[Tensor]) -> int | None:
    return next((i for i, other in enumerate(among) if other is tensor), None)
