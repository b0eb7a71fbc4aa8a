"""A problem and its plan, carried out by the compiled loop."""

import ctypes
import math
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from nodeflow.ode.control import failures
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.fixed import GridSteps
from nodeflow.ode.errors import SolverError, blaming
from nodeflow.ode.field.state import Layout
from nodeflow.ode.methods.stiff import RosenbrockTableau
from nodeflow.ode.native.gradient import Backward, Solved
from nodeflow.ode.native.job import Job, Pointers, Progress, Status, control_for, method_for
from nodeflow.ode.native.machine import Machine, built_loop
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal
from nodeflow.ode.native.scope import check_scope
from nodeflow.ode.native.trace.follower import Point
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.native.trace.recognition import recognise
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Solution, Stats
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.time.clock import Clock
from nodeflow.ode.time.output_times import read_times
from nodeflow.ode.time.traced import Traced
from nodeflow.ode.torch_internals import saved_tensors_are_hooked

_WORK_BETWEEN_PAUSES = 2**26  # about a twentieth of a second


class NativeSolve:
    """Raises a `Refusal`, having changed nothing, for a solve that it cannot run."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._began = perf_counter()
        self._problem, self._plan, self._pointers = problem, plan, Pointers()
        self._layout = layout = Layout(problem.z0)
        check_scope(problem, plan, layout)
        self._times, differentiable_times = read_times(problem.t, open_ended=False)
        if differentiable_times is not None:
            raise Refusal("its times need a gradient")
        if self._times[0] == self._times[-1]:
            raise NotWorthCompiling("its interval has no length")
        self._start = layout.pack(problem.z0).clone(memory_format=torch.contiguous_format)
        self._clock = Clock(self._times[0], self._times[-1], self._start, plan.stepping.jumps)
        self._progress = (Progress * 1)(Progress(size=problem.warm_step or 0.0))
        self._grid: list[float] = []

    def solve(self) -> tuple[Solution[Any], float | None]:
        problem, start, clock = self._problem, self._start, self._clock
        job = self._describe_steps()
        point = Point(
            clock.leaving(clock.start), start, self._layout, torch.is_grad_enabled(), bool(job.stiff_method)
        )
        program, captured = recognise(problem.f, problem.args, point)
        loop = built_loop(program, start.dtype, problem.f, captured)
        inputs = [start, *(captured[i] for i in program.differentiated)]
        differentiable = torch.is_grad_enabled() and (start.requires_grad or len(inputs) > 1)

        z = start.new_empty(start.shape if problem.end_only else (len(self._times), *start.shape))
        tensors = [
            x if x.is_contiguous() and not x.is_neg() else x.detach().resolve_neg().contiguous()
            for x in captured
        ]
        self._describe_memory(job, program, tensors, z, differentiable)
        machine = Machine(loop, job, self._pointers)
        try:
            self._check(machine.forward(), job, z)
        except BaseException:
            machine.release()  # a traceback would keep it
            raise

        progress, stats = self._progress[0], Stats(job.evaluations, engine="native")
        stats.accepted, stats.rejected, stats.saved_bytes = (
            progress.accepted,
            progress.rejected,
            job.saved_bytes,
        )
        step_times = torch.empty(job.grid.count, dtype=torch.float64, device="cpu")
        ctypes.memmove(step_times.data_ptr(), job.grid.values, step_times.nbytes)
        if differentiable:
            bare = Problem(bool, (), self._times, end_only=problem.end_only, warm_step=problem.warm_step)
            z = Solved.apply(
                Backward(machine, program, captured, self._layout, bare, self._plan, stats), [z], *inputs
            )
        stats.forward_seconds = perf_counter() - self._began
        return Solution(self._layout.unpack(z), step_times, stats), progress.warm_step or None

    def _describe_steps(self) -> Job:
        stepping, pointers, job = self._plan.stepping, self._pointers, Job()
        tolerance = Tolerance(stepping.rtol, stepping.atol, None, self._layout, self._start.device)
        for name in ("rtol", "atol"):
            if isinstance(level := getattr(tolerance, name), Tensor):
                setattr(
                    job, name, pointers.to_array("B", level.detach().expand_as(self._start).numpy().tobytes())
                )
            else:
                setattr(job, f"same_{name}", level)

        switch = stepping.switch
        for tableau in (stepping.tableau, *(() if switch is None else (switch.stiff,))):
            interpolant = (stepping.interpolant or tableau.interpolant) if len(self._times) > 2 else None
            role = "stiff_method" if isinstance(tableau, RosenbrockTableau) else "explicit_method"
            setattr(job, role, pointers.to(method_for(tableau, interpolant)))
        if isinstance(stepping.control, GridSteps):
            self._grid = list(stepping.control.grid(self._clock, self._times))
            if Traced in map(type, self._grid):
                raise Refusal("its steps need a gradient")
            if len({self._clock.start, *self._grid}) <= len(self._grid):
                raise NotWorthCompiling("its steps are too short for the times to tell apart")
            job.stops = pointers.to_times(self._grid)
        elif isinstance(stepping.control, AdaptiveSteps):
            job.control = pointers.to(control_for(stepping.control, switch))
            job.stops = pointers.to_times(sorted({*stepping.control.stops}))
        job.jumps, job.jumps_everywhere = (
            pointers.to_times(sorted(stepping.jumps.times)),
            stepping.jumps.everywhere,
        )
        job.outputs, job.end_only = pointers.to_times(self._times), self._problem.end_only
        return job

    def _describe_memory(
        self, job: Job, program: Program, tensors: list[Tensor], z: Tensor, differentiable: bool
    ) -> None:
        pointers, sizes = self._pointers, self._layout.sizes
        job.field, job.rows, job.members, job.member_sizes = (
            program.field,
            1,
            len(sizes),
            pointers.to_array("q", sizes),
        )
        job.tensors = pointers.to_array("Q", [program.constants, *(x.data_ptr() for x in tensors)])
        job.z0, job.z, job.progress = self._start.data_ptr(), z.data_ptr(), pointers.to(self._progress)
        budget = self._plan.graph_budget_mb * 2**20
        job.budget = (
            -1 if not differentiable else 0 if budget < math.inf and saved_tensors_are_hooked() else budget
        )
        per_evaluation = program.work + 8 * self._start.numel() + 256
        job.slice = 1 + _WORK_BETWEEN_PAUSES // (per_evaluation * (sum(sizes) if job.stiff_method else 1))

    def _check(self, status: int, job: Job, z: Tensor) -> None:
        if status == Status.FAULT:
            raise NotWorthCompiling("it used an index out of range, or divided integers by zero")
        if status == Status.OUT_OF_MEMORY:
            raise MemoryError("The solve ran out of memory. Lower graph_budget_mb, or set max_checkpoints.")
        if status != Status.DONE:
            with blaming(self._problem.block):
                raise self._failure(
                    status, self._progress[job.failed_row], z if self._problem.end_only else z[0]
                )

    def _failure(self, status: int, own: Progress, z: Tensor) -> SolverError:
        control, clock = self._plan.stepping.control, self._clock
        if not isinstance(control, AdaptiveSteps):
            return failures.non_finite_fixed_step(own.accepted, own.t, self._grid[own.accepted])
        progress = failures.Progress(
            clock.start, clock.end, own.t, z, own.size, own.accepted, own.rejected, bool(own.stiff)
        )
        if status == Status.NON_FINITE:
            return progress.non_finite()
        return (
            progress.too_short(control.min_step)
            if status == Status.TOO_SHORT
            else progress.out_of_steps(control.max_steps)
        )
