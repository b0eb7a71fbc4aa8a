"""Guards, which check that a field still makes the calls to torch for which it was compiled.

The calls of all evaluations so far form a tree, with a program at each leaf. Every solve runs the field once
and walks down that tree. Any change in the field (a number, a flag, a layer, a shape) shows as a different
call, which starts a new branch that is then traced. Calls that depend on the time or the state are not
executed, and return placeholders. The other calls are executed, since the field may keep their results.
"""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nodeflow.ode.field.state import Layout, nested_tensors
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal
from nodeflow.ode.native.trace.calls import CallKey, Encoder, returned
from nodeflow.ode.native.trace.program import Derivatives, Program
from nodeflow.ode.native.trace.tracer import FieldTracer
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import needs_autograd

_MOST_BRANCHES = 512  # limits the tree, to which a changing index or exponent keeps adding branches
_VARYING = 4  # a Python number that has had this many values is passed as a tensor from then on
_ARITHMETIC = frozenset(
    (Tensor.mul, Tensor.add, Tensor.sub, Tensor.div, Tensor.__rsub__, Tensor.__rtruediv__)
)
_EXECUTE: Any = object()


class TracePoint(NamedTuple):
    """Where the field is traced, and for which derivatives."""

    t: np.ndarray  # one time, or with `per_sample` one for each row
    z: Tensor  # packed
    layout: Layout
    derivatives: Derivatives


class _Node(dict[Hashable, Any]):
    """A call and its result. It maps each next call to a node, a program, or the reason for a refusal."""

    __slots__ = ("result", "values_seen")

    def __init__(self, result: Any) -> None:
        self.result, self.values_seen = result, 0  # how many values the next call's scalar has had


class _GuardTree:
    roots = _Node(None)
    branches = 0


class GuardedEvaluation(TorchFunctionMode):
    """One evaluation of a field on placeholders, which finds or traces its program.

    Attributes:
        captured: The tensors from outside that it used.
        scalars: The captured tensors that replace Python numbers whose values keep changing.
        traced: Whether it left the known tree, and so had to be traced.
        placeholders: Weak references to the placeholders. One that stays alive was stored by the field.
    """

    def __init__(self, point: TracePoint, may_trace: bool) -> None:
        super().__init__()
        self.point, self._may_trace = point, may_trace
        self._node: Any = _root(point)
        self._encode = Encoder()
        self.captured, self.traced = self._encode.captured, False
        self.scalars: list[Tensor] = []
        self.placeholders: list[weakref.ref[Tensor]] = []
        self._calls: list[CallKey] = []
        self._new_scalars: list[_Node] = []
        self._tracer: FieldTracer | None = None
        self._error: BaseException | None = None

    def run(self, f: Callable[..., Any], args: Sequence[Any]) -> Program:
        layout, (t, *members) = self.point.layout, self._fresh(self._node.result)
        try:
            with self:
                slope = f(t, layout.assemble(members), *args)
            if self._error is not None:  # the field caught the error, which must not be lost
                raise self._error
            if not layout.matches(slope):
                raise Refusal("it does not return the derivative of the state")
            return self._step(returned, tuple(layout.leaves(slope)), None)
        finally:
            self._encode, self._error = Encoder(), None  # this releases the placeholders

    def count_new_scalars(self) -> None:
        """Call this only after the second evaluation, because the counts change the path in the tree."""
        for node in self._new_scalars:
            node.values_seen += 1

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._error is not None:  # the field's context managers are exiting after an error
            return function(*args, **kwargs or {})
        try:
            varies = function in _ARITHMETIC and not kwargs and self._node.values_seen >= _VARYING
            traced_args = self._as_tensors(args) if varies else args
            result = self._step(function, traced_args, kwargs).result
        except BaseException as error:
            self._error = error
            raise
        if result is not _EXECUTE:
            return self._fresh(result)
        self._encode.note(nested_tensors((result := function(*args, **kwargs or {}),)))
        return result

    def _fresh(self, result: Any) -> Any:
        """Make new placeholders for `result`, so that weak references show whether the field keeps one."""
        if type(result) is Tensor:
            self.placeholders.append(weakref.ref(placeholder := result.detach()))
            self._encode.note((placeholder,))
            return placeholder
        return type(result)([*map(self._fresh, result)]) if isinstance(result, (tuple, list)) else result

    def _as_tensors(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """Replace a Python number by a tensor, so that its next value needs no new trace."""
        if len(args) != 2 or not (isinstance(args[1], float) and args[0].is_floating_point()):
            return args
        self.scalars.append(torch.scalar_tensor(args[1], dtype=args[0].dtype, device="cpu"))
        return args[0], self.scalars[-1]

    def _step(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> Any:
        arguments, parent = self._encode.arguments(args, kwargs), self._node
        key = (function, arguments, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"))
        self._calls.append(key)
        if self.traced or (node := parent.get(key)) is None:
            node = parent.setdefault(key, self._trace(key, [args, *(kwargs or {}).values()]))
            if function in _ARITHMETIC and isinstance(args[-1], float):
                self._new_scalars.append(parent)
        self._node = node
        if type(node) is str:
            raise Refusal(node)
        return node

    def _trace(self, key: CallKey, arguments: Any) -> _Node | Program | str:
        if not self._may_trace:
            raise Refusal("it does something else in each call, such as drawing a number")
        try:
            self._tracer, self.traced = self._tracer or self._start_tracing(), True
            self._tracer.trace(key)
            if key[0] is returned:
                return Program(self._calls, self._tracer, self.point.derivatives)
        except Refusal as refusal:
            return str(refusal)
        except RuntimeError as error:
            if not needs_autograd(error):  # other errors may depend on the values, so they are not cached
                raise
            return str(error)
        placeholders = {id(placeholder()) for placeholder in self.placeholders}
        has_placeholders = any(id(x) in placeholders for x in nested_tensors(arguments))
        return _Node(_placeholders(self._tracer.result) if has_placeholders else _EXECUTE)

    def _start_tracing(self) -> FieldTracer:
        _GuardTree.branches += 1
        return _trace_calls(self._calls[:-1], self.captured, self.point)


def retrace(program: Program, captured: Sequence[Tensor], point: TracePoint) -> Program:
    """Trace the calls of `program` again, with the derivatives that `point` asks for."""
    try:
        with saving_plainly():
            tracer = _trace_calls(program.calls, captured, point)
            return Program(program.calls, tracer, point.derivatives)
    except RuntimeError as error:
        raise NotWorthCompiling(f"differentiating it twice raised {error!r}") from None


def _trace_calls(calls: Sequence[CallKey], captured: Sequence[Tensor], point: TracePoint) -> FieldTracer:
    t, z, layout, (gradient, jacobian, _) = point
    with torch.set_grad_enabled(gradient or jacobian):
        time = torch.from_numpy(t.copy()).to(z.dtype).view(layout.batch).requires_grad_(jacobian)
        state = z.detach().clone()  # a tensor from inference mode cannot require a gradient, but its copy can
        tracer = FieldTracer(time, state.requires_grad_(gradient or jacobian), layout, captured)
    for key in calls:
        tracer.trace(key)
    return tracer


def _root(point: TracePoint) -> _Node:
    layout = point.layout
    state = layout.has_members, layout.batch, *layout.shapes, *layout.dtypes
    key = point.derivatives, state, torch.get_default_dtype()
    if _GuardTree.branches > _MOST_BRANCHES:
        _GuardTree.roots, _GuardTree.branches = _Node(None), 0
    if (root := _GuardTree.roots.get(key)) is None:
        given = [_placeholder(layout.batch, layout.dtype), *map(_placeholder, layout.shapes, layout.dtypes)]
        root = _GuardTree.roots.setdefault(key, _Node(given))
    return root


def _placeholder(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """A tensor of this shape that takes no memory. It holds NaN, so that any real use of it shows."""
    return torch.full((), math.nan if dtype.is_floating_point else 0, dtype=dtype, device="cpu").expand(shape)


def _placeholders(result: Any) -> Any:
    if isinstance(result, tuple | list) and list(nested_tensors(result)):
        return type(result)([_placeholders(item) for item in result])
    return _placeholder(result.shape, result.dtype) if isinstance(result, Tensor) else result
