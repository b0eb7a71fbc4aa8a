"""The gradient methods. Each is a `GradientMethod`: it decides what becomes of an accepted step's graph."""
