"""Six published estimation problems, fitted by nodeflow and by SciPy."""
