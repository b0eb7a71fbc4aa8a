"""Lightning callbacks. The command line adds these to every run; each also works in any Trainer."""

from nodeflow.callbacks.monitor.callback import SolverMonitor
from nodeflow.callbacks.plots.series import SeriesPlot
from nodeflow.callbacks.plots.trajectories import OrbitPlot, TrajectoryPlot
from nodeflow.callbacks.resume import ExactResume
from nodeflow.callbacks.sharding import ShardEvaluation

__all__ = ["ExactResume", "OrbitPlot", "SeriesPlot", "ShardEvaluation", "SolverMonitor", "TrajectoryPlot"]
