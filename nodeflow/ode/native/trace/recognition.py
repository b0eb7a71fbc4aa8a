"""Which program a field is, right now. Every solve asks, so a stale program is never run."""

import gc
import threading
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.unchanging import UnchangingField
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.follower import Follower, Point
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.native.trace.side_effects import PythonState
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import has_hooks, own_buffers, own_parameters

_thread = threading.local()


def refuse_outer_field() -> None:
    """For a solve that begins while another's field is being followed."""
    if getattr(_thread, "following", False):
        raise Refusal("it solves an ODE itself")


def recognise(
    f: Callable[..., Any], args: Sequence[Any], reachable_objects: list[object], point: Point
) -> tuple[Program, list[Tensor]]:
    """The program, and the tensors that it reads."""
    if isinstance(f, UnchangingField):
        return _recognise_once(f, args, point)
    modules = [found for found in reachable_objects if isinstance(found, nn.Module)]
    # A block's own hooks run around its solve, and not in it.
    block = getattr(f, "__self__", None) if getattr(f, "__name__", "") == "dynamics" else None
    if has_hooks([module for module in modules if module is not block]):
        raise Refusal("one of its modules has hooks")
    state, followers = PythonState(reachable_objects, (f, *args)), [Follower(point, may_trace=True)]
    _thread.following, reason = True, ""
    try:
        with torch.set_grad_enabled(any(point.derivatives)), saving_plainly():
            program = _follow(f, args, followers, point, known=_known_tensors(reachable_objects, modules))
    except Refusal as refusal:
        reason = str(refusal)
    except Exception as error:  # if it is the field's own, the next engine raises it
        reason = f"tracing it raised {error!r}"
    finally:
        _thread.following = False
    keeps_a_result = any(blank() is not None for follower in followers for blank in follower.blanks)
    if keeps_a_result:
        gc.collect(1)  # it may only be caught in a cycle
        keeps_a_result = any(blank() is not None for follower in followers for blank in follower.blanks)
    if state.undo_changes(keeps_a_result) or (keeps_a_result and not reason):
        raise Refusal(
            "it changes Python objects, such as a counter (stats has the counts) or a random stream"
        )
    if reason:
        raise Refusal(reason)
    return program, followers[0].captured


def _recognise_once(f: UnchangingField, args: Sequence[Any], point: Point) -> tuple[Program, list[Tensor]]:
    places = {id(x): place for place, x in enumerate(args)}
    kinds = ((places[id(x)], x.shape, x.dtype, x.device, x.requires_grad) for x in args)
    key = (point.derivatives, point.layout.batch, *point.layout.shapes, *point.layout.dtypes, *kinds)
    if key not in f.recognised:
        program, captured = recognise(f.function, args, list(reachable(f.function, *args)), point)
        f.recognised[key] = program, [places.get(id(x), x) for x in captured]
    program, sources = f.recognised[key]
    return program, [args[source] if isinstance(source, int) else source for source in sources]


def _follow(
    f: Callable[..., Any], args: Sequence[Any], followers: list[Follower], point: Point, known: set[int]
) -> Program:
    """A second time, if the first was new or met tensors that may not have been there before."""
    (first,) = followers
    program = first.follow(f, args)
    if first.traced or not known.union(map(id, first.numbers)).issuperset(map(id, first.captured)):
        followers.append(second := Follower(point, may_trace=False))
        if second.follow(f, args) is not program:
            raise Refusal("it does something else in each call")
        for x, again in zip(first.captured, second.captured, strict=True):
            is_data = any(x is number for number in first.numbers) or not x.untyped_storage().resizable()
            if x is not again and not (is_data and torch.equal(x, again)):  # NumPy's memory is not resizable
                raise Refusal(
                    "it makes tensors where torch cannot follow, as torch.Tensor and TorchScript do"
                )
        first.count_new_numbers()
    return program


def _known_tensors(reachable_objects: list[object], modules: list[nn.Module]) -> set[int]:
    own = (tensors(module).values() for module in modules for tensors in (own_parameters, own_buffers))
    return set(map(id, chain(reachable_objects, *own)))
