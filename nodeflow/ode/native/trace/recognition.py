"""Which program a field is, right now.

Every solve evaluates the field once in Python, and follows its calls to torch through a tree of all the
evaluations seen so far. Whatever has changed (a number, a flag, a layer, a shape) shows as another call, so
a stale program is never run. A new branch is traced as it is followed.
"""

import threading
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from nodeflow.ode.field.inference import needs_autograd
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey, Encoder, returned, tensors_in
from nodeflow.ode.native.trace.program import Program, program_of
from nodeflow.ode.native.trace.rehearsal import Rehearsal, members_of
from nodeflow.ode.native.trace.side_effects import PythonState
from nodeflow.ode.torch_internals import has_hooks, own_buffers, saved_tensors_are_hooked

_MOST_BRANCHES = 512  # a number that changes in every solve adds one each time


class _Known:
    """Each call leads to the next calls, to a program, or to the reason why there is none."""

    tree: dict[Hashable, Any] = {}  # noqa: RUF012
    branches = 0


_thread = threading.local()


def refuse_outer_field() -> None:
    """For a solve that begins while another's field is being followed."""
    if getattr(_thread, "following", False):
        raise Refusal("it solves an ODE itself")


def recognise(
    f: Callable[..., Any], args: Sequence[Any], t: Tensor, z: Tensor, layout: Layout, jacobian: bool
) -> tuple[Program, list[Tensor]]:
    """The program, and the tensors that it reads. The field is evaluated at `t` and the packed state `z`."""
    surroundings = list(reachable(f, *args))
    modules = [found for found in surroundings if isinstance(found, nn.Module)]
    if has_hooks(modules):
        raise Refusal("one of its modules has hooks")
    if _Known.branches > _MOST_BRANCHES:
        forget_programs()
    state, differentiable = PythonState(surroundings, (f, *args)), torch.is_grad_enabled()
    _thread.following = True
    try:
        with torch.set_grad_enabled(differentiable or jacobian), _without_saving_hooks():
            point = t.requires_grad_(jacobian), z.detach().requires_grad_(differentiable or jacobian)
            first = _Follower(*point, layout, differentiable, may_trace=True)
            program = first.follow(f, args)
            if first.traced or not _are_among(first.captured, surroundings, modules):
                second = _Follower(*point, layout, differentiable, may_trace=False)
                if second.follow(f, args) is not program or [*map(id, first.captured)] != [
                    *map(id, second.captured)
                ]:
                    raise Refusal("it makes tensors where torch cannot follow, as NumPy and TorchScript do")
    except Exception as error:  # if it is the field's own, the next engine raises it
        raise Refusal(f"tracing it raised {error!r}") from error
    finally:
        _thread.following = False
        if state.undo_changes():
            raise Refusal("it changes Python objects, such as a counter (stats has the counts)")
    return program, first.captured


def _are_among(tensors: list[Tensor], surroundings: list[object], modules: list[nn.Module]) -> bool:
    """Whether `tensors` were there before the evaluation."""
    others = {id(tensor) for tensor in tensors if type(tensor) is not nn.Parameter}
    buffers = (buffer for module in modules for buffer in own_buffers(module).values())
    return not others or not others.difference(map(id, surroundings), map(id, buffers))


def _without_saving_hooks() -> AbstractContextManager[object]:
    """`torch.utils.checkpoint` counts saved tensors, and tracing would add some to its first pass only."""
    if saved_tensors_are_hooked():
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
    return nullcontext()


class _Follower(TorchFunctionMode):
    def __init__(self, t: Tensor, z: Tensor, layout: Layout, differentiable: bool, may_trace: bool) -> None:
        super().__init__()
        self._t, self._z, self._layout, self._may_trace = t, z, layout, may_trace
        self._given = [t.clone(), *members_of(z, layout)]
        self._encode = Encoder(self._given)
        self.captured = self._encode.captured
        self._autograd, self._differentiable = torch.is_grad_enabled(), differentiable
        start = (
            t.shape,
            t.requires_grad,
            z.shape,
            *layout.shapes,
            *layout.dtypes,
            differentiable,
            torch.get_default_dtype(),
        )
        self._node: Any = _Known.tree.setdefault(start, {})
        self._calls: list[CallKey] = []
        self._rehearsal: Rehearsal | None = None
        self._refused = False

    @property
    def traced(self) -> bool:
        return self._rehearsal is not None

    def follow(self, f: Callable[..., Any], args: Sequence[Any]) -> Program:
        t, *members = self._given
        state = self._layout.assemble(members)
        with self:
            slope = f(t, state, *args)
        if self._refused or not self._layout.matches(slope):
            raise Refusal("it does not return the derivative of the state")
        self._step((returned, self._encode(tuple(self._layout.leaves(slope))), None, self._autograd, False))
        return self._node

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._refused:  # the field's context managers are on their way out
            return function(*args, **kwargs or {})
        encode, self._refused = self._encode, True
        keywords = encode(tuple(kwargs.items())) if kwargs else None
        self._step(
            (function, encode(args), keywords, torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"))
        )
        self._refused = False
        result = function(*args, **kwargs) if kwargs else function(*args)
        encode.note(tensors_in(result))
        return result

    def _step(self, key: CallKey) -> None:
        self._calls.append(key)
        node = self._node.get(key) if self._rehearsal is None else None
        self._node = self._trace(key) if node is None else node
        if type(self._node) is str:
            raise Refusal(self._node)

    def _trace(self, key: CallKey) -> Any:
        if not self._may_trace:
            raise Refusal("it does something else in each call, such as drawing a number")
        try:
            if self._rehearsal is None:
                self._rehearsal = self._catch_up()
            self._rehearsal.make(key)
            node: Any = (
                program_of(self._calls, self._rehearsal, self._differentiable) if key[0] is returned else {}
            )
        except Refusal as refusal:
            node = str(refusal)
        except RuntimeError as error:
            if not needs_autograd(error):  # any other may depend on the values, and so is not remembered
                raise
            node = str(error)
        return self._node.setdefault(key, node)

    def _catch_up(self) -> Rehearsal:
        _Known.branches += 1
        with torch.set_grad_enabled(self._autograd):
            rehearsal = Rehearsal(self._t, self._z, self._layout, self.captured)
        for key in self._calls[:-1]:
            rehearsal.make(key)
        return rehearsal


def forget_programs() -> None:
    _Known.tree, _Known.branches = {}, 0
