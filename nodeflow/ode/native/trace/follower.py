"""Following a field's calls to torch through a tree of all the evaluations seen so far.

Whatever has changed in a field (a number, a flag, a layer, a shape) shows as another call, and a new branch
is traced as it is followed. Calls on the time or the state are not carried out: they give blanks. The others
are, since the field may keep their results.
"""

import math
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal
from nodeflow.ode.native.trace.calls import CallKey, Encoder, returned, tensors_in
from nodeflow.ode.native.trace.program import Derivatives, Program, program_of
from nodeflow.ode.native.trace.rehearsal import Rehearsal, tensors_among
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import needs_autograd

_MOST_BRANCHES = 512  # an index or an exponent that keeps changing adds one each time
_VARYING = 4  # a number that has had so many values is passed as data from then on
_ARITHMETIC = frozenset(
    (Tensor.mul, Tensor.add, Tensor.sub, Tensor.div, Tensor.__rsub__, Tensor.__rtruediv__)
)
_CARRY_OUT: Any = object()


class Point(NamedTuple):
    """Where the field is traced, and for which derivatives."""

    t: np.ndarray  # of each clock
    z: Tensor  # packed
    layout: Layout
    derivatives: Derivatives


class _Node(dict[Hashable, Any]):
    """A call with its result. The next leads to another node, a program, or the reason why there is none."""

    __slots__ = ("result", "values_seen")

    def __init__(self, result: Any) -> None:
        self.result, self.values_seen = result, 0  # of a number in the next call


class _Tree:
    roots = _Node(None)
    branches = 0


class Follower(TorchFunctionMode):
    """One evaluation of a field.

    Attributes:
        captured: The tensors from outside that it used.
        numbers: Those of them that stand for Python numbers which keep changing.
        traced: Whether it was new.
        blanks: All that it was given.
    """

    def __init__(self, point: Point, may_trace: bool) -> None:
        super().__init__()
        self._point, self._may_trace = point, may_trace
        self._node: Any = _root(point)
        self._encode = Encoder()
        self.captured, self.traced = self._encode.captured, False
        self.numbers: list[Tensor] = []
        self.blanks: list[weakref.ref[Tensor]] = []
        self._calls: list[CallKey] = []
        self._new_numbers: list[_Node] = []
        self._rehearsal: Rehearsal | None = None
        self._fault: BaseException | None = None

    def follow(self, f: Callable[..., Any], args: Sequence[Any]) -> Program:
        layout, (t, *members) = self._point.layout, self._fresh(self._node.result)
        try:
            with self:
                slope = f(t, layout.assemble(members), *args)
            if self._fault is not None:  # the field has caught it
                raise self._fault
            if not layout.matches(slope):
                raise Refusal("it does not return the derivative of the state")
            return self._step(returned, tuple(layout.leaves(slope)), None)
        finally:
            self._encode, self._fault = Encoder(), None  # which lets go of the blanks

    def count_new_numbers(self) -> None:
        """Once the evaluation has been repeated, since this may change the way through the tree."""
        for node in self._new_numbers:
            node.values_seen += 1

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._fault is not None:  # the field's context managers are on their way out
            return function(*args, **kwargs or {})
        try:
            varies = function in _ARITHMETIC and not kwargs and self._node.values_seen >= _VARYING
            traced_args = self._as_tensors(args) if varies else args
            result = self._step(function, traced_args, kwargs).result
        except BaseException as fault:
            self._fault = fault
            raise
        if result is not _CARRY_OUT:
            return self._fresh(result)
        self._encode.note(tensors_in(result := function(*args, **kwargs or {})))
        return result

    def _fresh(self, result: Any) -> Any:
        """New objects, so that one which the field keeps can be told."""
        if type(result) is Tensor:
            self.blanks.append(weakref.ref(blank := result.detach()))
            self._encode.note((blank,))
            return blank
        return type(result)([*map(self._fresh, result)]) if isinstance(result, (tuple, list)) else result

    def _as_tensors(self, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """A Python number as data, so that its next value takes no new trace."""
        if len(args) != 2 or not (isinstance(args[1], float) and args[0].is_floating_point()):
            return args
        self.numbers.append(torch.scalar_tensor(args[1], dtype=args[0].dtype, device="cpu"))
        return args[0], self.numbers[-1]

    def _step(self, function: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> Any:
        arguments, parent = self._encode.arguments(args, kwargs), self._node
        key = (function, arguments, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"))
        self._calls.append(key)
        if self.traced or (node := parent.get(key)) is None:
            node = parent.setdefault(key, self._trace(key, (args, kwargs)))
            if function in _ARITHMETIC and isinstance(args[-1], float):
                self._new_numbers.append(parent)
        self._node = node
        if type(node) is str:
            raise Refusal(node)
        return node

    def _trace(self, key: CallKey, arguments: Any) -> _Node | Program | str:
        if not self._may_trace:
            raise Refusal("it does something else in each call, such as drawing a number")
        try:
            self._rehearsal, self.traced = self._rehearsal or self._catch_up(), True
            self._rehearsal.make(key)
            if key[0] is returned:
                return program_of(self._calls, self._rehearsal, self._point.derivatives)
        except Refusal as refusal:
            return str(refusal)
        except RuntimeError as error:
            if not needs_autograd(error):  # any other may depend on the values, and so is not remembered
                raise
            return str(error)
        blanks = {id(blank()) for blank in self.blanks}
        has_blanks = any(id(x) in blanks for x in tensors_among(arguments))
        return _Node(_blanks(self._rehearsal.result) if has_blanks else _CARRY_OUT)

    def _catch_up(self) -> Rehearsal:
        _Tree.branches += 1
        return _rehearsal(self._calls[:-1], self.captured, self._point)


def program_again(program: Program, captured: Sequence[Tensor], point: Point) -> Program:
    """The same field, with the derivatives that `point` names."""
    try:
        with saving_plainly():
            return program_of(program.calls, _rehearsal(program.calls, captured, point), point.derivatives)
    except RuntimeError as error:
        raise NotWorthCompiling(f"differentiating it twice raised {error!r}") from None


def _rehearsal(calls: Sequence[CallKey], captured: Sequence[Tensor], point: Point) -> Rehearsal:
    t, z, layout, (gradient, jacobian, _) = point
    with torch.set_grad_enabled(gradient or jacobian):
        time = torch.from_numpy(t.copy()).to(z.dtype).view(layout.batch).requires_grad_(jacobian)
        state = z.detach().clone()  # a start that was made in inference mode cannot itself require a gradient
        rehearsal = Rehearsal(time, state.requires_grad_(gradient or jacobian), layout, captured)
    for key in calls:
        rehearsal.make(key)
    return rehearsal


def _root(point: Point) -> _Node:
    layout = point.layout
    key = (
        point.derivatives,
        layout.has_members,
        layout.batch,
        *layout.shapes,
        *layout.dtypes,
        torch.get_default_dtype(),
    )
    if _Tree.branches > _MOST_BRANCHES:
        _Tree.roots, _Tree.branches = _Node(None), 0
    if (root := _Tree.roots.get(key)) is None:
        given = [_blank(layout.batch, layout.dtype), *map(_blank, layout.shapes, layout.dtypes)]
        root = _Tree.roots.setdefault(key, _Node(given))
    return root


def _blank(shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """It takes no memory, and is NaN so that it would show if it ever got out."""
    return torch.full((), math.nan if dtype.is_floating_point else 0, dtype=dtype, device="cpu").expand(shape)


def _blanks(result: Any) -> Any:
    if isinstance(result, tuple | list) and tensors_in(result):
        return type(result)([_blanks(item) for item in result])
    return _blank(result.shape, result.dtype) if isinstance(result, Tensor) else result
