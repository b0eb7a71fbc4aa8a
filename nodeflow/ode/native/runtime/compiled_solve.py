"""Building the compiled loop for a field, and running one solve in it."""

import ctypes
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from ctypes import c_int64, c_void_p
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from nodeflow.ode.native.codegen.graph import c_type
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal
from nodeflow.ode.native.runtime import build
from nodeflow.ode.native.runtime.structures import PROGRESS, Control, Job, Method, Pointers, Status
from nodeflow.ode.native.trace.program import Program

FREED = "Trying to backward through a solve a second time. Give the first backward pass retain_graph=True."

_MOST_BUILDS = 32  # for one field; more than this suggests a new shape in every batch

_loops: dict[torch.dtype, Any] = {}
_builds = WeakIdKeyDictionary()


class CompiledSolve:
    """Owns a solve's C++ memory. The loop runs without the GIL, and pauses so that Python sees Ctrl-C."""

    def __init__(self, loop: Any, job: Job, pointers: Pointers) -> None:
        self.job = job
        self._loop, self._address, self._pointers = loop, ctypes.addressof(job), pointers
        self._lock = threading.Lock()

    def forward(self) -> int:
        while (status := self._loop.forward(self._address)) == Status.PAUSED:
            pass
        return status

    def backward(self, grad_outputs: Tensor, grad_z0: Tensor, sums: Sequence[Tensor]) -> int:
        """Fill `grad_z0` and add the captured tensors' gradients to `sums`. Return the evaluation count."""
        addresses = (c_void_p * len(sums))(*[tensor.data_ptr() for tensor in sums])
        arguments = (self._address, grad_outputs.data_ptr(), grad_z0.data_ptr(), addresses)
        with self._lock:
            if not self.job.solve:
                raise RuntimeError(FREED)
            before, resuming = self.job.evaluations, False
            while self._loop.backward(*arguments, resuming) == Status.PAUSED:
                resuming = True
            return self.job.evaluations - before

    def release(self) -> None:
        with self._lock:
            self._loop.release(self._address)

    __del__ = release


def built_loop(
    program: Program, dtype: torch.dtype, f: Callable[..., Any], captured: Sequence[Tensor]
) -> Any:
    """Return the loop's library for this precision, after building it and `program` if necessary."""
    if program.field is None or dtype not in _loops:
        if program.failure:
            raise Refusal(program.failure)
        units = (
            build.Unit(f'#define REAL {c_type(dtype)}\n#include "loop/solve.h"\n', "-O2"),
            build.Unit(program.source.text, "-O3", without_doubles="double" not in program.source.text),
        )
        if not build.is_loaded(units[1]):
            _count_build(program, f, captured)
        try:
            loop, field = build.load(*units)
        except Refusal as refusal:
            program.failure = str(refusal)
            raise
        _loops[dtype] = _loops.get(dtype) or _with_signatures(loop)
        program.field = ctypes.addressof(ctypes.c_char.in_dll(field, "field"))
    return _loops[dtype]


def _count_build(program: Program, f: Callable[..., Any], captured: Sequence[Tensor]) -> None:
    """Refuse a field that keeps needing new builds, which would cost more time than they save."""
    owner = next((x for x in captured if isinstance(x, nn.Parameter)), getattr(f, "__self__", f))
    try:
        builds = _builds.setdefault(owner, Counter())
    except TypeError:  # the owner does not support weak references
        return
    functions = tuple(call[0] for call in program.calls)
    builds[functions] += 1
    if builds[functions] > _MOST_BUILDS:
        raise NotWorthCompiling(f"it has been built for {_MOST_BUILDS} shapes already, and this is another")


def _with_signatures(loop: Any) -> Any:
    loop.forward.argtypes = loop.release.argtypes = [c_void_p]
    loop.backward.argtypes = [c_void_p, c_void_p, c_void_p, c_void_p, c_int64]
    # A difference would mean that ctypes and the compiler lay out the structs of job.h differently.
    assert loop.job_bytes() == sum(map(ctypes.sizeof, (Job, Method, Control))) + PROGRESS.itemsize
    return loop
