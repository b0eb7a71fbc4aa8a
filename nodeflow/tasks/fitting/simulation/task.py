"""The part of a fit that turns equations and trajectories into rollouts."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from nodeflow import ODEBlock
from nodeflow.data.trajectories.base import Trajectory
from nodeflow.tasks.fitting.base import Rollouts, TrajectoryTask
from nodeflow.tasks.fitting.initial_states import InitialStates
from nodeflow.tasks.fitting.simulation.equations import check_equations, defines, is_plain
from nodeflow.tasks.fitting.simulation.simulator import Simulator


class SimulatingTask(TrajectoryTask):
    """A subclass sets `initial_states` if it learns any."""

    network: ODEBlock
    initial_states: InitialStates | None
    # The simulators, keyed by training mode. They are cached only during a run, as the network may change.
    _simulators: dict[bool, Simulator] | None = None

    def rollout(self, trajectory: Trajectory) -> Tensor:
        if is_plain(self.network, trajectory):
            return self.network.trajectory(self._start(trajectory), trajectory.times)
        return self._simulate([trajectory])[0]

    def predict_step(self, batch: list[Trajectory], batch_idx: int) -> Rollouts:
        # Tracing equations that the block can solve by itself only pays off on the native engine.
        natively = self.network.solver.compile and self.device.type == "cpu"
        block_suffices = is_plain(self.network, batch[0]) and not (natively and len(batch) > 1)
        if self._has_own_rollout() or block_suffices:
            return super().predict_step(batch, batch_idx)
        return list(zip(batch, self._simulate(batch), strict=True))

    def setup(self, stage: str) -> None:
        self._simulators = {}
        self.data.arrange_for(defines(self.network, "start"), defines(self.network, "observe"))
        if stage != "predict":
            check_equations(self.network, self.data, self.data.training[0])

    def on_predict_start(self) -> None:
        # Check only now, since a table without measurements gets its column names from the checkpoint.
        check_equations(self.network, self.data, self.data.predicting[0])

    def teardown(self, stage: str) -> None:
        self._simulators = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_simulators": None}

    def _has_own_rollout(self) -> bool:
        """Whether a subclass has changed how a trajectory is solved, which the simulator would not see."""
        own_solve = type(self.network).trajectory is not ODEBlock.trajectory
        return own_solve or type(self).rollout is not SimulatingTask.rollout

    def _simulator(self, example: Trajectory) -> Simulator:
        kept = {} if self._simulators is None else self._simulators
        if self.network.training not in kept:
            kept[self.network.training] = Simulator(self.network, example)
        return kept[self.network.training]

    def _simulate(self, batch: Sequence[Trajectory]) -> list[Tensor]:
        return self._simulator(batch[0]).values(batch, [self._start(trajectory) for trajectory in batch])

    def _start(self, trajectory: Trajectory) -> Tensor:
        return self.initial_states(trajectory) if self.initial_states else trajectory.initial_state
