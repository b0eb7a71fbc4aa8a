"""What a stiff problem needs: a Rosenbrock step with its Jacobian and linear systems, and a test for it."""
