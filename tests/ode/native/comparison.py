"""Comparing the native engine with the Python loop, which defines a solve."""

import torch

from nodeflow import Solver, solve
from tests.ode.reference import gradients

STEPS = ("accepted", "rejected", "accepted_per_sample", "rejected_per_sample")


def outcome(f, z0, t, inputs, args=(), **settings):
    solution = solve(f, z0, t, Solver(**settings), args)
    z = torch.cat([x.flatten() for x in solution.z]) if isinstance(z0, tuple) else solution.z
    grads = gradients(z, inputs, retain_graph=True) if inputs else ()
    return solution, grads


def assert_as_python(f, z0, t, inputs, args=(), engine="native", tolerance=1e-8, **settings):
    """Check that the named engine ran, and gave Python's step times, values, gradients and counts."""
    actual, grads = outcome(f, z0, t, inputs, args, compile=True, **settings)
    expected, expected_grads = outcome(f, z0, t, inputs, args, **settings)
    assert actual.stats.engine == engine
    # With per-sample steps, the Python loop spends evaluations on finding out whether rows are coupled.
    for count in STEPS if settings.get("per_sample") else (*STEPS, "nfe_forward", "nfe_backward"):
        assert getattr(actual.stats, count) == getattr(expected.stats, count), count
    # An error estimate is a small difference of large numbers, so the step sizes share fewer digits.
    torch.testing.assert_close(actual.step_times, expected.step_times, rtol=0, atol=1e3 * tolerance)
    torch.testing.assert_close(
        (actual.z, grads), (expected.z, expected_grads), rtol=tolerance, atol=tolerance
    )
    return actual
