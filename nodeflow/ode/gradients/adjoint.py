"""The continuous adjoint (Chen et al., 2018): forget the steps, and solve a second ODE backwards."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from nodeflow.ode.control.base import SolveContext
from nodeflow.ode.errors import GradientError, NonFiniteError, SolverError, error_context
from nodeflow.ode.field.module_state import ModuleState
from nodeflow.ode.field.state import Layout, is_true
from nodeflow.ode.gradients.backprop import Backprop, ForwardSolve
from nodeflow.ode.gradients.captured_tensors import CapturedTensors, field_changed
from nodeflow.ode.gradients.find_tensors import TensorFinder
from nodeflow.ode.gradients.node import SolveNode
from nodeflow.ode.gradients.sparse import Entries
from nodeflow.ode.loop import integrate
from nodeflow.ode.plan import AdjointPlan
from nodeflow.ode.step.outputs import Outputs
from nodeflow.ode.step.stepper import Step
from nodeflow.ode.step.tolerance import Levels, Tolerance, largest, per_element, rms
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.torch_internals import for_each_in_vmap

_RESTING_RATIO = 1e-2  # below this error ratio, z and its adjoint count as being at rest
_MOST_DRIFT = 100  # in tolerances; the errors of two ordinary solves add up to less


class ReferenceEvaluation(NamedTuple):
    """One evaluation of the solve, which shows in the backward pass whether the field is still the same."""

    t: float
    z: Tensor
    slope: Tensor


class Adjoint(Backprop):
    """Keeps nothing of a step but the outputs in it. Its graph only shows which tensors the field uses."""

    outputs: Outputs

    def __init__(
        self,
        outputs: Outputs,
        finder: TensorFinder,
        plan: AdjointPlan,
        forward: ForwardSolve,
        t: Tensor | None,
    ) -> None:
        super().__init__(outputs)
        self._finder, self._plan, self._forward, self._t = finder, plan, forward, t
        self._start: Tensor | None = None
        self._required: list[Tensor] = []
        self._references: list[ReferenceEvaluation] = []  # of the first step and the latest

    def record(self, step: Step) -> Step:
        inside = self.outputs.take_outputs_in(step)
        if self._start is None:
            self._start = step.z0
            first = self._finder.note([step.start_slope], step.z0) if self._plan.find_more else []
            self._required = first if self._plan.checks_field else []
        used = self._finder.note(step.results, step.z0) if self._plan.find_more else self._plan.parameters
        self._references[1:] = [ReferenceEvaluation(step.t0, step.z0.detach(), step.start_slope.detach())]
        return self._finder.cut_graph(self._keep(step.detached(), inside), used)

    def finish(self) -> tuple[list[Tensor], Tensor]:
        assert self._start is not None
        pieces, last = super().finish()
        clock, between = self._forward.stepper.clock, self.outputs.joined(pieces, last)
        times = [clock.start, *self.outputs.times, *([] if clock.stopped else [clock.end])]
        slabs = [between] if clock.stopped else [between, last.unsqueeze(0)]
        captured = self._finder.captured(self._required, self._plan.parameters, searched=self._plan.find_more)
        backward = BackwardSolve(self._plan, self._forward, times, self._t, captured, self._references)
        self.saved_bytes = between.nbytes + (1 + 2 * len(self._references)) * last.nbytes
        inputs = self._start, self._t, *captured.tensors
        between, last = SolveNode.apply(backward, (between.clone(), last.clone()), slabs, *inputs)
        return [between], last


@dataclass
class BackwardSolve:
    """Integrates the state z, its adjoint a = dL/dz and the captured tensors' gradients back to the start."""

    plan: AdjointPlan
    forward: ForwardSolve
    times: list[float]
    t: Tensor | None  # the output times, if they need a gradient
    captured: CapturedTensors
    references: list[ReferenceEvaluation]

    def __post_init__(self) -> None:
        self._used = [i < len(self.plan.parameters) for i in range(len(self.captured.tensors))]

    def __call__(self, states: Sequence[Tensor], *grads: Tensor) -> Sequence[Tensor | None]:
        if torch.is_grad_enabled():
            raise GradientError(
                "gradient='adjoint' has first derivatives only. For create_graph=True use 'aca'."
            )
        # Each cotangent of a batch needs its own steps.
        return for_each_in_vmap(partial(self._gradients, states), *grads)

    def _gradients(
        self, states: Sequence[Tensor], grad_between: Tensor, grad_last: Tensor
    ) -> list[Tensor | None]:
        """Those of the first state, the times and the captured tensors."""
        stepper, grads = self.forward.stepper, [*grad_between, grad_last][: len(states) - 1]
        with (
            error_context(self.forward.block),
            self.captured.restored(),
            stepper.replaying(self.forward.stats, repeats=False),
        ):
            for reference in self.references if self.plan.checks_field else []:
                self._check(reference)
            self._entries = self._choose_entries()
            adjoint, totals = self._solve(states, grads)
            grad_t = None if self.t is None else self._time_gradient(self.t, states, [-adjoint, *grads])
        parts = zip(self._entries, totals, self._used, strict=True)
        return [adjoint, grad_t, *(entries.gradient(g) if used else None for entries, g, used in parts)]

    def _time_gradient(self, t: Tensor, states: Sequence[Tensor], grads: Sequence[Tensor]) -> Tensor:
        """It is zero for the times after an event. The event's own time gets its gradient elsewhere."""
        moves = zip(self.times, states, grads, strict=True)
        sums = [(self._slope(time, z).detach().conj() * grad).real.sum() for time, z, grad in moves]
        reached = torch.stack(sums[:-1] if self.forward.stepper.clock.stopped else sums).to(t)
        return torch.cat([reached, reached.new_zeros(len(t) - len(reached))])

    def _choose_entries(self) -> list[Entries]:
        """A sparse leaf's gradient is dense if autograd's is, which depends on the operation that uses it."""
        tensors = self.captured.tensors
        masked = [x.layout != torch.strided for x in tensors]
        if any(sparse and x.is_leaf for sparse, x in zip(masked, tensors, strict=True)):
            z = self.references[0].z.detach().requires_grad_()
            slope = self._slope(self.references[0].t, z)
            _, parts = self.captured.pull_back([slope], [torch.zeros_like(z)], z)
            for i, part in enumerate(parts):
                masked[i] &= not (tensors[i].is_leaf and part is not None and part.layout == torch.strided)
        return list(map(Entries, tensors, masked))

    def _solve(self, states: Sequence[Tensor], grads: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
        adjoint, totals = torch.zeros_like(states[0]), [entries.zeros() for entries in self._entries]
        self._layout = Layout((adjoint, adjoint, *totals))
        layout, stepping, device = self._layout, self.plan.stepping, adjoint.device
        rtol, atol = self._levels(stepping.rtol, device), self._levels(stepping.atol, device)
        tolerance = Tolerance(rtol, atol, stepping.norm or self._norm, layout, device)
        # `_dynamics` calls the forward stepper, which looks after the field's modules and copies its state.
        module_state = ModuleState([], device, isolated=False, fresh_noise=True)
        warm_step, drifts = None, []
        for i in reversed(range(1, len(states))):
            adjoint = adjoint + grads[i - 1]
            times = [self.times[i], self.times[i - 1]]
            if times[0] == times[1]:
                continue
            clock = Clock(times[0], times[1], adjoint, stepping.jumps, stepping.control.stops)
            parts = self._dynamics, module_state, clock, stepping.tableau, tolerance, stepping.adaptive
            stepper = stepping.stepper(*parts, copies_state=False)
            context = SolveContext.of(stepper, times, self.forward.sync, warm_step)
            controller = stepping.controller(stepper, context)
            gradient_method = Backprop(Outputs(stepper, [], None))
            try:
                # z restarts from each stored output, which is all that limits its drift.
                integrate(stepper, controller, gradient_method, layout.pack((states[i], adjoint, *totals)))
            except SolverError as error:
                if isinstance(error, NonFiniteError) and self._may_overflow(adjoint):
                    self._used = [True] * len(totals)
                    return adjoint * math.nan, [total * math.nan for total in totals]
                error.add_context("In the adjoint's backward solve, which gradient='aca' does not need")
                raise
            later, (z, adjoint, *totals) = adjoint, layout.unpack(gradient_method.finish()[1])
            warm_step = controller.warm_step
            if stepping.adaptive and self.forward.stepper.adaptive:
                drifts.append(self._drift(z, states[i - 1], adjoint, later, tolerance.level))
        if drifts and is_true(torch.stack(drifts) > _MOST_DRIFT):
            warnings.warn(
                "The adjoint's backward solve did not find its way back to the state that the solve came "
                "from, so its gradient may be far off. Dynamics that contract forwards magnify every error "
                "backwards. Use gradient='aca' (odeint in place of odeint_adjoint), or add output times.",
                RuntimeWarning,
                stacklevel=2,
            )
        return adjoint, totals

    def _drift(self, z: Tensor, stored: Tensor, adjoint: Tensor, later: Tensor, level: float) -> Tensor:
        """How many tolerances `z` is from where it should be, times the share of the adjoint that is left."""
        level = max(level, self.forward.stepper.tolerance.level, self.forward.stepper.noise)
        weight = (rms(adjoint) / rms(later)).nan_to_num(0.0).clamp(max=1)
        return weight * rms((z - stored) / (1 + stored.abs())) / level

    def _may_overflow(self, adjoint: Tensor) -> bool:
        """Whether a non-finite gradient is the caller's to handle, as a gradient scaler expects."""
        half = self.forward.stepper.module_state.autocast_dtype == torch.float16
        return half or is_true(~adjoint.isfinite().all())

    def _dynamics(self, t: Tensor, augmented: Tensor) -> Tensor:
        stepper = self.forward.stepper
        z, adjoint = (
            member.to(stepper.tolerance.layout.dtype) for member in self._layout.members(augmented)[:2]
        )
        z = z.detach().requires_grad_()
        with torch.enable_grad(), stepper.module_state.active():
            slope = stepper.evaluate(t, z)
        grad_z, parts = self.captured.pull_back([slope], [-adjoint], z)
        self._used = [used or part is not None for used, part in zip(self._used, parts, strict=True)]
        rates = map(Entries.of, self._entries, parts)
        return self._layout.pack(
            (slope.detach(), torch.zeros_like(z) if grad_z is None else grad_z.to_dense(), *rates)
        )

    def _norm(self, members: tuple[Tensor, ...]) -> Tensor:
        # The seminorm (Kidger et al., 2021) leaves out the gradients, since nothing depends on them. But
        # near rest only the gradients show the error, so there they count.
        own = largest([self.forward.stepper.tolerance.norm(member) for member in members[:2]])
        everything = largest([own, *map(rms, members[2:])])
        return own.where(own >= _RESTING_RATIO, everything) if self.plan.seminorm else everything

    def _levels(self, levels: Levels, device: torch.device) -> Levels:
        """Tolerances for the augmented state: the state's own for z and a, and the tightest for the rest."""
        own = per_element("the adjoint's tolerance", levels, self.forward.stepper.tolerance.layout, device)
        return [own, own, *[own.min()] * len(self.captured.tensors)] if isinstance(own, Tensor) else own

    def _slope(self, t: float, z: Tensor) -> Tensor:
        with torch.enable_grad(), self.forward.stepper.module_state.active():
            return self.forward.stepper.first_slope(t, z)

    def _check(self, reference: ReferenceEvaluation) -> None:
        z = reference.z.detach().requires_grad_()
        slope = self._slope(reference.t, z)
        self.captured.note_met([slope], z)
        if z.numel():
            allowed = self.forward.stepper.rounding * (reference.slope.abs().max() + 0.1 * z.abs().max())
            if is_true((slope - reference.slope).abs().max() > allowed):
                raise field_changed(f"it now gives another derivative at t={reference.t:.6g}")
