"""Observed trajectories of one system, to fit its equations to."""

from nodeflow.data.trajectories.base import Trajectory as Trajectory
from nodeflow.data.trajectories.base import TrajectoryData as TrajectoryData
