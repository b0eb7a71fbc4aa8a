"""What the solvers cost, and where they fail."""

from nodeflow.callbacks.monitor.callback import SolverMonitor as SolverMonitor
