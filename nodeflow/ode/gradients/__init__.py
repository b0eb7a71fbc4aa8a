"""The gradient methods. Each is a `Recorder`: it decides what becomes of an accepted step's graph."""
