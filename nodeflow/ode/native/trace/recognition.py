"""Which program a field is, right now. Every solve asks, so a stale program is never run."""

import threading
from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.follower import Follower, Point
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.native.trace.side_effects import PythonState
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import has_hooks, own_buffers

_thread = threading.local()


def refuse_outer_field() -> None:
    """For a solve that begins while another's field is being followed."""
    if getattr(_thread, "following", False):
        raise Refusal("it solves an ODE itself")


def recognise(
    f: Callable[..., Any], args: Sequence[Any], surroundings: list[object], point: Point
) -> tuple[Program, list[Tensor]]:
    """The program, and the tensors that it reads."""
    modules = [found for found in surroundings if isinstance(found, nn.Module)]
    if has_hooks(modules):
        raise Refusal("one of its modules has hooks")
    state = PythonState(surroundings, (f, *args))
    _thread.following = True
    try:
        with torch.set_grad_enabled(any(point.derivatives)), saving_plainly():
            first = Follower(point, may_trace=True)
            program = first.follow(f, args)
            if first.traced or not _are_among(first.captured, surroundings, modules):
                second = Follower(point, may_trace=False)
                same = second.follow(f, args) is program and all(map(is_, first.captured, second.captured))
                if not same:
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
