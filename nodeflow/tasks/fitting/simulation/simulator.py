"""Solving all trajectories of a table: from their starts, through their impulses, to what is observed."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nodeflow import ODEBlock, Solver, SolverError, solve
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.ode.field.unchanging import UnchangingField
from nodeflow.tasks.fitting.simulation.batch import Batch
from nodeflow.tasks.fitting.simulation.equations import Equations, defines, parameter_vector
from nodeflow.tasks.fitting.simulation.schedule import Schedule, SegmentGroup, time_and_inputs
from nodeflow.tasks.fitting.simulation.sensitivities import Augmented, Batched

_MOST_VALUES_AT_ONCE = 2048  # a larger state would outgrow the CPU's cache, and then the native engine
_SCHEDULES_KEPT = 4


class Simulator:
    """Solves on the CPU. It caches traces of the equations, so make a new one if they may have changed."""

    def __init__(self, network: ODEBlock, example: Trajectory) -> None:
        self._network = network
        # Each value is the network's solver, and the one that was derived from it.
        self._solvers: dict[tuple[SegmentGroup, bool], tuple[Solver, Solver]] = {}
        self._fields: dict[Hashable, Callable[..., Tensor]] = {}
        self._schedules: dict[Hashable, list[Schedule]] = {}
        equations = Equations(network, example.drive.names if example.drive else ())
        with torch.inference_mode(False):
            first = Schedule([example.head(1)], ())
            theta = parameter_vector(network)
            t, u = torch.tensor(first.times[0]), torch.tensor(first.inputs[0])
            z = example.initial_state.cpu().clone()
            if defines(network, "start"):
                z = equations.call("start", theta, t, t.new_zeros(1), u)
            needed = ["start", "dynamics", "observe"]
            if example.drive and example.drive.has_impulses:
                needed.append("jump")
            owner = type(network).__name__
            self._methods = {
                name: Batched(f"{owner}.{name}", partial(equations.call, name), (theta, t, z, u))
                for name in needed
                if defines(network, name)
            }
        self._size = len(z)

    def values(self, trajectories: Sequence[Trajectory], starts: Sequence[Tensor]) -> list[Tensor]:
        """The model's predictions for each trajectory. Gradients reach the parameters and `starts`."""
        autograd = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(autograd):
            theta, states = parameter_vector(self._network), torch.stack([*starts]).cpu()[:, None]
            result = self.sensitivities(trajectories, theta, theta.new_zeros(0, len(theta)), states)[:, 0]
            return list(result.to(starts[0].device).split([len(one.times) for one in trajectories]))

    def sensitivities(
        self,
        trajectories: Sequence[Trajectory],
        theta: Tensor,
        d_theta: Tensor,
        starts: Tensor,
        lengths: np.ndarray | None = None,
    ) -> Tensor:
        """The predictions at all rows with their forward sensitivities, [rows, 1 + directions, columns].

        Args:
            trajectories: The times and the exogenous inputs to solve for.
            theta: A `parameter_vector`.
            d_theta: The derivative of `theta` along each direction, [directions, parameters].
            starts: The initial states and their derivatives, [trajectories, 1 + directions, state].
            lengths: How many rows of each trajectory to solve. The results at later rows are meaningless.
        """
        directions = len(d_theta)
        is_aca = directions > 0 or self._network.solver.gradient == "aca"
        together = self._methods["dynamics"].is_traced and is_aca
        # With a row for each direction, a stiff method factorises many small matrices and not one large one.
        copies = max(directions, 1) if together else 1
        most = max(_MOST_VALUES_AT_ONCE // (copies * self._size), 1) if together else 1
        batch_size = math.ceil(len(trajectories) / math.ceil(len(trajectories) / most))
        counts = np.array([len(one.times) for one in trajectories])
        results = []
        for number, schedule in enumerate(self._schedules_of(trajectories, batch_size)):
            members = np.arange(number * batch_size, (number + 1) * batch_size)
            rows = counts[members[0] : members[-1] + 1].sum()
            members = members.clip(max=len(trajectories) - 1)
            last_rows = schedule.first_rows + (counts if lengths is None else lengths)[members] - 1
            batch = Batch(theta, d_theta, copies, together, [trajectories[i].id for i in members.tolist()])
            results.append(self._run(schedule, batch, starts[torch.from_numpy(members)], last_rows)[:rows])
        return torch.cat(results)[..., : trajectories[0].values.shape[1]]

    def _schedules_of(self, trajectories: Sequence[Trajectory], batch_size: int) -> list[Schedule]:
        """A schedule for each batch. The last is padded with repeats, so that all have the same shape."""
        key = (batch_size, *((one.drive, one.times.detach().cpu().numpy().tobytes()) for one in trajectories))
        if key not in self._schedules:
            if len(self._schedules) == _SCHEDULES_KEPT:
                self._schedules, self._solvers = {}, {}
            padded = [*trajectories, *[trajectories[-1]] * (-len(trajectories) % batch_size)]
            stops = self._network.solver.step_times + self._network.solver.jump_times
            firsts = range(0, len(padded), batch_size)
            self._schedules[key] = [Schedule(padded[i : i + batch_size], stops) for i in firsts]
        return self._schedules[key]

    def _run(self, schedule: Schedule, batch: Batch, starts: Tensor, last_rows: np.ndarray) -> Tensor:
        methods, firsts = self._methods, schedule.first_rows
        if "start" in methods:
            placeholder = batch.spread(starts.new_zeros(*starts.shape[:2], self._size))
            arguments = batch.arguments(schedule.times[firsts], placeholder, schedule.inputs[firsts])
            states = methods["start"](*arguments)
        else:
            states = batch.spread(starts)
        read = []
        for group in schedule.groups:
            clock = group.clock_until(last_rows)
            moving = clock[-1] > clock[0]
            if (dosed := group.dosed & moving).any():
                after = methods["jump"](*batch.arguments(group.starts, states, group.impulses))
                states = torch.where(batch.repeat(dosed[:, None, None]), after, states)
            if moving.any():
                path = self._solve(schedule, group, batch, states, batch.repeat(clock, 1))
            else:
                path = states.expand(len(clock), *states.shape)
            read.append(path.unflatten(1, (-1, batch.copies))[group.reads])
            states = path[-1]
        outputs = torch.cat(read)[schedule.order].flatten(0, 1)
        if "observe" in methods:
            observed = methods["observe"](*batch.arguments(schedule.times, outputs, schedule.inputs))
            outputs = torch.cat([observed, outputs], -1)
        return batch.gather(outputs)

    def _solve(
        self, schedule: Schedule, group: SegmentGroup, batch: Batch, states: Tensor, clock: Tensor
    ) -> Tensor:
        arguments = theta, d_theta, _, _, u = batch.arguments(group.starts, states, group.inputs)
        if (key := (states.shape, batch.together)) not in self._fields:
            method = self._methods["dynamics"]
            dynamics = method.made_for(*arguments) if batch.together else method.row_by_row()
            field = partial(_varying_input_field if schedule.varies else _constant_input_field, dynamics)
            owner = type(self._network).__name__
            self._fields[key] = UnchangingField(field, owner) if batch.together else field
        inputs = batch.lookups(group) if schedule.varies else (u,)
        times, solver = clock if batch.together else clock[:, 0], self._solver(schedule, group, batch)
        try:
            solution = solve(self._fields[key], states, times, solver, (theta, d_theta, *inputs))
        except SolverError as error:
            self._explain(error, group, batch)
            raise
        if self._network.training or not len(batch.d_theta):  # do not log the solves for standard errors
            self._network.record(solution)
        return solution.z

    def _solver(self, schedule: Schedule, group: SegmentGroup, batch: Batch) -> Solver:
        key, solver = (group, len(batch.d_theta) > 0), self._network.solver
        if key not in self._solvers or self._solvers[key][0] is not solver:
            changes: dict[str, Any] = {"per_sample": batch.together, "sync_steps": False, "norm": None}
            changes["compile"] = solver.compile and batch.together
            if len(batch.d_theta):
                changes["gradient"] = "aca"
            if schedule.varies:  # the solver's own times are among the knots
                steps = solver.max_steps + 4 * len(group.knots)
                changes |= {"jump_times": group.knots, "step_times": (), "max_steps": steps}
            self._solvers[key] = solver, replace(solver, **changes)
        return self._solvers[key][1]

    def _explain(self, error: SolverError, group: SegmentGroup, batch: Batch) -> None:
        """Make the error name the trajectory, since the user knows nothing of the batch's rows."""
        member = (error.sample or 0) // batch.copies
        error.args = (error.args[0].removeprefix(f"In sample {error.sample}: "),)
        error.block, error.sample = self._network, None
        if name := batch.ids[member]:
            place = f"In trajectory {name!r}"
            if len(group.knots) and error.time is not None:
                error.time = group.time_of(member, error.time)
                place += f" at time {error.time:.9g}, on a clock that is stretched between changes of inputs"
            error.add_context(place)


def _constant_input_field(
    f: Augmented, t: Tensor, states: Tensor, theta: Tensor, d_theta: Tensor, u: Tensor
) -> Tensor:
    return f(theta, d_theta, t.reshape(-1), states, u)


def _varying_input_field(
    f: Augmented, clock: Tensor, states: Tensor, theta: Tensor, d_theta: Tensor, *lookups: Tensor
) -> Tensor:
    t, rate, u = time_and_inputs(clock.reshape(-1), *lookups)
    return rate[:, None, None] * f(theta, d_theta, t, states, u)
