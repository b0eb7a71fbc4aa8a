"""The continuous adjoint (Chen et al., 2018): forget the steps, and solve a second ODE backwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.clock import Clock
from nodeflow.ode.control.base import Course
from nodeflow.ode.errors import GradientError, SolverError
from nodeflow.ode.gradients.captures import Captures, Unchanged, field_changed
from nodeflow.ode.gradients.graph import pull_back, sealed
from nodeflow.ode.gradients.recorder import Recorder
from nodeflow.ode.layers import Layers
from nodeflow.ode.loop import integrate
from nodeflow.ode.outputs import Outputs, joined
from nodeflow.ode.plan import AdjointPlan
from nodeflow.ode.solution import Stats
from nodeflow.ode.state import Layout, is_true
from nodeflow.ode.stepper import Step, Stepper
from nodeflow.ode.tolerance import Levels, Tolerance, largest, per_element, rms


class AdjointRecorder(Recorder):
    """Keeps nothing of a step but the outputs in it. Its graph only shows which tensors the field uses."""

    def __init__(
        self,
        outputs: Outputs,
        captures: Captures,
        plan: AdjointPlan,
        course: Course,
        stats: Stats,
        t: Tensor | None,
    ) -> None:
        super().__init__(outputs)
        self._captures, self._plan, self._course, self._stats, self._t = captures, plan, course, stats, t
        self._first: tuple[Tensor, Tensor] | None = None

    def record(self, step: Step) -> Step:
        held = self.outputs.claim(step)
        self._first = self._first or (step.z0, step.start_slope.detach())
        if self._plan.find_more:
            self._captures.note(step.results, [step.z0])
        return self._keep(step.detached(), held).restarted()

    def finish(self) -> tuple[list[Tensor], Tensor]:
        assert self._first is not None
        (start, first_slope), (between, last) = self._first, super().finish()
        clock = self._course.stepper.clock
        times = [clock.start, *self.outputs.times, *([] if self.outputs.stopped else [clock.end])]
        captured = list(dict.fromkeys([*self._plan.parameters, *self._captures.tensors()]))
        backward = BackwardSolve(self._plan, self._course, self._stats, times, captured, Unchanged(captured))
        values = (joined(between, start), last, first_slope)
        self.saved_bytes = sum(tensor.nbytes for tensor in (start, *values))
        outputs, last = _Adjoint.apply(backward, self.outputs.stopped, values, start, self._t, *captured)
        return [outputs], last


@dataclass
class BackwardSolve:
    """Integrates the state z, its adjoint a = dL/dz and the captured tensors' gradients back to the start."""

    plan: AdjointPlan
    forward: Course
    stats: Stats
    times: list[float]
    captured: list[Tensor]
    unchanged: Unchanged

    def gradients(
        self, states: Sequence[Tensor], grads: Sequence[Tensor], first_slope: Tensor, for_times: bool
    ) -> tuple[Tensor, list[Tensor], list[Tensor | None]]:
        """The gradients for the first state, the times and the captures. `grads` starts at `states[1]`."""
        self.unchanged.check_versions()
        self._used = [False] * len(self.captured)
        with self.forward.stepper.replaying(self.stats), sealed(self.captured):
            self._check_field(states[0], first_slope)
            adjoint, totals = self._solve(states, grads)
            moves = zip(self.times, states, [-adjoint, *grads], strict=True) if for_times else []
            time_grads = [(self._slope(t, z).conj() * grad).real.sum() for t, z, grad in moves]
        return adjoint, time_grads, [g if used else None for g, used in zip(totals, self._used, strict=True)]

    def _solve(self, states: Sequence[Tensor], grads: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        adjoint, totals = torch.zeros_like(states[0]), [torch.zeros_like(tensor) for tensor in self.captured]
        self._layout = layout = Layout((adjoint, adjoint, *totals))
        stepping, device = self.plan.stepping, adjoint.device
        rtol, atol = self._levels(stepping.rtol, device), self._levels(stepping.atol, device)
        tolerance = Tolerance(rtol, atol, stepping.norm or self._norm, layout, device)
        layers = Layers([], device)  # the forward stepper looks after the field's own
        warm_step = None
        for i in reversed(range(1, len(states))):
            adjoint = adjoint + grads[i - 1]
            times = [self.times[i], self.times[i - 1]]
            if times[0] == times[1]:
                continue
            clock = Clock(times[0], times[1], adjoint, stepping.jumps_at)
            stepper = Stepper(self._dynamics, layers, clock, stepping.tableau, tolerance, stepping.adaptive)
            controller = stepping.control(Course(stepper, layout, times, self.forward.read, warm_step))
            recorder = Recorder(Outputs(stepper, [], None))
            try:
                # z restarts from each stored output, which is all that limits its drift.
                integrate(stepper, controller, recorder, layout.pack((states[i], adjoint, *totals)))
            except SolverError as error:
                error.add_context("In the adjoint's backward solve, which gradient='aca' does not need")
                raise
            _, adjoint, *totals = layout.unpack(recorder.finish()[1])
            warm_step = controller.warm_step
        return adjoint, totals

    def _dynamics(self, t: Tensor, augmented: Tensor) -> Tensor:
        stepper = self.forward.stepper
        z, adjoint = (member.to(self.forward.layout.dtype) for member in self._layout.members(augmented)[:2])
        z = z.detach().requires_grad_()
        with torch.enable_grad(), stepper.layers.precision():
            slope = stepper.evaluate(t, z)
        inputs = [z, *self.captured]
        parts = pull_back([slope], [-adjoint], inputs)
        self._used = [used or part is not None for used, part in zip(self._used, parts[1:], strict=True)]
        rates = [torch.zeros_like(x) if part is None else part for x, part in zip(inputs, parts, strict=True)]
        return self._layout.pack((slope.detach(), *rates))

    def _norm(self, members: tuple[Tensor, ...]) -> Tensor:
        # The seminorm (Kidger et al., 2021) leaves out the gradients, since nothing depends on them.
        sizes = [self.forward.stepper.tolerance.norm(member) for member in members[:2]]
        return largest(sizes if self.plan.seminorm else [*sizes, *map(rms, members[2:])])

    def _levels(self, levels: Levels, device: torch.device) -> Levels:
        """Tolerances for the augmented state: the state's own for z and a, and the tightest for the rest."""
        own = per_element("the adjoint's tolerance", levels, self.forward.layout, device)
        return [own, own, *[own.min()] * len(self.captured)] if isinstance(own, Tensor) else own

    def _slope(self, t: float, z: Tensor) -> Tensor:
        with self.forward.stepper.layers.precision():
            return self.forward.stepper.first_slope(t, z).detach()

    def _check_field(self, start: Tensor, expected: Tensor) -> None:
        stepper = self.forward.stepper
        z = start.detach().requires_grad_()
        with torch.enable_grad(), stepper.layers.precision():
            slope = stepper.first_slope(self.times[0], z)
        newcomers = self.unchanged.unknown_leaves([slope], [z])
        slope = slope.detach()
        if newcomers and self.plan.find_more:
            raise field_changed("it now uses another tensor that requires a gradient")
        if slope.numel() and is_true(
            (slope - expected).abs().max() > stepper.rounding * expected.abs().max()
        ):
            raise field_changed("it now gives another derivative at the start")


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        backward: BackwardSolve,
        stopped: bool,
        values: tuple[Tensor, Tensor, Tensor],
        start: Tensor,
        t: Tensor | None,
        *captured: Tensor,
    ) -> tuple[Tensor, Tensor]:
        ctx.backward_solve, ctx.stopped, ctx.t = backward, stopped, t
        ctx.save_for_backward(start, *values)
        return values[0].clone(), values[1].clone()

    @staticmethod
    def backward(ctx: Any, grad_between: Tensor, grad_last: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise GradientError(
                "gradient='adjoint' has first derivatives only. For create_graph=True use 'aca'."
            )
        start, between, last, first_slope = ctx.saved_tensors
        states, grads = [start, *between], list(grad_between)
        if not ctx.stopped:
            states, grads = [*states, last], [*grads, grad_last]
        grad_start, time_grads, others = ctx.backward_solve.gradients(
            states, grads, first_slope, ctx.t is not None
        )
        grad_t = None
        if ctx.t is not None:
            reached = torch.stack(time_grads[:-1] if ctx.stopped else time_grads).to(ctx.t)
            grad_t = torch.cat([reached, reached.new_zeros(len(ctx.t) - len(reached))])
        return None, None, None, grad_start, grad_t, *others
