"""The engine that defines a solve: the parts of a plan, put together around the Python loop."""

from time import perf_counter
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from nodeflow.ode.control.base import Course, Reader
from nodeflow.ode.control.common_start import common_warm_step
from nodeflow.ode.errors import NonFiniteError, blaming
from nodeflow.ode.field.function import Field
from nodeflow.ode.field.layer_state import Layers
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.gradients.aca import AcaRecorder
from nodeflow.ode.gradients.adjoint import AdjointRecorder
from nodeflow.ode.gradients.backprop import BackpropRecorder
from nodeflow.ode.gradients.find_tensors import Captures
from nodeflow.ode.gradients.stopwatch import time_backward
from nodeflow.ode.loop import integrate
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Event, Solution, Stats
from nodeflow.ode.step.compiled.engine import CompiledField
from nodeflow.ode.step.events import EventWatch
from nodeflow.ode.step.outputs import Outputs, joined
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.step.stiff.jacobian import refuse_large_jacobian
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.time.output_times import read_times
from nodeflow.ode.time.traced import Traced, slip_of
from nodeflow.ode.torch_internals import next_node_number, own_buffers


class _Result(NamedTuple):
    grid: list[float]
    between: list[Tensor]  # the outputs after the first and before the last, in pieces
    last: Tensor | None  # None if the last time was not reached, or is the first
    warm_step: float | None = None
    event: Event[Any] | None = None


class PythonSolve:
    def __init__(self, problem: Problem, plan: Plan) -> None:
        if not callable(problem.f):
            raise TypeError(f"The field must be callable as f(t, z), but it is {problem.f!r}.")
        self._began = perf_counter()
        self._problem, self._plan, self._stats = problem, plan, Stats()
        self._layout = Layout(problem.z0)
        if plan.stepping.stiff_name:
            refuse_large_jacobian(plan.stepping.stiff_name, self._layout)
        self._times, self._t = read_times(problem.t, open_ended=problem.event is not None)
        self._first_node = next_node_number()
        # A node of the solve's own, which tells the state apart from the same tensor in the field's closure.
        self._start = self._layout.pack(problem.z0).clone()
        self._gradient = plan.gradient if torch.is_grad_enabled() else None
        traces_times = self._t is not None and (self._gradient != "adjoint" or self._has_no_length)
        self._slips = slip_of(self._t) if self._t is not None and traces_times else None
        self._surroundings = list(reachable(problem.f, *problem.args, self._t))
        self._field = Field(problem.f, problem.args, self._layout, self._start.device.type)
        self._stepper = self._make_stepper()

    def solve(self) -> tuple[Solution[Any], float | None]:
        stats = self._stats
        with blaming(self._problem.block), self._stepper.layers.solving():
            result = self._stand_still() if self._has_no_length else self._integrate()
            z = self._gather(result)
            if torch.float16 in self._layout.dtypes:
                self._check_fits_float16(z)
        time_backward(self._start, z, stats)
        stats.nfe_forward, stats.accepted = self._stepper.evaluations, len(result.grid) - 1
        if self._stepper.compiled is not None and self._stepper.compiled.works:
            stats.engine = "inductor"
        stats.forward_seconds = perf_counter() - self._began
        step_times = torch.tensor(result.grid, dtype=torch.float64, device="cpu")
        return Solution(self._layout.unpack(z), step_times, stats, result.event), result.warm_step

    def _gather(self, result: _Result) -> Tensor:
        """The packed outputs."""
        if self._problem.end_only and result.last is not None:
            return result.last
        last = [] if result.last is None else [result.last.unsqueeze(0)]
        return torch.cat([self._start.unsqueeze(0), *result.between, *last])

    def _check_fits_float16(self, z: Tensor) -> None:
        for member, dtype in zip(self._layout.members(z.detach()), self._layout.dtypes, strict=True):
            if dtype == torch.float16 and is_true(member.real.half().isinf().any()):
                raise NonFiniteError(
                    "The solution is too large for its float16 state, which ends at 65504. "
                    "Use a bfloat16 or float32 state, or scale the problem down."
                )

    def _integrate(self) -> _Result:
        stepper, problem = self._stepper, self._problem
        read, warm_step = self._reader(), problem.warm_step
        if read.synchronised and stepper.adaptive:
            warm_step = common_warm_step(warm_step, abs(self._times[-1] - self._times[0]), self._start.device)
        course = Course(stepper, self._layout, self._times, read, warm_step, problem.block)
        controller, recorder = self._plan.stepping.control(course), self._make_recorder(course)
        watch = None if problem.event is None else EventWatch(problem.event, stepper, self._layout)
        grid, self._stats.rejected = integrate(stepper, controller, recorder, self._start, watch)
        between, last = recorder.finish()
        self._stats.saved_bytes = recorder.saved_bytes
        if watch is None or not recorder.outputs.stopped:
            return _Result(grid, between, last, controller.warm_step)
        reached = joined(between, self._start)  # it ends with the state at the event
        return _Result(grid, [reached[:-1]], None, controller.warm_step, watch.event(reached[-1]))

    @property
    def _has_no_length(self) -> bool:
        return self._times[0] == self._times[-1]

    def _stand_still(self) -> _Result:
        """The outputs when all times are the same. Moving one of them would still move its output."""
        later = [self._start] * (len(self._times) - 1)
        if self._slips is not None and later:
            slope = self._stepper.probe(self._stepper.clock.tensor(self._times[0]), self._start)
            shifts = (self._slips[1:] - self._slips[0]).to(slope.dtype).to(slope.device)
            later = [self._start + shift * slope for shift in shifts]
        return _Result(self._times[:1], [z.unsqueeze(0) for z in later[:-1]], later[-1] if later else None)

    def _make_stepper(self) -> Stepper:
        problem, stepping, device = self._problem, self._plan.stepping, self._start.device
        start, end = self._times[0], self._times[-1]
        if self._slips is not None:
            start, end = Traced(start, self._slips[0]), Traced(end, self._slips[-1])
        field, layers = self._field, Layers(self._surroundings, device)
        dense = len(self._times) > 2 or problem.event is not None
        compiles = self._plan.compile and not stepping.stiff_name
        return Stepper(
            field,
            layers,
            Clock(start, end, self._start, stepping.jumps),
            stepping.tableau,
            Tolerance(stepping.rtol, stepping.atol, stepping.norm, self._layout, device),
            stepping.adaptive,
            interpolant=(stepping.interpolant or stepping.tableau.interpolant) if dense else None,
            trace_error=self._gradient == "naive",
            field_dtypes=(*self._layout.dtypes, layers.autocast_dtype or self._layout.dtype),
            compiled=CompiledField(field, self._surroundings, self._start) if compiles else None,
            switch=stepping.switch,
        )

    def _reader(self) -> Reader:
        wanted = self._stepper.layers.communicate if self._plan.sync_steps is None else self._plan.sync_steps
        return Reader(wanted and torch.distributed.is_available() and torch.distributed.is_initialized())

    def _make_recorder(self, course: Course) -> BackpropRecorder:
        outputs = Outputs(
            self._stepper, self._times[1:-1], None if self._slips is None else self._slips[1:-1]
        )
        if self._gradient is None:
            return BackpropRecorder(outputs)
        buffers = [b for m in self._surroundings if isinstance(m, nn.Module) for b in own_buffers(m).values()]
        constants = [*self._surroundings, *buffers]
        if self._gradient == "naive":
            return BackpropRecorder(outputs, constants)
        captures = Captures(self._surroundings, self._field.args, self._start, self._first_node)
        if self._plan.adjoint is not None:
            return AdjointRecorder(outputs, captures, self._plan.adjoint, course, self._stats, self._t)
        budget = self._plan.graph_budget_mb * 2**20
        return AcaRecorder(outputs, constants, captures, budget, course, self._stats)
