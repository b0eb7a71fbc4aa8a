"""A problem and its plan, carried out by the compiled loop."""

import ctypes
import math
from time import perf_counter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.errors import blaming
from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.gradient import Backward, Solved
from nodeflow.ode.native.refusal import NotWorthCompiling
from nodeflow.ode.native.runtime.machine import Machine, built_loop
from nodeflow.ode.native.runtime.settings import job_for
from nodeflow.ode.native.runtime.structures import PROGRESS, Job, Pointers, Status
from nodeflow.ode.native.scope import check_scope
from nodeflow.ode.native.timetable import Timetable
from nodeflow.ode.native.trace.follower import Point
from nodeflow.ode.native.trace.program import Program
from nodeflow.ode.native.trace.recognition import recognise
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Solution, Stats
from nodeflow.ode.step.tolerance import Tolerance
from nodeflow.ode.torch_internals import saved_tensors_are_hooked

_WORK_BETWEEN_PAUSES = 2**26  # about a twentieth of a second


class NativeSolve:
    """Raises a `Refusal`, having changed nothing, for a solve that it cannot run."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self._began = perf_counter()
        self._problem, self._plan, self._pointers = problem, plan, Pointers()
        self._layout = layout = Layout(problem.z0, plan.per_sample)
        check_scope(problem, plan, layout)
        self._start = layout.pack(problem.z0)
        self._times = Timetable(problem.t, plan, self._start)
        self._progress = np.zeros(layout.batch.numel(), PROGRESS)

    def solve(self) -> tuple[Solution[Any], float | None]:
        problem, plan, start, times = self._problem, self._plan, self._start, self._times.outputs
        autograd, stiff = torch.is_grad_enabled(), plan.stepping.stiff_name is not None
        program, captured = recognise(
            problem.f, problem.args, Point(times[0], start, self._layout, autograd, stiff)
        )
        if plan.as_written and program.changes_state:
            raise NotWorthCompiling("it changes the state in place")
        loop = built_loop(program, start.dtype, problem.f, captured)
        differentiable = autograd and (start.requires_grad or bool(program.differentiated))

        z = start.new_empty(start.shape if problem.end_only else (len(times), *start.shape))
        tensors = [_in_order(x) for x in (start, *captured)]
        job = self._job(program, tensors, z, differentiable)
        machine = Machine(loop, job, self._pointers)
        self._run(machine, z)
        stats, step_times = self._stats(job), self._step_times(job)
        if differentiable:
            bare = Problem(
                bool,
                (),
                times if plan.per_sample else times[:, 0],
                (),
                None,
                problem.end_only,
                problem.warm_step,
            )
            backward = Backward(machine, program, captured, self._layout, bare, plan, stats)
            start = start.clone() if start.is_inference() else start  # which autograd could not save
            z = Solved.apply(backward, [z], start, *[captured[i] for i in program.differentiated])
        stats.forward_seconds = perf_counter() - self._began
        warm_step = None if plan.per_sample else float(self._progress["warm_step"][0]) or None
        return Solution(self._layout.unpack(z), step_times, stats), warm_step

    def _job(self, program: Program, tensors: list[Tensor], z: Tensor, differentiable: bool) -> Job:
        """`tensors` are the first state and the captured ones."""
        plan, pointers, sizes, times = self._plan, self._pointers, self._layout.sizes, self._times
        job = job_for(plan.stepping, len(times.outputs) > 2, pointers)
        job.field, job.rows, job.members = program.field, len(self._progress), len(sizes)
        job.member_sizes = pointers.to_array("q", sizes)
        job.outputs, job.end_only = pointers.to_table(times.outputs), self._problem.end_only
        if times.grid is not None:
            job.stops = pointers.to_table(times.grid)
        else:
            self._set_tolerances(job)
        if not plan.per_sample and self._problem.warm_step:
            self._progress["size"] = self._problem.warm_step
        z0, *captured = map(Tensor.data_ptr, tensors)
        job.z0, job.z, job.tensors = z0, z.data_ptr(), pointers.to_array("Q", [program.constants, *captured])
        job.progress = pointers.to_table(self._progress).values

        budget = plan.graph_budget_mb * 2**20
        job.budget = (
            -1 if not differentiable else 0 if budget < math.inf and saved_tensors_are_hooked() else budget
        )
        job.max_checkpoints = plan.max_checkpoints or 0
        work = (program.work + 8 * sum(sizes) * job.rows + 256) * (sum(sizes) if job.stiff_method else 1)
        job.slice = 1 + _WORK_BETWEEN_PAUSES // work
        return job

    def _set_tolerances(self, job: Job) -> None:
        stepping, start = self._plan.stepping, self._start
        tolerance = Tolerance(stepping.rtol, stepping.atol, None, self._layout, start.device)
        for name, level in (("rtol", tolerance.rtol), ("atol", tolerance.atol)):
            if isinstance(level, Tensor):
                setattr(
                    job, name, self._pointers.to_array("B", level.detach().expand_as(start).numpy().tobytes())
                )
            else:
                setattr(job, f"same_{name}", level)

    def _run(self, machine: Machine, z: Tensor) -> None:
        try:
            status = machine.forward()
            if status == Status.FAULT:
                raise NotWorthCompiling("it used an index out of range, or divided integers by zero")
            if status == Status.OUT_OF_MEMORY:
                raise MemoryError(
                    "The solve ran out of memory. Lower graph_budget_mb, or set max_checkpoints."
                )
            if status != Status.DONE:
                row, reached = machine.job.failed_row, z if self._problem.end_only else z[0]
                with blaming(self._problem.block):
                    raise self._times.failure(status, row, self._progress[row], reached)
        except BaseException:
            machine.release()  # a traceback would keep it
            raise

    def _stats(self, job: Job) -> Stats:
        accepted, rejected = self._progress["accepted"].tolist(), self._progress["rejected"].tolist()
        stats = Stats(
            job.evaluations, 0, accepted[0], rejected[0], saved_bytes=job.saved_bytes, engine="native"
        )
        if self._plan.per_sample:
            stats.count_samples(accepted, rejected)
        return stats

    def _step_times(self, job: Job) -> Tensor:
        step_times = torch.empty((job.grid.count, *self._layout.batch), dtype=torch.float64, device="cpu")
        ctypes.memmove(step_times.data_ptr(), job.grid.values, step_times.nbytes)
        return step_times


def _in_order(x: Tensor) -> Tensor:
    """With its elements one after another in memory."""
    return x if x.is_contiguous() and not x.is_neg() else x.detach().resolve_neg().contiguous()
