"""The Rosenbrock step for stiff problems, with its Jacobian and its linear systems."""
