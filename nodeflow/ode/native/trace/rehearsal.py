"""Making a field's calls on stand-ins, to turn them into a graph.

The user's code never sees a stand-in, and a call that would leave a trace, such as a draw of noise, is
refused before it happens.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.codegen.graph import Value
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey, Decoder, tensors_in
from nodeflow.ode.native.trace.operations import READS_A_VALUE, OperationTracer
from nodeflow.ode.torch_internals import map_tensors

# Calls that give no tensor. Any other may let a value out into Python.
_SAFE = re.compile(
    r"shape|size|dim|ndim|ndimension|numel|nelement|__len__|dtype|device|layout|type|result_type|promote_types"
    r"|requires_grad|is_(leaf|cpu|cuda|mps|meta|sparse|nested|floating_point|complex|inference|contiguous)"
    r"|__setitem__|_set_grad_enabled"
)
_UNSAFE = frozenset(("grad.__get__", "data.__set__", "grad.__set__", "as_strided", "as_strided_"))
_CONSTRUCTORS = frozenset(("tensor", "as_tensor", "asarray", "new_tensor", "new"))


class Rehearsal:
    """One evaluation at the time `t` and the packed state `z`. `captured` grows as the field goes on."""

    def __init__(self, t: Tensor, z: Tensor, layout: Layout, captured: Sequence[Tensor]) -> None:
        self.tracer, self.layout = OperationTracer(), layout
        self.t, self.z = self.tracer.input(t, t.requires_grad), self.tracer.input(z, z.requires_grad)
        self.captured: list[tuple[Tensor, Value]] = []
        self.result: Any = None
        self._autograd = torch.is_grad_enabled()
        with self.tracer.tracing():
            given = [self.t[0].clone(), *layout.leaves(layout.unpack(self.z[0].clone()))]
        self.members = given[1:]
        self._decoder = Decoder(given, self._stand_ins(captured))

    def make(self, key: CallKey) -> None:
        function, *_, autograd, autocast = key
        if autocast:
            raise Refusal("it runs under autocast")
        if autograd != self._autograd:  # only a custom Function turns it off without a call
            raise Refusal("it uses a custom autograd.Function")
        args, kwargs = self._decoder.arguments(key)
        name, access = _name_of(function)
        if f"{name}{access}" in _UNSAFE:
            raise Refusal(f"it uses {name}")
        if _holds_tensors_as_numbers(name, args):
            raise Refusal("it puts tensors in a list of numbers (torch.stack keeps them tensors)")
        with torch.set_grad_enabled(autograd), torch.autocast("cpu", enabled=False), self.tracer.tracing():
            indexes = name in ("__getitem__", "__setitem__")
            self.result = _index(function, *args) if indexes else function(*args, **kwargs)
            self._autograd = torch.is_grad_enabled()
        if not tensors_in(self.result) and not _SAFE.fullmatch(name):
            raise Refusal(f"{READS_A_VALUE} ({name})")
        self._decoder.note(self.result)

    def _stand_ins(self, captured: Sequence[Tensor]) -> Iterator[Tensor]:
        while True:
            real = captured[len(self.captured)]
            self.captured.append(self.tracer.input(real, real.requires_grad))
            yield self.captured[-1][0]


def _name_of(function: Callable[..., Any]) -> tuple[str, str]:
    """For a property, its name and the kind of access."""
    name = getattr(function, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(getattr(function, "__self__", None), "__name__", ""), f".{name}"
    return name, ""


def _holds_tensors_as_numbers(name: str, args: Sequence[Any]) -> bool:
    """As in `torch.tensor([x, y])`, which reads their values where no tracer sees it."""
    if name in ("__getitem__", "__setitem__"):
        args = [*(args[1] if isinstance(args[1], tuple) else args[1:2]), *args[2:]]
    elif name not in _CONSTRUCTORS:
        return False
    found: list[Tensor] = []
    map_tensors(found.append, [x for x in args if isinstance(x, list | tuple)])
    return bool(found)


def _index(function: Callable[..., Any], x: Tensor, index: Any, *value: Any) -> Any:
    """`x[index]`. torch would read a 0-d index in Python, so it becomes a look-up."""
    parts = list(index) if isinstance(index, tuple) else [index]
    for place in range(len(parts) - 1, -1, -1):
        part = parts[place]
        if not value and isinstance(part, Tensor) and part.dim() == 0 and part.dtype != torch.bool:
            from_end = any(other is ... for other in parts[:place])
            side = parts[place:] if from_end else parts[:place]
            count = sum(other is not None for other in side)
            x = torch.ops.aten.index(
                x, [None] * (x.dim() - count if from_end else count) + [parts.pop(place)]
            )
    return function(x, tuple(parts) if isinstance(index, tuple) or not parts else index, *value)
