"""Lightning callbacks. The command line adds these to every run; each also works in any Trainer."""

from nodeflow.callbacks.monitor import SolverMonitor
from nodeflow.callbacks.resume import ExactResume
from nodeflow.callbacks.series_plots import SeriesPlot
from nodeflow.callbacks.sharding import ShardEvaluation
from nodeflow.callbacks.trajectory_plots import OrbitPlot, TrajectoryPlot

__all__ = ["ExactResume", "OrbitPlot", "SeriesPlot", "ShardEvaluation", "SolverMonitor", "TrajectoryPlot"]
