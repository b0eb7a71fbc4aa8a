"""nodeflow beside other ODE libraries: python -m benchmarks.solvers"""
