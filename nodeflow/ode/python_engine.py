"""The engine that defines a solve: the parts of a plan, put together around the Python loop."""

from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from nodeflow.ode.control.base import SolveContext, in_a_group
from nodeflow.ode.errors import NonFiniteError, error_context
from nodeflow.ode.field.as_written import FieldAsWritten
from nodeflow.ode.field.function import Field
from nodeflow.ode.field.module_state import ModuleState
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.gradients.aca import Aca
from nodeflow.ode.gradients.adjoint import Adjoint
from nodeflow.ode.gradients.backprop import Backprop
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.gradients.stopwatch import time_backward
from nodeflow.ode.gradients.tangent import AutogradTangent
from nodeflow.ode.pace import SharedPace
from nodeflow.ode.per_sample.pace import SamplePace
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Solution, Stats
from nodeflow.ode.step.compiled.engine import CompiledField
from nodeflow.ode.step.outputs import BatchedOutputs, Outputs
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.step.stiff.jacobian import refuse_large_jacobian
from nodeflow.ode.torch_internals import (
    in_forward_mode,
    is_compiled,
    is_transformed,
    next_node_number,
    own_buffers,
)


class PythonSolve:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        if not callable(problem.f):
            raise TypeError(f"The field must be callable as f(t, z), but it is {problem.f!r}.")
        self._began = perf_counter()
        self._problem, self._plan, self._stats = problem, plan, Stats()
        self._layout = Layout(problem.z0, plan.per_sample)
        if plan.stepping.stiff_name:
            refuse_large_jacobian(plan.stepping.stiff_name, self._layout)
        self._first_node = next_node_number()
        # A node of the solve's own, which tells the state apart from the same tensor in the field's closure.
        # For a field that runs as written, the loop's first copy is that node.
        packed = self._layout.pack(problem.z0)
        self._start = packed if plan.as_written else packed.clone()
        self._gradient = plan.gradient if torch.is_grad_enabled() else None
        pace = SamplePace if plan.per_sample else SharedPace
        self._pace = pace(problem, plan, self._layout, self._start)
        self._fresh_noise = plan.as_written and not plan.stepping.adaptive
        # Such a solve undoes nothing, so it looks around only if it comes to replay steps.
        looks_later = self._fresh_noise and not (plan.compile or self._gradient == "adjoint" or in_a_group())
        self._reachable_objects = (
            [] if looks_later else list(reachable(problem.f, *problem.args, self._pace.t))
        )
        parts = problem.f, problem.args, self._layout, self._start.device.type
        self._field = (
            FieldAsWritten(*parts, self._gradient == "adjoint", bool(plan.stepping.stiff_name))
            if plan.as_written
            else Field(*parts)
        )
        self._stepper = self._make_stepper()
        if self._gradient in ("aca", "naive") or is_transformed():
            self._stepper.tangent = AutogradTangent(
                self._reachable_objects, self._layout, self._start, self._pace.t
            )

    def solve(self) -> tuple[Solution[Any], float | None]:
        stats, stepper = self._stats, self._stepper
        with error_context(self._problem.block), stepper.module_state.solving():
            z, step_times, warm_step, event = self._pace.solve(stepper, self._make_gradient_method, stats)
            if torch.float16 in self._layout.dtypes:
                self._check_fits_float16(z)
        if not self._plan.as_written:  # those callers see no statistics
            time_backward(self._start, z, stats)
        stats.nfe_forward = stepper.evaluations
        if stepper.compiled is not None and stepper.compiled.works:
            stats.engine = "inductor"
        stats.forward_seconds = perf_counter() - self._began
        return Solution(self._layout.unpack(z), step_times, stats, event), warm_step

    def _check_fits_float16(self, z: Tensor) -> None:
        for member, dtype in zip(self._layout.members(z.detach()), self._layout.dtypes, strict=True):
            if dtype == torch.float16 and is_true(member.real.half().isinf().any()):
                raise NonFiniteError(
                    "The solution is too large for its float16 state, which ends at 65504. "
                    "Use a bfloat16 or float32 state, or scale the problem down."
                )

    def _make_stepper(self) -> Stepper:
        plan, stepping, field = self._plan, self._plan.stepping, self._field
        module_state = ModuleState(
            self._reachable_objects, self._start.device, plan.as_written, self._fresh_noise
        )
        anywhere = stepping.dense_output or self._problem.event is not None
        dense = len(self._pace.times) > 2 or anywhere
        has_gradient = self._gradient is not None or in_forward_mode()
        # Watching a field that torch.compile has wrapped would have it compiled a second time.
        looks_for_jumps = (
            stepping.adaptive and has_gradient and not any(map(is_compiled, self._reachable_objects))
        )
        compiles = plan.compile and not (stepping.stiff_name or plan.per_sample)
        return self._pace.make_stepper(
            field=field.shortcut(),
            module_state=module_state,
            tableau=stepping.tableau,
            adaptive=stepping.adaptive,
            interpolant=(stepping.interpolant or stepping.tableau.interpolant) if dense else None,
            trace_error=self._gradient == "naive",
            field_dtypes=(*self._layout.dtypes, module_state.autocast_dtype or self._layout.dtype),
            compiled=CompiledField(field, self._reachable_objects, self._start) if compiles else None,
            switch=stepping.switch,
            uses_slopes=has_gradient and (anywhere or self._pace.t is not None),
            may_jump=None if looks_for_jumps else False,
            inner_times=None if anywhere else np.asarray(self._pace.times[1:-1]),
        )

    def _make_gradient_method(self, outputs: BatchedOutputs, context: SolveContext) -> Backprop:
        if self._gradient is None:
            return Backprop(outputs)
        buffers = [
            b for m in self._reachable_objects if isinstance(m, nn.Module) for b in own_buffers(m).values()
        ]
        constants = [*self._reachable_objects, *buffers]
        if self._gradient == "naive":
            return Backprop(outputs, constants)
        finder = TensorFinder(self._reachable_objects, self._field.args, self._start, self._first_node)
        if self._plan.adjoint is not None:
            assert isinstance(outputs, Outputs)
            return Adjoint(outputs, finder, self._plan.adjoint, context, self._stats, self._pace.t)
        budget = self._plan.graph_budget_mb * 2**20
        return Aca(outputs, constants, finder, budget, self._plan.max_checkpoints, context, self._stats)
