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
from nodeflow.tasks.fitting.simulation.jets import Batched, OnJets
from nodeflow.tasks.fitting.simulation.schedule import Round, Schedule, moment

_MOST_VALUES_AT_ONCE = 2048  # of one solve's state; more would outgrow the cache, and then the native engine
_SCHEDULES_KEPT = 4


class Simulator:
    """Works on the CPU. It keeps traces of the equations, so it is made anew when those may have changed."""

    def __init__(self, network: ODEBlock, example: Trajectory) -> None:
        self._network = network
        self._solvers: dict[tuple[Round, bool], tuple[Solver, Solver]] = {}  # the network's, and the round's
        self._fields: dict[Hashable, Callable[..., Tensor]] = {}
        self._schedules: dict[Hashable, list[Schedule]] = {}
        equations = Equations(network, example.drive.names if example.drive else ())
        with torch.inference_mode(False):
            first = Schedule([example.head(1)], ())
            theta, t, u = (
                parameter_vector(network),
                torch.tensor(first.times[0]),
                torch.tensor(first.inputs[0]),
            )
            z = example.initial_state.cpu().clone()
            if defines(network, "start"):
                z = equations.call("start", theta, t, t.new_zeros(1), u)
            needed = [
                "start",
                "dynamics",
                "observe",
                *["jump"] * bool(example.drive and example.drive.has_impulses),
            ]
            self._methods = {
                name: Batched(
                    f"{type(network).__name__}.{name}", partial(equations.call, name), (theta, t, z, u)
                )
                for name in needed
                if defines(network, name)
            }
        self._size = len(z)

    def values(self, trajectories: Sequence[Trajectory], starts: Sequence[Tensor]) -> list[Tensor]:
        """What the model gives for each trajectory's values. Gradients reach parameters and `starts`."""
        autograd = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.set_grad_enabled(autograd):
            theta, jets = parameter_vector(self._network), torch.stack([*starts]).cpu()[:, None]
            result = self.jets(trajectories, theta, theta.new_zeros(0, len(theta)), jets)[:, 0]
            return list(result.to(starts[0].device).split([len(one.times) for one in trajectories]))

    def jets(
        self,
        trajectories: Sequence[Trajectory],
        theta: Tensor,
        d_theta: Tensor,
        starts: Tensor,
        lengths: np.ndarray | None = None,
    ) -> Tensor:
        """The values of all rows with their derivatives, [rows, 1 + directions, columns].

        Args:
            trajectories: Their times and what acts on them.
            theta: A `parameter_vector`.
            d_theta: How it moves in each direction, [directions, parameters].
            starts: The first states, and how they move, [trajectories, 1 + directions, state].
            lengths: How many rows of each trajectory to solve. The later ones then mean nothing.
        """
        directions = len(d_theta)
        together = self._methods["dynamics"].is_traced and (
            directions > 0 or self._network.solver.gradient == "aca"
        )
        # With a row for each direction, a stiff method factorises many small matrices and not one large one.
        copies = max(directions, 1) if together else 1
        most = max(_MOST_VALUES_AT_ONCE // (copies * self._size), 1) if together else 1
        lanes = math.ceil(len(trajectories) / math.ceil(len(trajectories) / most))
        counts = np.array([len(one.times) for one in trajectories])
        results = []
        for number, schedule in enumerate(self._schedules_of(trajectories, lanes)):
            members = np.arange(number * lanes, (number + 1) * lanes)
            rows = counts[members[0] : members[-1] + 1].sum()
            members = members.clip(max=len(trajectories) - 1)
            last_rows = schedule.first_rows + (counts if lengths is None else lengths)[members] - 1
            batch = Batch(theta, d_theta, copies, together, [trajectories[i].id for i in members.tolist()])
            results.append(self._run(schedule, batch, starts[torch.from_numpy(members)], last_rows)[:rows])
        return torch.cat(results)[..., : trajectories[0].values.shape[1]]

    def _schedules_of(self, trajectories: Sequence[Trajectory], lanes: int) -> list[Schedule]:
        """The last is filled up with repeats, so that all have one shape."""
        key = (lanes, *((one.drive, one.times.detach().cpu().numpy().tobytes()) for one in trajectories))
        if key not in self._schedules:
            if len(self._schedules) == _SCHEDULES_KEPT:
                self._schedules, self._solvers = {}, {}
            padded = [*trajectories, *[trajectories[-1]] * (-len(trajectories) % lanes)]
            stops = self._network.solver.step_times + self._network.solver.jump_times
            self._schedules[key] = [
                Schedule(padded[i : i + lanes], stops) for i in range(0, len(padded), lanes)
            ]
        return self._schedules[key]

    def _run(self, schedule: Schedule, batch: Batch, starts: Tensor, last_rows: np.ndarray) -> Tensor:
        methods, firsts = self._methods, schedule.first_rows
        if "start" in methods:
            blank = batch.spread(starts.new_zeros(*starts.shape[:2], self._size))
            jets = methods["start"](*batch.arguments(schedule.times[firsts], blank, schedule.inputs[firsts]))
        else:
            jets = batch.spread(starts)
        read = []
        for one in schedule.rounds:
            clock = one.clock_until(last_rows)
            moving = clock[-1] > clock[0]
            if (struck := one.struck & moving).any():
                after = methods["jump"](*batch.arguments(one.starts, jets, one.impulses))
                jets = torch.where(batch.repeat(struck[:, None, None]), after, jets)
            if moving.any():
                path = self._solve(schedule, one, batch, jets, batch.repeat(clock, 1))
            else:
                path = jets.expand(len(clock), *jets.shape)
            read.append(path.unflatten(1, (-1, batch.copies))[one.reads])
            jets = path[-1]
        states = torch.cat(read)[schedule.order].flatten(0, 1)
        if "observe" in methods:
            observed = methods["observe"](*batch.arguments(schedule.times, states, schedule.inputs))
            states = torch.cat([observed, states], -1)
        return batch.gather(states)

    def _solve(self, schedule: Schedule, one: Round, batch: Batch, jets: Tensor, clock: Tensor) -> Tensor:
        arguments = theta, d_theta, _, _, u = batch.arguments(one.starts, jets, one.inputs)
        if (key := (jets.shape, batch.together)) not in self._fields:
            method = self._methods["dynamics"]
            dynamics = method.made_for(*arguments) if batch.together else method.row_by_row()
            field = partial(_varying_field if schedule.varies else _steady_field, dynamics)
            self._fields[key] = (
                UnchangingField(field, type(self._network).__name__) if batch.together else field
            )
        inputs = batch.lookups(one) if schedule.varies else (u,)
        times, solver = clock if batch.together else clock[:, 0], self._solver(schedule, one, batch)
        try:
            solution = solve(self._fields[key], jets, times, solver, (theta, d_theta, *inputs))
        except SolverError as error:
            self._explain(error, one, batch)
            raise
        if self._network.training or not len(batch.d_theta):  # standard errors are no cost of the fit
            self._network.record(solution)
        return solution.z

    def _solver(self, schedule: Schedule, one: Round, batch: Batch) -> Solver:
        key, solver = (one, len(batch.d_theta) > 0), self._network.solver
        if key not in self._solvers or self._solvers[key][0] is not solver:
            changes: dict[str, Any] = {"per_sample": batch.together, "sync_steps": False, "norm": None}
            changes["compile"] = solver.compile and batch.together
            if len(batch.d_theta):
                changes["gradient"] = "aca"
            if schedule.varies:  # the solver's own times are among the knots
                steps = solver.max_steps + 4 * len(one.knots)
                changes |= {"jump_times": one.knots, "step_times": (), "max_steps": steps}
            self._solvers[key] = solver, replace(solver, **changes)
        return self._solvers[key][1]

    def _explain(self, error: SolverError, one: Round, batch: Batch) -> None:
        """Name the trajectory, and not the row of a batch that the user knows nothing of."""
        lane = (error.sample or 0) // batch.copies
        error.args = (error.args[0].removeprefix(f"In sample {error.sample}: "),)
        error.block, error.sample = self._network, None
        if name := batch.ids[lane]:
            place = f"In trajectory {name!r}"
            if len(one.knots) and error.time is not None:
                error.time = one.time_of(lane, error.time)
                place += f" at time {error.time:.9g}, on a clock that is stretched between changes of inputs"
            error.add_context(place)


def _steady_field(f: OnJets, t: Tensor, jets: Tensor, theta: Tensor, d_theta: Tensor, u: Tensor) -> Tensor:
    return f(theta, d_theta, t.reshape(-1), jets, u)


def _varying_field(
    f: OnJets, clock: Tensor, jets: Tensor, theta: Tensor, d_theta: Tensor, *lookups: Tensor
) -> Tensor:
    t, rate, u = moment(clock.reshape(-1), *lookups)
    return rate[:, None, None] * f(theta, d_theta, t, jets, u)
