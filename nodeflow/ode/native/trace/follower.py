"""Following a field's calls to torch through a tree of all the evaluations seen so far.

Whatever has changed in a field (a number, a flag, a layer, a shape) shows as another call, and a new branch
is traced as it is followed. Calls on the time or the state are not carried out: they give blanks. The others
are, since the field may keep their results.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nodeflow.ode.field.inference import needs_autograd
from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey, Encoder, returned, tensors_in
from nodeflow.ode.native.trace.program import Derivatives, Program, program_of
from nodeflow.ode.native.trace.rehearsal import Rehearsal
from nodeflow.ode.torch_internals import map_tensors

_MOST_BRANCHES = 512  # a number that changes in every solve adds one each time
_CARRY_OUT: Any = object()


class Point(NamedTuple):
    """Where the field is traced, and for which derivatives."""

    t: np.ndarray  # of each clock
    z: Tensor  # packed
    layout: Layout
    derivatives: Derivatives


class _Node(dict[Hashable, Any]):
    """A call with its result. The next leads to another node, a program, or the reason why there is none."""

    __slots__ = ("result",)

    def __init__(self, result: Any) -> None:
        self.result = result


class _Tree:
    roots = _Node(None)
    branches = 0


class Follower(TorchFunctionMode):
    def __init__(self, point: Point, may_trace: bool) -> None:
        super().__init__()
        self._point, self._may_trace = point, may_trace
        self._node: Any = _root(point)
        self._encode = Encoder(self._node.result)
        self.captured = self._encode.captured
        self._calls: list[CallKey] = []
        self._rehearsal: Rehearsal | None = None
        self._refused = False

    @property
    def traced(self) -> bool:
        return self._rehearsal is not None

    def follow(self, f: Callable[..., Any], args: Sequence[Any]) -> Program:
        (t, *members), layout = self._node.result, self._point.layout
        with self:
            slope = f(t, layout.assemble(members), *args)
        if self._refused or not layout.matches(slope):
            raise Refusal("it does not return the derivative of the state")
        key = (returned, self._encode(tuple(layout.leaves(slope))), None, torch.is_grad_enabled(), False)
        return self._step(key, ())

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._refused:  # the field's context managers are on their way out
            return function(*args, **kwargs or {})
        encode, self._refused = self._encode, True
        keywords = encode(tuple(kwargs.items())) if kwargs else None
        key = (function, encode(args), keywords, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"))
        result = self._step(key, (args, kwargs)).result
        self._refused = False
        if result is _CARRY_OUT:
            result = function(*args, **kwargs or {})
        encode.note(tensors_in(result))
        return result.copy() if type(result) is list else result

    def _step(self, key: CallKey, arguments: Any) -> Any:
        self._calls.append(key)
        node = self._node.get(key) if self._rehearsal is None else None
        self._node = node = self._node.setdefault(key, self._trace(key, arguments)) if node is None else node
        if type(node) is str:
            raise Refusal(node)
        return node

    def _trace(self, key: CallKey, arguments: Any) -> _Node | Program | str:
        if not self._may_trace:
            raise Refusal("it does something else in each call, such as drawing a number")
        try:
            rehearsal = self._rehearsal = self._rehearsal or self._catch_up()
            rehearsal.make(key)
            if key[0] is returned:
                return program_of(self._calls, rehearsal, self._point.derivatives)
        except Refusal as refusal:
            return str(refusal)
        except RuntimeError as error:
            if not needs_autograd(error):  # any other may depend on the values, and so is not remembered
                raise
            return str(error)
        return _Node(_blanks(rehearsal.result) if _has_blanks(arguments) else _CARRY_OUT)

    def _catch_up(self) -> Rehearsal:
        _Tree.branches += 1
        t, z, layout, (gradient, jacobian, _) = self._point
        with torch.set_grad_enabled(gradient or jacobian):
            time = torch.from_numpy(t.copy()).to(z.dtype).view(layout.batch).requires_grad_(jacobian)
            rehearsal = Rehearsal(
                time, z.detach().requires_grad_(gradient or jacobian), layout, self.captured
            )
        for key in self._calls[:-1]:
            rehearsal.make(key)
        return rehearsal


def _root(point: Point) -> _Node:
    layout = point.layout
    key = (
        point.derivatives,
        layout.is_tuple,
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
    blank = torch.full((), math.nan if dtype.is_floating_point else 0, dtype=dtype, device="cpu").expand(
        shape
    )
    vars(blank)["is_blank"] = True
    return blank


def _blanks(result: Any) -> Any:
    if isinstance(result, tuple | list) and tensors_in(result):
        return type(result)([_blanks(item) for item in result])
    return _blank(result.shape, result.dtype) if isinstance(result, Tensor) else result


def _has_blanks(arguments: Any) -> bool:
    tensors: list[Tensor] = []
    map_tensors(tensors.append, arguments)
    return any("is_blank" in vars(tensor) for tensor in tensors)
