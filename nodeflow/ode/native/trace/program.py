"""A traced field with its derivatives, ready to be compiled."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.native.codegen.graph import Value
from nodeflow.ode.native.codegen.independence import rows_are_independent
from nodeflow.ode.native.codegen.source import Routine, Source, write_source
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey
from nodeflow.ode.native.trace.rehearsal import Rehearsal
from nodeflow.ode.torch_internals import version_of


@dataclass(eq=False)
class Program:
    calls: Sequence[CallKey]
    source: Source
    differentiated: list[int]  # the captured tensors that get a gradient
    work: int  # of one evaluation, roughly in multiply-adds
    changes_state: bool  # in place, which the compiled loop does not see
    field: int | None = None  # the address of its `Field`, once that is built
    failure: str = ""  # why it could not be

    def __post_init__(self) -> None:
        self.constants = ctypes.cast(ctypes.c_char_p(self.source.constants), ctypes.c_void_p).value or 0


def program_of(calls: Sequence[CallKey], rehearsal: Rehearsal, differentiable: bool) -> Program:
    """The derivatives are autograd's own, traced as the field was. If t needs one, so does the Jacobian."""
    tracer, layout = rehearsal.tracer, rehearsal.layout
    (t, t_value), (z, z_value) = rehearsal.t, rehearsal.z
    with tracer.tracing():
        slope = layout.pack(layout.assemble(rehearsal.result))
    routines = {"evaluate": Routine({"t": t_value, "z": z_value}, {"slope": tracer.read(slope)})}
    if layout.batch and not rows_are_independent(tracer.graph, [t_value, z_value], tracer.read(slope)):
        raise Refusal("one sample's derivative may depend on another's state")
    wanted = {i: x for i, (x, _) in enumerate(rehearsal.captured) if x.requires_grad and differentiable}
    cotangent, cotangent_value = tracer.input(z)

    def gradients(
        pairs: Sequence[tuple[Tensor, Tensor]], inputs: Sequence[Tensor], again: bool = False
    ) -> Any:
        with tracer.tracing():
            # With them in the sum, z and t have a gradient even if the field ignores them.
            total = sum(((x * weight).sum() for x, weight in pairs), (0 * z).sum() + (0 * t).sum())
            return torch.autograd.grad(
                total, inputs, retain_graph=True, create_graph=again, allow_unused=True
            )

    def pull_back(inputs: dict[str, Value], pairs: Sequence[tuple[Tensor, Tensor]]) -> Routine:
        grad_z, *grads = gradients(pairs, [z, *wanted.values()])
        found = {i: tracer.read(grad) for i, grad in zip(wanted, grads, strict=True) if grad is not None}
        differentiated.extend(i for i in found if i not in differentiated)
        sums = {f"sums[{differentiated.index(i)}]": grad for i, grad in found.items()}
        return Routine({"cotangent": cotangent_value, **inputs}, {"grad_z": tracer.read(grad_z)}, sums)

    differentiated: list[int] = []
    if differentiable:
        routines["pull_back"] = pull_back({}, [(slope, cotangent)])
    if t.requires_grad:
        by_z, by_t = gradients([(slope, cotangent)], [z, t], again=True)
        results = {"grad_z": tracer.read(by_z), "grad_t": tracer.read(by_t)}
        routines["jacobian_row"] = Routine({"cotangent": cotangent_value}, results)
        if differentiable:
            (along_z, z_direction), (along_t, t_direction) = tracer.input(z), tracer.input(t)
            directions = {"along_z": z_direction, "along_t": t_direction}
            routines["curvature"] = pull_back(directions, [(by_z, along_z), (by_t, along_t)])
    source = write_source(tracer.graph, [value for _, value in rehearsal.captured], routines)
    return Program(calls, source, differentiated, tracer.graph.work, any(map(version_of, rehearsal.members)))
