"""The Python engine: it makes the three parts that a plan asks for, and runs the loop with them."""

from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.base import Controller, HostSync, SolveContext, in_process_group
from nodeflow.ode.control.discontinuities import DiscontinuityCheck
from nodeflow.ode.control.gradient_control import GradientErrorControl
from nodeflow.ode.control.stiffness import StiffnessDetector
from nodeflow.ode.errors import NonFiniteError, in_stiff_method
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.gradients.aca import Aca
from nodeflow.ode.gradients.adjoint import Adjoint
from nodeflow.ode.gradients.backprop import Backprop, ForwardSolve, GraphBudget, measure_backward_seconds
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.gradients.replay import Replay
from nodeflow.ode.gradients.tangent import AutogradTangent
from nodeflow.ode.gradients.weights import has_small_weight
from nodeflow.ode.loop import integrate
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Event, Solution, Stats
from nodeflow.ode.step.compiled.engine import CompiledField
from nodeflow.ode.step.events.locator import EventLocator
from nodeflow.ode.step.outputs import BatchedOutputs, Outputs
from nodeflow.ode.step.stepper import Stepper
from nodeflow.ode.step.stiff.jacobian import refuse_large_jacobian
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock, Time
from nodeflow.ode.time.output_times import read_times
from nodeflow.ode.time.traced import Traced, perturbation_of
from nodeflow.ode.torch_internals import (
    in_forward_mode,
    is_compiled,
    is_transformed,
    next_node_number,
    own_buffers,
)


class Results(NamedTuple):
    z: Tensor  # packed
    step_times: Tensor
    event: Event[Any] | None = None


class Integrator:
    """One solve in which the whole state takes each step together.

    Attributes:
        times: The output times.
        t: The same as a tensor, if they need a gradient.
        perturbations: Zeros that carry that gradient.
    """

    def __init__(self, problem: Problem, plan: Plan) -> None:
        if not callable(problem.f):
            raise TypeError(f"The field must be callable as f(t, z), but it is {problem.f!r}.")
        self._began = perf_counter()
        self.problem, self.plan, self.stats = problem, plan, Stats()
        self.layout, semantics = Layout(problem.z0, plan.per_sample), plan.semantics
        if name := plan.stepping.stiff_name:
            with in_stiff_method():
                refuse_large_jacobian(name, self.layout)
        self._first_node = next_node_number()
        # The copy is a node of the solve's own, which tells the state apart from the same tensor in the
        # field's closure. Where the field gets the state itself, the loop makes that copy.
        packed = self.layout.pack(problem.z0)
        self.start = packed.clone() if semantics.copies_state else packed
        self._gradient = plan.gradient if torch.is_grad_enabled() else None
        self.times, self.t, self.perturbations = self._read_times()
        self._reachable = (
            list(reachable(problem.f, *problem.args, self.t)) if semantics.inspects_field(plan) else []
        )
        self._field = semantics.field(problem, plan, self.layout, self.start.device.type)
        self.stepper = self._make_stepper(**self._stepper_settings())

    def solve(self) -> tuple[Solution[Any], float | None]:
        """The solution, and a good first step for the next similar problem."""
        stepper, stats, warm_step = self.stepper, self.stats, None
        with stepper.module_state.solving():
            if (results := self._before_stepping()) is None:
                context = self._make_context()
                z, slope, t, event = self._first_state, None, stepper.clock.start, self.problem.event
                locator = (
                    None if event is None else EventLocator(event, stepper, z, self.plan.adjoint is None)
                )
                gradient_method = self._make_gradient_method(self._make_outputs(locator), context.sync)
                # The field's first call shows whether it may jump, and so which controllers it needs.
                if stepper.may_jump is None and not stepper.clock.is_over(t):
                    slope = stepper.first_slope(t, z := stepper.copy_of_state(z))
                controller = self._make_controller(context)

                grid, rejected = integrate(stepper, controller, gradient_method, z, slope, locator)

                results = self._collect(grid, rejected, gradient_method, locator)
                stats.saved_bytes, warm_step = gradient_method.saved_bytes, controller.warm_step
            if torch.float16 in self.layout.dtypes:
                self._check_fits_float16(results.z)
        if self.plan.semantics.reports_statistics:
            measure_backward_seconds(self.start, results.z, stats)
        if stepper.compiled is not None and stepper.compiled.works:
            stats.engine = "inductor"
        stats.nfe_forward, stats.forward_seconds = stepper.evaluations, perf_counter() - self._began
        return Solution(self.layout.unpack(results.z), results.step_times, stats, results.event), warm_step

    def _stepper_settings(self) -> dict[str, Any]:
        plan, stepping, layout = self.plan, self.plan.stepping, self.layout
        module_state = plan.semantics.module_state(plan, self._reachable, self.start.device)
        asks_any_time = stepping.dense_output or self.problem.event is not None
        interpolates = len(self.times) > 2 or asks_any_time
        has_gradient = self._gradient is not None or in_forward_mode()
        # Watching a field that torch.compile has wrapped would have it compiled a second time.
        looks_for_jumps = stepping.adaptive and has_gradient and not any(map(is_compiled, self._reachable))
        compiles = plan.compile and not (stepping.stiff_name or plan.per_sample)
        return {
            "field": self._field.direct_call(),
            "module_state": module_state,
            "tableau": stepping.tableau,
            "tolerance": Tolerance(stepping.rtol, stepping.atol, stepping.norm, layout, self.start.device),
            "adaptive": stepping.adaptive,
            "interpolant": (stepping.interpolant or stepping.tableau.interpolant) if interpolates else None,
            "trace_error": self._gradient == "naive",
            "field_dtypes": (*layout.dtypes, module_state.autocast_dtype or layout.dtype),
            "compiled": CompiledField(self._field, self._reachable, self.start) if compiles else None,
            "switch": stepping.switch,
            "copies_state": plan.semantics.copies_state,
            "uses_slopes": has_gradient and (asks_any_time or self.t is not None),
            "may_jump": None if looks_for_jumps else False,
            "inner_times": None if asks_any_time else np.asarray(self.times[1:-1]),
        }

    def _make_outputs(self, locator: EventLocator | None) -> BatchedOutputs:
        inner = None if self.perturbations is None else self.perturbations[1:-1]
        return self._outputs_class(
            self.stepper, self.times[1:-1], inner, locator.fractions if locator else ()
        )

    def _make_controller(self, context: SolveContext) -> Controller:
        """The plan's controller, inside those that this solve needs besides."""
        stepper, stepping = self.stepper, self.plan.stepping
        controller = stepping.controller(stepper, context)
        if isinstance(stepping.control, AdaptiveSteps) and (
            self._gradient in ("aca", "naive") or is_transformed()
        ):
            weights = partial(has_small_weight, stepper, self._reachable, self.t)
            tangent = partial(AutogradTangent, stepper, self._reachable, self.start)
            controller = GradientErrorControl(
                controller, stepper, context, stepping.control, weights, tangent
            )
        if stepping.switch is not None:
            controller = StiffnessDetector(controller, stepper, context, stepping.switch)
        return DiscontinuityCheck(controller, stepper, context) if stepper.may_jump else controller

    def _make_gradient_method(self, outputs: BatchedOutputs, sync: HostSync) -> Backprop:
        if self._gradient is None:
            return Backprop(outputs)
        plan, modules = self.plan, self.stepper.module_state.modules
        constants = [*self._reachable, *(x for module in modules for x in own_buffers(module).values())]
        if self._gradient == "naive":
            return Backprop(outputs, constants)
        forward = ForwardSolve(self.stepper, sync, self.stats, self.problem.block)
        finder = partial(TensorFinder, self._reachable, self._field.args, self.start, self._first_node)
        if plan.adjoint is not None:
            assert isinstance(outputs, Outputs)
            return Adjoint(outputs, finder(), plan.adjoint, forward, self.t)

        def replay() -> Replay:
            return Replay(forward, outputs, finder(), plan.max_checkpoints, plan.semantics.can_repeat)

        return Aca(outputs, constants, GraphBudget(plan.graph_budget_mb * 2**20, forward), replay)

    def _check_fits_float16(self, z: Tensor) -> None:
        for member, dtype in zip(self.layout.members(z.detach()), self.layout.dtypes, strict=True):
            if dtype == torch.float16 and is_true(member.real.half().isinf().any()):
                raise NonFiniteError(
                    "The solution is too large for its float16 state, which ends at 65504. "
                    "Use a bfloat16 or float32 state, or scale the problem down."
                )

    # The rest is what differs with per-sample steps.

    _outputs_class: Callable[..., BatchedOutputs] = Outputs

    @property
    def _first_state(self) -> Tensor:
        return self.start

    def _read_times(self) -> tuple[Any, Tensor | None, Tensor | None]:
        times, t = read_times(self.problem.t, open_ended=self.problem.event is not None)
        # The adjoint has a formula of its own for the times' gradient, which needs a step.
        traces_times = t is not None and (self.plan.gradient != "adjoint" or times[0] == times[-1])
        return times, t, perturbation_of(t) if t is not None and traces_times else None

    def _make_stepper(self, **settings: Any) -> Stepper:
        stepping, start, end = self.plan.stepping, self.times[0], self.times[-1]
        if self.perturbations is not None:
            start, end = Traced(start, self.perturbations[0]), Traced(end, self.perturbations[-1])
        if self.problem.event is None and settings["interpolant"] and settings["interpolant"].is_straight:
            settings["interpolant"] = None  # the ends of a step are enough
        clock = Clock(start, end, self.start, stepping.jumps, stepping.control.stops)
        return stepping.stepper(clock=clock, **settings)

    def _before_stepping(self) -> Results | None:
        """The results if all times are the same. Moving one of the times would still move its output."""
        if self.times[0] != self.times[-1]:
            return None
        later = [self.start] * (len(self.times) - 1)
        if self.perturbations is not None and later:
            slope = self.stepper.probe(self.stepper.clock.tensor(self.times[0]), self.start)
            shifts = (self.perturbations[1:] - self.perturbations[0]).to(slope.dtype).to(slope.device)
            later = [self.start + shift * slope for shift in shifts]
        z = self._joined(later[:-1], later[-1] if later else None)
        return Results(z, torch.tensor(self.times[:1], dtype=torch.float64, device="cpu"))

    def _make_context(self) -> SolveContext:
        stepper, plan, warm_step = self.stepper, self.plan, self.problem.warm_step
        in_step = stepper.module_state.has_collectives if plan.sync_steps is None else plan.sync_steps
        sync = HostSync(in_step and in_process_group(), stepper.trace_error)
        if sync.all_reduces and stepper.adaptive:
            warm_step = sync.common_warm_step(
                warm_step, abs(self.times[-1] - self.times[0]), self.start.device
            )
        return SolveContext.of(stepper, self.times, sync, warm_step)

    def _collect(self, grid: list[Time], rejected: Any, gradient_method: Backprop, locator: Any) -> Results:
        (between, last), outputs = gradient_method.finish(), gradient_method.outputs
        self.stats.accepted, self.stats.rejected = len(grid) - 1, rejected
        step_times = torch.tensor(grid, dtype=torch.float64, device="cpu")
        if not self.stepper.clock.stopped:
            return Results(self._joined(between, last), step_times)
        reached, of_event = outputs.joined(between, self.start).tensor_split([-outputs.count_for_event])
        (t, z), indices = locator.event(of_event), tuple(np.flatnonzero(locator.elements).tolist())
        return Results(
            self._joined([reached], None), step_times, Event(t, self.layout.unpack(z), indices[0], indices)
        )

    def _joined(self, between: list[Tensor], last: Tensor | None) -> Tensor:
        """All outputs. `last` is None if the last time was not reached, or is the first."""
        if self.problem.end_only and last is not None:
            return last
        return Outputs.joined([self.start, *between, *([] if last is None else [last])], self.start)
