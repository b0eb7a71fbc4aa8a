"""rodas5p and auto, which torchdiffeq lacks, through its functions."""

import math

import pytest
import torch

from nodeflow import MaxStepsError, odeint, odeint_adjoint, odeint_dense, odeint_event
from nodeflow.ode import native

pytestmark = pytest.mark.parametrize("method", ["rodas5p", "auto"])

T = torch.tensor([0.0, 0.5, 2.0], dtype=torch.float64)


class Chain(torch.nn.Module):
    """A slow decay, and a second state that follows it fast."""

    def __init__(self, fast=1e5):
        super().__init__()
        self.fast, self.slow = fast, torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))

    def forward(self, t, y):
        return torch.stack([-self.slow * y[0], self.fast * (y[0] - y[1])])

    def exactly(self, t, y0):
        share = y0[0] * self.fast / (self.fast - self.slow)
        slow, fast = (-self.slow * t).exp(), (-self.fast * t).exp()
        return torch.stack([y0[0] * slow, share * slow + (y0[1] - share) * fast], dim=-1)


def start():
    return torch.tensor([1.0, 0.2], dtype=torch.float64, requires_grad=True)


def assert_same_with_gradients(actual, expected, inputs):
    grads = [torch.autograd.grad(x.square().sum(), inputs) for x in (actual, expected)]
    torch.testing.assert_close((actual, grads[0]), (expected, grads[1]), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"graph_budget_mb": 0}, {"max_num_steps": 1000}], ids=str)
def test_odeint_gives_the_closed_form(method, options):
    chain, y0, t = Chain(), start(), T.clone().requires_grad_()
    y = odeint(chain, y0, t, method=method, options=options)
    assert_same_with_gradients(y[1:], chain.exactly(t[1:] - t[0], y0), [y0, chain.slow, t])


def test_the_native_engine_takes_the_solve(method, monkeypatch):
    engines, solve = [], native.NativeSolve.solve

    def noting(self):
        result = solve(self)
        engines.append(result[0].stats.engine)
        return result

    monkeypatch.setattr(native.NativeSolve, "solve", noting)
    chain, y0 = Chain(), start()
    y = odeint(chain, y0, T, method=method, options={"compile": True})
    assert engines == ["native"]
    assert_same_with_gradients(y, chain.exactly(T, y0), [y0, chain.slow])


def test_a_tuple_may_have_a_tolerance_for_each_member(method):
    chain, y0 = Chain(), start()
    tolerances = {"rtol": (1e-7, 1e-8), "atol": (torch.tensor(1e-9), 1e-9)}
    y = odeint(lambda t, y: tuple(chain(t, y)), tuple(y0), T, method=method, **tolerances)
    assert_same_with_gradients(torch.stack(y, dim=1), chain.exactly(T, y0), [y0, chain.slow])


def test_an_event_has_the_closed_form(method):
    chain, y0 = Chain(), start()
    t, _ = odeint_event(chain, y0, T[0], event_fn=lambda t, y: y[0] - 0.5, method=method)
    assert_same_with_gradients(t, (2 * y0[0]).log() / chain.slow, [y0, chain.slow])


def test_a_dense_solution_has_the_closed_form_before_and_after_the_change_of_method(method):
    chain, y0, t = Chain(), start(), torch.tensor([1e-5, 0.3, 1.9], dtype=torch.float64)
    solution = odeint_dense(chain, y0, 0, 2, method=method)
    assert_same_with_gradients(torch.stack([*map(solution, t)]), chain.exactly(t, y0), [y0, chain.slow])


def test_the_adjoint_needs_an_explicit_backward_method(method):
    chain, y0 = Chain(fast=3.0), start()
    for methods in ({"method": method}, {"adjoint_method": method}):
        with pytest.raises(ValueError, match=f"cannot use {method}.*Call odeint.*explicit adjoint_method"):
            odeint_adjoint(chain, y0, T, **methods)
    y = odeint_adjoint(chain, y0, T, method=method, adjoint_method="dopri5")
    assert_same_with_gradients(y, chain.exactly(T, y0), [y0, chain.slow])


def test_a_solve_that_runs_out_of_steps_names_a_method_that_solves_it(method):
    def field(t, y):
        return 1e6 * (1 - y)

    with pytest.raises(MaxStepsError, match=f"If the problem is stiff.*method='{method}'"):
        odeint(field, T[:1], T, options={"max_num_steps": 300})
    y = odeint(field, T[:1], T, method=method, options={"max_num_steps": 300})
    assert y[-1].item() == pytest.approx(1 - math.exp(-2e6))


def test_the_jacobian_is_found_in_inference_mode(method):
    with torch.inference_mode():
        chain, y0 = Chain(), start().detach()
        y = odeint(chain, y0, T, method=method, options={"max_num_steps": 300})
        torch.testing.assert_close(y, chain.exactly(T, y0), rtol=1e-5, atol=1e-6)
