"""Finding the program that matches a field as it is now. Every solve does this, so none runs stale code."""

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
from nodeflow.ode.native.trace.guards import GuardedEvaluation, TracePoint
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.native.trace.side_effects import PythonState
from nodeflow.ode.step.stiff.jacobian import saving_plainly
from nodeflow.ode.torch_internals import has_hooks, own_buffers, own_parameters

_thread = threading.local()


def refuse_outer_field() -> None:
    """Refuse the field that is being checked on this thread, if any. Every solve calls this as it begins."""
    if getattr(_thread, "evaluating", False):
        raise Refusal("it solves an ODE itself")


def find_program(
    f: Callable[..., Any], args: Sequence[Any], reachable_objects: list[object], point: TracePoint
) -> tuple[Program, list[Tensor]]:
    """Return the field's program and the tensors that it reads, or raise a `Refusal`."""
    if isinstance(f, UnchangingField):
        return _find_once(f, args, point)
    modules = [found for found in reachable_objects if isinstance(found, nn.Module)]
    # A block's own hooks run around its solve, and not in it.
    block = getattr(f, "__self__", None) if getattr(f, "__name__", "") == "dynamics" else None
    if has_hooks([module for module in modules if module is not block]):
        raise Refusal("one of its modules has hooks")
    state, runs = PythonState(reachable_objects, (f, *args)), [GuardedEvaluation(point, may_trace=True)]
    _thread.evaluating, reason = True, ""
    try:
        with torch.set_grad_enabled(any(point.derivatives)), saving_plainly():
            program = _run(f, args, runs, known=_known_tensors(reachable_objects, modules))
    except Refusal as refusal:
        reason = str(refusal)
    except Exception as error:  # if the field itself is at fault, the next engine raises the error again
        reason = f"tracing it raised {error!r}"
    finally:
        _thread.evaluating = False
    if kept := [ref for run in runs for ref in run.placeholders if ref() is not None]:
        gc.collect(1)  # a reference cycle may be all that keeps a placeholder alive
    keeps_a_result = any(ref() is not None for ref in kept)
    if state.undo_changes(keeps_a_result) or (keeps_a_result and not reason):
        raise Refusal(
            "it changes Python objects, such as a counter (stats has the counts) or a random stream"
        )
    if reason:
        raise Refusal(reason)
    return program, runs[0].captured


def _find_once(f: UnchangingField, args: Sequence[Any], point: TracePoint) -> tuple[Program, list[Tensor]]:
    """Look the program up by the arguments' shapes, since this kind of field needs no guards."""
    places = {id(x): place for place, x in enumerate(args)}
    kinds = ((places[id(x)], x.shape, x.dtype, x.device, x.requires_grad) for x in args)
    key = (point.derivatives, point.layout.batch, *point.layout.shapes, *point.layout.dtypes, *kinds)
    if key not in f.programs:
        program, captured = find_program(f.function, args, list(reachable(f.function, *args)), point)
        f.programs[key] = program, [places.get(id(x), x) for x in captured]
    program, sources = f.programs[key]
    return program, [args[source] if isinstance(source, int) else source for source in sources]


def _run(
    f: Callable[..., Any], args: Sequence[Any], runs: list[GuardedEvaluation], known: set[int]
) -> Program:
    """Run the field. Run it again if it was traced or used unknown tensors, to check that it repeats."""
    (first,) = runs
    program = first.run(f, args)
    if first.traced or not known.union(map(id, first.scalars)).issuperset(map(id, first.captured)):
        runs.append(second := GuardedEvaluation(first.point, may_trace=False))
        if second.run(f, args) is not program:
            raise Refusal("it does something else in each call")
        for x, again in zip(first.captured, second.captured, strict=True):
            is_data = any(x is scalar for scalar in first.scalars) or not x.untyped_storage().resizable()
            if x is not again and not (is_data and torch.equal(x, again)):  # NumPy's memory is not resizable
                raise Refusal(
                    "it makes tensors where torch cannot follow, as torch.Tensor and TorchScript do"
                )
        first.count_new_scalars()
    return program


def _known_tensors(reachable_objects: list[object], modules: list[nn.Module]) -> set[int]:
    own = (tensors(module).values() for module in modules for tensors in (own_parameters, own_buffers))
    return set(map(id, chain(reachable_objects, *own)))
