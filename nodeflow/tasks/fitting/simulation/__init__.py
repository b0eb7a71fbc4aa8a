"""Solving equations with inputs for many trajectories at once, with their sensitivities if asked."""
