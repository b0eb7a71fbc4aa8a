"""A problem and its plan, carried out by the compiled loop."""

import ctypes
import math
from collections.abc import Sequence
from functools import partial
from time import perf_counter
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from nodeflow.ode.control.accumulated_error import warn_of_accumulated_error
from nodeflow.ode.control.discontinuities import warn_of_discontinuity
from nodeflow.ode.errors import mark
from nodeflow.ode.field.directions import direction, first_direction
from nodeflow.ode.field.reach import reachable
from nodeflow.ode.field.state import Layout
from nodeflow.ode.gradients.weights import ranks_of, small_weights
from nodeflow.ode.native.gradient import Backward, Solved
from nodeflow.ode.native.refusal import NotWorthCompiling
from nodeflow.ode.native.runtime.compiled_solve import CompiledSolve, built_loop
from nodeflow.ode.native.runtime.settings import job_for
from nodeflow.ode.native.runtime.structures import PROGRESS, Job, Pointers, Status
from nodeflow.ode.native.scope import check_scope
from nodeflow.ode.native.timetable import Timetable
from nodeflow.ode.native.trace.guards import TracePoint, retrace
from nodeflow.ode.native.trace.lookup import find_program
from nodeflow.ode.native.trace.program import Derivatives, Program
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.solution import Solution, Stats
from nodeflow.ode.step.tolerance import NOISE_SHARE, Tolerance, rounding_of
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
        self._reachable_objects = list(reachable(problem.f, *problem.args))

    def solve(self) -> tuple[Solution[Any], float | None]:
        problem, plan, start, times = self._problem, self._plan, self._start, self._times.outputs
        z = start.new_empty(start.shape if problem.end_only else (len(times), *start.shape))
        wanted = Derivatives(torch.is_grad_enabled(), plan.stepping.stiff_name is not None)
        program, captured = find_program(
            problem.f, problem.args, self._reachable_objects, self._point(wanted)
        )
        differentiable = wanted.gradient and (start.requires_grad or bool(program.differentiated))
        if not plan.semantics.copies_state and program.changes_the_state:
            raise NotWorthCompiling("it changes the state in place")
        # Few solves measure their gradient's error, so the code for that is built when the first one does.
        compiled = None if program.with_tangent else self._run(program, captured, z, differentiable)
        if compiled is None:
            if program.with_tangent is None:
                program.with_tangent = retrace(program, captured, self._point(wanted._replace(tangent=True)))
            program = program.with_tangent
            compiled = self._run(program, captured, z, differentiable, self._directions(program, captured))
            assert compiled is not None

        job = compiled.job
        if job.has_jumped:
            warn_of_discontinuity()
        if job.has_accumulated_error:
            warn_of_accumulated_error()
        stats, step_times = self._stats(job), self._step_times(job)
        if differentiable:
            t = times if plan.per_sample else times[:, 0]
            problem_for = partial(Problem, t=t, end_only=problem.end_only, warm_step=problem.warm_step)
            backward = Backward(
                compiled, program, captured, self._layout, start.shape, problem_for, plan, stats
            )
            start = start.clone() if start.is_inference() else start  # which autograd could not save
            z = Solved.apply(backward, [z], start, *[captured[i] for i in program.differentiated])
        stats.forward_seconds = perf_counter() - self._began
        warm_step = None if plan.per_sample else float(self._progress["warm_step"][0]) or None
        return Solution(self._layout.unpack(z), step_times, stats), warm_step

    def _point(self, wanted: Derivatives) -> TracePoint:
        return TracePoint(self._times.outputs[0], self._start, self._layout, wanted)

    def _directions(self, program: Program, captured: list[Tensor]) -> list[Tensor]:
        """The tangent's first value, and then how each differentiated tensor moves."""
        ranks, batch = ranks_of(self._reachable_objects), self._layout.batch
        tensors = (captured[i] for i in program.differentiated)
        return [
            first_direction(self._layout),
            *(direction(x.shape, x.dtype, ranks.get(x, -1), batch) for x in tensors),
        ]

    def _run(
        self,
        program: Program,
        captured: list[Tensor],
        z: Tensor,
        differentiable: bool,
        directions: Sequence[Tensor] = (),
    ) -> CompiledSolve | None:
        """Fill `z`. Returns None if that takes a tangent, which `program` lacks."""
        loop = built_loop(program, z.dtype, self._problem.f, captured)
        tensors = [_in_order(x) for x in (self._start, *captured, *directions[1:])]
        compiled = CompiledSolve(loop, self._job(program, tensors, z, differentiable), self._pointers)
        job = compiled.job
        if differentiable and job.control:
            job.has_small_weight = self._pointers.to_array("B", self._small_weights(program, captured))
            job.has_kinks = program.has_kinks
        if any(program.outcomes) and any(x.requires_grad for x in (self._start, *captured)):
            job.moving_outcomes, job.fixed_outcomes = program.outcomes
        if directions:
            job.first_direction, job.z0_has_gradient = directions[0].data_ptr(), self._start.requires_grad
        try:
            status = compiled.forward()
            if status not in (Status.DONE, Status.NEEDS_TANGENT):
                self._fail(status, job, z if self._problem.end_only else z[0])
        except BaseException:
            compiled.release()  # a traceback would keep it
            raise
        return compiled if status == Status.DONE else None

    def _small_weights(self, program: Program, captured: list[Tensor]) -> bytes:
        """For each row, whether the field has a weight near zero."""
        weights = [captured[i] for i in program.differentiated]
        found = np.zeros(len(self._progress), bool)
        for is_small in small_weights(weights, self._reachable_objects, self._layout.batch):
            if is_small is not False:
                found |= is_small.numpy() if isinstance(is_small, Tensor) else is_small
        return found.tobytes()

    def _fail(self, status: int, job: Job, reached: Tensor) -> NoReturn:
        if status == Status.FAULT:
            raise NotWorthCompiling("it used an index out of range, or divided integers by zero")
        if status == Status.OUT_OF_MEMORY:
            raise MemoryError("The solve ran out of memory. Lower graph_budget_mb, or set max_checkpoints.")
        error = self._times.failure(status, job.failed_row, self._progress[job.failed_row], reached)
        mark(error, "tighter tolerances", bool(job.has_tightened))
        raise error

    def _job(self, program: Program, tensors: list[Tensor], z: Tensor, differentiable: bool) -> Job:
        """`tensors` are the first state and the captured ones."""
        plan, pointers, sizes, times = self._plan, self._pointers, self._layout.sizes, self._times
        job = job_for(plan.stepping, len(times.outputs) > 2, pointers)
        job.field, job.rows, job.width = program.field, len(self._progress), sum(sizes)
        job.members, job.member_sizes = len(sizes), pointers.to_array("q", sizes)
        job.outputs, job.end_only = pointers.to_table(times.outputs), self._problem.end_only
        if times.grid is not None:
            job.stops = pointers.to_table(times.grid)
        else:
            self._set_tolerances(job)
        self._progress["size"] = (not plan.per_sample and self._problem.warm_step) or 0.0
        z0, *captured = map(Tensor.data_ptr, tensors)
        job.z0, job.z, job.tensors = z0, z.data_ptr(), pointers.to_array("Q", [program.constants, *captured])
        job.progress = pointers.to_table(self._progress).values

        budget = plan.graph_budget_mb * 2**20
        if budget < math.inf and saved_tensors_are_hooked():  # such hooks are meant to save memory
            budget = 0
        job.budget = budget if differentiable else -1
        job.max_checkpoints = plan.max_checkpoints or 0
        work = (program.work + 8 * job.width * job.rows + 256) * (job.width if job.stiff_method else 1)
        job.slice = 1 + _WORK_BETWEEN_PAUSES // work
        return job

    def _set_tolerances(self, job: Job) -> None:
        stepping, start = self._plan.stepping, self._start
        tolerance = Tolerance(stepping.rtol, stepping.atol, None, self._layout, start.device)
        job.rounding = rounding_of(self._layout.dtypes, "cpu")
        job.noise = NOISE_SHARE * job.rounding
        for name, level in (("rtol", tolerance.rtol), ("atol", tolerance.atol)):
            if isinstance(level, Tensor):
                each = level.detach().expand_as(start).numpy().tobytes()
                setattr(job, name, self._pointers.to_array("B", each))
            else:
                setattr(job, f"same_{name}", level)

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
    """`x` with its elements stored consecutively, and without a lazy negation."""
    return x if x.is_contiguous() and not x.is_neg() else x.detach().resolve_neg().contiguous()
