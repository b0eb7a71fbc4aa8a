"""A traced field with its derivatives, ready to be compiled."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.field.comparisons import Comparisons
from nodeflow.ode.gradients.tangent import push_forward
from nodeflow.ode.native.codegen.graph import Value
from nodeflow.ode.native.codegen.independence import rows_are_independent
from nodeflow.ode.native.codegen.source import Routine, SourceWriter
from nodeflow.ode.native.refusal import Refusal
from nodeflow.ode.native.trace.calls import CallKey
from nodeflow.ode.native.trace.tracer import FieldTracer

Pairs = Sequence[tuple[Tensor, Tensor]]


class Derivatives(NamedTuple):
    """Which derivatives of the field a solve needs."""

    gradient: bool
    jacobian: bool
    tangent: bool = False  # the program then takes a direction for each differentiated tensor too


class Program:
    """The C++ source of a traced field, and what a solve needs to know about that field."""

    field: int | None = None  # the address of its `Field`, once that is built
    with_tangent: "Program | None" = None  # built when a solve first has to measure its gradient's error
    failure = ""  # why the build failed, if it did

    def __init__(self, calls: Sequence[CallKey], traced: FieldTracer, wanted: Derivatives) -> None:
        routines, comparisons, graph = _Routines(traced), traced.comparisons, traced.operations.graph
        if wanted.gradient:
            routines.add_pull_back("pull_back", [(routines.slope, routines.cotangent)])
        if wanted.jacobian:
            routines.add_jacobian(wanted.gradient)
        # How many elements the moving and the fixed comparisons have.
        self.outcomes = routines.add_comparisons(comparisons) if wanted.gradient else (0, 0)
        directions = routines.add_tangent(wanted.jacobian) if wanted.tangent else []
        tensors = [value for _, value in traced.captured]
        self.source = SourceWriter(graph, [*tensors, *directions], routines.all).source()
        self.constants = ctypes.cast(ctypes.c_char_p(self.source.constants), ctypes.c_void_p).value or 0
        self.differentiated = routines.differentiated  # the captured tensors that get a gradient
        self.work = graph.work  # of one evaluation, roughly in multiply-adds
        self.has_kinks = comparisons.has_kinks
        self.calls, self.changes_the_state = calls, traced.changes_the_state


class _Routines:
    """Builds the functions of `cpp/field.h`. The derivatives come from tracing autograd's backward pass."""

    def __init__(self, traced: FieldTracer) -> None:
        self._tracer = tracer = traced.operations
        self._captured, layout = [x for x, _ in traced.captured], traced.layout
        self._t, self._z = traced.t[0], traced.z[0]
        with tracer.tracing():
            self.slope = layout.pack(layout.assemble(traced.result))
        inputs, slope = self._values(t=self._t, z=self._z), tracer.read(self.slope)
        if layout.batch and not rows_are_independent(tracer.graph, inputs.values(), slope):
            raise Refusal("one sample's derivative may depend on another's state")
        self.all = {"evaluate": Routine(inputs, {"slope": slope})}
        self.differentiated: list[int] = []
        self.cotangent, self._along_z, self._along_t = (
            tracer.input(x)[0] for x in (self._z, self._z, self._t)
        )

    def add_pull_back(self, name: str, pairs: Pairs, **inputs: Tensor) -> None:
        wanted = [i for i, x in enumerate(self._captured) if x.requires_grad]
        grad_z, *grads = self._gradients(pairs, [self._z, *(self._captured[i] for i in wanted)])
        found = {
            i: self._tracer.read(grad) for i, grad in zip(wanted, grads, strict=True) if grad is not None
        }
        self.differentiated += [i for i in found if i not in self.differentiated]
        sums = {f"sums[{self.differentiated.index(i)}]": grad for i, grad in found.items()}
        self.all[name] = Routine(
            self._values(**inputs, cotangent=self.cotangent), self._values(grad_z=grad_z), sums
        )

    def add_jacobian(self, with_curvature: bool) -> None:
        by_z, by_t = self._gradients([(self.slope, self.cotangent)], [self._z, self._t], again=True)
        self._add_jacobian_row(grad_z=by_z, grad_t=by_t)
        if with_curvature:
            pairs = [(by_z, self._along_z), (by_t, self._along_t)]
            self.add_pull_back("curvature", pairs, along_z=self._along_z, along_t=self._along_t)

    def _add_jacobian_row(self, **results: Tensor) -> None:
        self.all["jacobian_row"] = Routine(self._values(cotangent=self.cotangent), self._values(**results))

    def add_comparisons(self, comparisons: Comparisons) -> tuple[int, int]:
        if not comparisons.moving:
            return 0, 0
        groups = comparisons.moving, comparisons.fixed
        with self._tracer.tracing():
            outcomes = torch.cat([x.to(self._z.dtype).flatten() for group in groups for x in group])
        self.all["compare"] = Routine({}, self._values(outcomes=outcomes))
        moving, fixed = (sum(x.numel() for x in group) for group in groups)
        return moving, fixed

    def add_tangent(self, with_jacobian: bool) -> list[Value]:
        """Add the forward-mode functions. Return the inputs that hold each captured tensor's direction."""
        inputs = [self._z, *(self._captured[i] for i in self.differentiated)]
        moves, (tangent, *directions) = zip(*map(self._tracer.input, inputs), strict=True)
        with self._tracer.tracing():
            (change,) = push_forward([self.slope], inputs, moves)
        self.all["push_forward"] = Routine({"tangent": tangent}, self._values(change=change))
        if not with_jacobian:  # the power iteration needs it too
            (by_z,) = self._gradients([(self.slope, self.cotangent)], [self._z])
            self._add_jacobian_row(grad_z=by_z)
        else:
            with self._tracer.tracing():
                product = push_forward(
                    [self.slope], [self._z, self._t], [self._along_z, self._along_t], create_graph=True
                )
                (change,) = push_forward(product, inputs, moves)
            given = self._values(along_z=self._along_z, along_t=self._along_t) | {"tangent": tangent}
            self.all["push_jacobian"] = Routine(given, self._values(change=change))
        return list(directions)

    def _gradients(self, pairs: Pairs, inputs: Sequence[Tensor], again: bool = False) -> Any:
        with self._tracer.tracing():
            # The terms with a factor of zero give z and t a gradient even if the field ignores them.
            total = sum(
                ((x * weight).sum() for x, weight in pairs), (0 * self._z).sum() + (0 * self._t).sum()
            )
            return torch.autograd.grad(
                total, inputs, retain_graph=True, create_graph=again, allow_unused=True
            )

    def _values(self, **tensors: Tensor) -> dict[str, Value]:
        return {name: self._tracer.read(tensor) for name, tensor in tensors.items()}
