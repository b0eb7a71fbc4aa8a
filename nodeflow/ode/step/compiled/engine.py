"""The compiled field and step of one solve, which fall back to eager code if compiling fails."""

import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cache
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn

from nodeflow.ode.field.function import Field
from nodeflow.ode.step.compiled.binding import Binder, Binding, Results
from nodeflow.ode.step.runge_kutta import Advance, Scheme, advance
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.torch_internals import can_refuse_side_effects, own_parameters


def _evaluate(field: Field, t: Tensor, z: Tensor) -> Results:
    return (field(t, z.clone()),)  # the field may work in place, but a graph's input must not change


def _advance(
    field: Field,
    scheme: Scheme,
    tolerance: Tolerance,
    trace_error: bool,
    timing: Tensor,
    z0: Tensor,
    slope: Tensor,
) -> Results:
    # The stage times and the step size come as one tensor, so that no value of theirs is compiled in.
    return advance(field, scheme, tolerance, trace_error, timing, timing[-1], z0, slope)


@cache
def _torch_can_compile() -> bool:
    if not (able := can_refuse_side_effects()):
        message = f"torch {torch.__version__} is too old to compile a step, so nodeflow runs it eagerly"
        warnings.warn(f"{message}. Upgrade torch, or set compile=False.", RuntimeWarning, stacklevel=2)
    return able


@dataclass
class _CacheEntry:
    """The compiled functions that are shared by solves with the same code, layers and shapes."""

    binders: dict[Hashable, Binder] = field(default_factory=dict)
    failed: bool = False


_CACHE: dict[Hashable, _CacheEntry] = {}


class CompiledField:
    def __init__(self, field: Field, reachable_objects: list[object], like: Tensor) -> None:
        modules = [found for found in reachable_objects if isinstance(found, nn.Module)]
        layers = tuple(
            (type(m), *(p.shape for p in own_parameters(m).values() if p is not None)) for m in modules
        )
        code = tuple(found.__code__ for found in reachable_objects if isinstance(found, FunctionType))
        key: Any = (type(field.function), layers, code, tuple(field.layout.shapes), field.layout.dtype)
        self._field, self._stride, self._entry = field, like.stride(), _CACHE.setdefault(key, _CacheEntry())
        self._bindings: dict[Hashable, Binding] = {}

    @property
    def works(self) -> bool:
        return not self._entry.failed and _torch_can_compile()

    def forget_bindings(self) -> None:
        """Run the guards again at the next call, so that a backward pass notices changes in the field."""
        self._bindings.clear()

    def evaluate(self, t: Tensor, z: Tensor) -> Tensor:
        # The eager fallback passes `z` itself, as the Python engine does, because the field may need a leaf.
        tensors = (t, self._laid_out(z))
        return self._call(_evaluate, None, (self._field,), tensors, lambda: (self._field(t, z),))[0]

    def advance(
        self,
        scheme: Scheme,
        tolerance: Tolerance,
        trace_error: bool,
        timing: Tensor,
        z0: Tensor,
        slope: Tensor,
    ) -> Advance:
        if z0.requires_grad != slope.requires_grad and torch.is_grad_enabled():
            # Otherwise the first step would be compiled apart from the rest.
            z0, slope = (x if x.requires_grad else x.detach().requires_grad_() for x in (z0, slope))
        tensors = (timing, self._laid_out(z0), self._laid_out(slope))
        constants = (self._field, scheme, tolerance, trace_error)
        return self._call(_advance, id(scheme), constants, tensors, lambda: _advance(*constants, *tensors))

    def _laid_out(self, x: Tensor) -> Tensor:
        return x if x.stride() == self._stride else x.new_empty_strided(x.shape, self._stride).copy_(x)

    def _call(
        self,
        function: Callable[..., Results],
        variant: Hashable,
        constants: tuple[Any, ...],
        tensors: tuple[Tensor, ...],
        eagerly: Callable[[], Results],
    ) -> Any:
        entry, key = self._entry, (variant, torch.is_grad_enabled(), *[x.requires_grad for x in tensors])
        if key in self._bindings:
            return self._bindings[key](tensors)
        if not self.works:
            return eagerly()
        try:
            if key not in entry.binders:
                entry.binders[key] = Binder(function)
            results, self._bindings[key] = entry.binders[key].call(constants, tensors)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
        else:
            return results
        # If the field itself is at fault, this call raises its error without Dynamo's wrapping.
        results = eagerly()
        entry.failed = True
        message = "nodeflow cannot compile this field and runs it eagerly (compile=False silences this)"
        warnings.warn(f"{message}: {reason}", RuntimeWarning, stacklevel=2)
        return results
