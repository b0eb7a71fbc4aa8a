"""Tracing a field, by running its recorded calls on proxy tensors.

The user's code never sees a proxy. A call with a side effect, such as drawing random numbers, is refused
before it runs.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.field.comparisons import Comparisons
from nodeflow.ode.field.state import Layout, nested_tensors
from nodeflow.ode.native.codegen.graph import Value
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey, Decoder, returned
from nodeflow.ode.native.trace.operations import READS_A_VALUE, OperationTracer
from nodeflow.ode.step.stiff.hidden import HiddenInputs

# These calls may return something other than a tensor. Any other that does could leak a value into Python.
_SAFE = re.compile(
    r"shape|size|dim|ndim|ndimension|numel|nelement|__len__|dtype|device|layout|type|result_type|promote_types"
    r"|requires_grad|is_(leaf|cpu|cuda|mps|meta|sparse|nested|floating_point|complex|inference|contiguous)"
    r"|__setitem__|_set_grad_enabled"
)
_UNSAFE = frozenset(("grad.__get__", "data.__set__", "grad.__set__", "as_strided", "as_strided_"))
_CONSTRUCTORS = frozenset(("tensor", "as_tensor", "asarray", "new_tensor", "new"))


class FieldTracer:
    """Traces one evaluation at the time `t` and the packed state `z`. `captured` grows with each call."""

    def __init__(self, t: Tensor, z: Tensor, layout: Layout, captured: Sequence[Tensor]) -> None:
        self.operations, self.layout = OperationTracer(), layout
        self.t, self.z = self.operations.input(t, t.requires_grad), self.operations.input(z, z.requires_grad)
        self.captured: list[tuple[Tensor, Value]] = []
        self.result: Any = None
        self._autograd = torch.is_grad_enabled()
        self._hidden = HiddenInputs(self.t[0], self.z[0]) if t.requires_grad else None  # for a Jacobian
        with self.operations.tracing():
            given = [self.t[0].clone(), *layout.leaves(layout.unpack(self.z[0].clone()))]
        self.comparisons = Comparisons(*given)
        self._members = [(member, self.operations.read(member)) for member in given[1:]]
        self._real, self._decoder = captured, Decoder(given, self._proxies(captured))

    @property
    def changes_the_state(self) -> bool:
        return any((self.operations.read(x).at != before.at).any() for x, before in self._members)

    def trace(self, key: CallKey) -> None:
        function, arguments, autograd, autocast = key
        if autocast:
            raise Refusal("it runs under autocast")
        if autograd != self._autograd:  # only a custom Function switches autograd off unseen
            raise Refusal("it uses a custom autograd.Function")
        args, kwargs = self._decoder.arguments(arguments)
        name, access = _name_of(function)
        self._refuse_untraceable(name, access, args, kwargs)
        without_autocast = torch.autocast("cpu", enabled=False)
        with torch.set_grad_enabled(autograd), without_autocast, self.operations.tracing():
            if name in ("__getitem__", "__setitem__"):
                self.result = self._index(function, *args)
            elif name in ("full", "full_like", "new_full") and isinstance(args[-1], Tensor) and args[1:]:
                *others, fill = args  # torch would convert the fill value to a Python number
                zeros = function(*others, 0.0 if fill.is_floating_point() else 0, **kwargs)
                self.result = zeros.copy_(fill.detach())
            else:
                self.result = function(*args, **kwargs)
            self._autograd = torch.is_grad_enabled()
            if function is not returned:
                self.comparisons.note(function, args, kwargs, self.result)
        if not list(nested_tensors([self.result])) and not _SAFE.fullmatch(name):
            raise Refusal(f"{READS_A_VALUE} ({name})")
        if self._hidden is not None:
            self._hidden.note(function, args, kwargs, self.result)
            if function is returned and self._hidden.of(self.result):
                raise Refusal("it hides t or z from autograd, so that its Jacobian needs differences")
        self._decoder.note(self.result)

    def _refuse_untraceable(self, name: str, access: str, args: Any, kwargs: dict[str, Any]) -> None:
        if f"{name}{access}" in _UNSAFE:
            raise Refusal(f"it uses {name}")
        later = list(nested_tensors([args[1:], *kwargs.values()]))
        in_lists = list(nested_tensors(_lists_of_numbers(name, args, kwargs)))
        if in_lists or (name == "tensor_split" and later):
            raise Refusal(
                "it gives torch tensors in place of a list of numbers (torch.stack keeps them tensors)"
            )
        # The proxies do not record that one captured tensor was computed from another.
        by_captured = name == "grad" and any(x is own for x in later for own, _ in self.captured)
        if by_captured and not all(x.is_leaf for x in self._real):
            raise Refusal("it differentiates by a tensor from outside, and uses one that was computed there")

    def _index(self, function: Callable[..., Any], x: Tensor, index: Any, *value: Any) -> Any:
        """Trace `x[index]` or an assignment to it. torch would convert a 0-d index to a Python number."""
        parts = list(index) if isinstance(index, tuple) else [index]
        for place, part in reversed(list(enumerate(parts))):
            if not isinstance(part, Tensor) or part.dim() or part.dtype == torch.bool:
                continue
            if self.operations.graph.is_constant(self.operations.read(part)):
                parts[place] = int(part)
            elif not value:
                from_end = any(other is ... for other in parts[:place])
                count = sum(other is not None for other in (parts[place:] if from_end else parts[:place]))
                subscripts = [None] * (x.dim() - count if from_end else count) + [parts.pop(place)]
                x = self.operations.copy_as_view(torch.ops.aten.index(x, subscripts), of=x)
        return function(x, tuple(parts) if isinstance(index, tuple) or not parts else parts[0], *value)

    def _proxies(self, captured: Sequence[Tensor]) -> Iterator[Tensor]:
        while True:
            real = captured[len(self.captured)]
            self.captured.append(self.operations.input(real, real.requires_grad))
            yield self.captured[-1][0]


def _name_of(function: Callable[..., Any]) -> tuple[str, str]:
    """The function's name and an empty string, or for a property its name and the kind of access."""
    name = getattr(function, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(getattr(function, "__self__", None), "__name__", ""), f".{name}"
    return name, ""


def _lists_of_numbers(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that torch reads as lists of numbers, unseen by a tracer: `torch.tensor([x, y])`."""
    if name in ("__getitem__", "__setitem__"):
        args = [*(args[1] if isinstance(args[1], tuple) else args[1:2]), *args[2:]]
    elif name not in _CONSTRUCTORS:
        return []
    return [x for x in (*args, *kwargs.values()) if isinstance(x, list | tuple)]
