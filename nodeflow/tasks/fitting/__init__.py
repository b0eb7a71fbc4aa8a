"""Fitting equations, and their baselines, to trajectories."""
