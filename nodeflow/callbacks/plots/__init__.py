"""Figures of a task's results."""
