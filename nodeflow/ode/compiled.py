"""Whole steps under `torch.compile`, with an eager way out."""

import warnings
from collections.abc import Callable, Hashable
from functools import partial
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.field import Field
from nodeflow.ode.runge_kutta import Advance, Scheme, advance
from nodeflow.ode.tolerance import Tolerance

_INDUCTOR_OPTIONS: dict[str, Any] = {
    "fallback_random": True,  # dropout draws what it draws eagerly
    "size_asserts": False,  # the guards have checked the inputs already
}


def _evaluate(field: Field, t: Tensor, z: Tensor) -> Tensor:
    return field(t, z)


def _advance(
    field: Field,
    scheme: Scheme,
    tolerance: Tolerance,
    trace_error: bool,
    timing: Tensor,
    z0: Tensor,
    slope: Tensor,
) -> Advance:
    # The stage times and the step size are one tensor, so that no value of theirs is compiled in.
    return advance(field, scheme, tolerance, trace_error, timing, timing[-1], z0, slope)


class _Kernels:
    """The compiled functions for one kind of field on one shape of state."""

    def __init__(self) -> None:
        self.failed = False
        self._functions: dict[Hashable, Callable[..., Any]] = {}

    def call(self, function: Any, variant: Hashable, *args: Any) -> Any:
        if self.failed:
            return function(*args)
        if variant not in self._functions:
            self._functions[variant] = _compile(function)
        try:
            return self._functions[variant](*args)
        except (torch._dynamo.exc.TorchDynamoException, torch._dynamo.exc.FailOnRecompileLimitHit) as error:
            reason = str(error).strip().partition("\n")[0]
        result = function(*args)  # a fault of the field itself is raised here, in its own words
        self.failed = True
        message = (
            f"nodeflow cannot compile this field and runs it eagerly; compile=False silences this. {reason}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result


_KERNELS: dict[Hashable, _Kernels] = {}


class Compiled:
    """The compiled forms of one solve's field and step."""

    def __init__(self, field: Field, surroundings: list[object]) -> None:
        self._field = field
        layers = tuple(type(found) for found in surroundings if isinstance(found, nn.Module))
        code = tuple(found.__code__ for found in surroundings if isinstance(found, FunctionType))
        function = field.function.func if isinstance(field.function, partial) else field.function
        kind = (type(function), layers, code, tuple(field.layout.shapes), field.dtype)
        self._kernels = _KERNELS.setdefault(kind, _Kernels())

    @property
    def in_use(self) -> bool:
        return not self._kernels.failed

    def evaluate(self, t: Tensor, z: Tensor) -> Tensor:
        return self._kernels.call(_evaluate, None, self._field, t, z)

    def advance(
        self,
        scheme: Scheme,
        tolerance: Tolerance,
        trace_error: bool,
        timing: Tensor,
        z0: Tensor,
        slope: Tensor,
    ) -> Advance:
        if torch.is_grad_enabled() and z0.requires_grad != slope.requires_grad:
            # Otherwise the first step would be compiled apart from the rest.
            z0, slope = (x if x.requires_grad else x.detach().requires_grad_() for x in (z0, slope))
        args = (self._field, scheme, tolerance, trace_error, timing, z0, slope)
        return self._kernels.call(_advance, id(scheme), *args)


def _compile(function: FunctionType) -> Callable[..., Any]:
    # Dynamo limits how often it compiles one code object, so each kind of field gets a copy of its own.
    code = function.__code__.replace(co_name=f"{function.__name__}_{len(_KERNELS)}")
    copy = FunctionType(code, function.__globals__)
    return torch.compile(copy, fullgraph=True, options=_INDUCTOR_OPTIONS)
