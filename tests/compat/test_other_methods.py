"""The Adams methods, `scipy_solver` and `odeint_dense`, against the installed torchdiffeq."""

import math

import pytest
import torch
import torchdiffeq

import nodeflow
from tests.compat.test_against_torchdiffeq import Falling, compare, interfaces, tensor
from tests.ode.reference import Mlp, assert_same, gradients

LIBRARIES = (nodeflow, torchdiffeq)


@pytest.fixture
def problem():
    return Mlp().double(), torch.randn(2, 3, dtype=torch.float64, requires_grad=True)


@interfaces
@pytest.mark.parametrize("method", ["explicit_adams", "implicit_adams", "fixed_adams"])
@pytest.mark.parametrize("t", [[0, 0.73, 1], [1, 0.27, 0]], ids=["forwards", "backwards"])
@pytest.mark.parametrize("options", [{}, {"max_order": 5, "interp": "cubic", "perturb": True}], ids=str)
def test_adams(interface, problem, method, t, options):
    compare(interface, *problem, tensor(t), 1e-9, method=method, options={"step_size": 1 / 16} | options)


def test_adams_on_the_output_times_serves_their_gradient(problem):
    compare(
        "odeint", *problem, tensor([0, 0.1, 0.2, 0.3, 0.4, 0.5]).requires_grad_(), 1e-9, method="fixed_adams"
    )


def test_a_corrector_that_does_not_converge_warns_and_lowers_the_order(problem):
    arguments = {"method": "implicit_adams", "options": {"step_size": 0.125, "max_iters": 1}, "rtol": 1e-12}
    results = []
    for library in LIBRARIES:
        with pytest.warns(UserWarning, match="did not converge"):
            results.append(library.odeint(*problem, tensor([0, 1]), **arguments))
    assert_same(*results)


def test_adams_finds_an_event():
    arguments = {
        "method": "explicit_adams",
        "options": {"step_size": 0.05, "max_order": 4, "interp": "cubic"},
    }
    func, y0, results = Falling(), (tensor(5.0), tensor(1.0)), []
    for library in LIBRARIES:
        t, y = library.odeint_event(func, y0, tensor(0.0), event_fn=lambda t, y: y[0], **arguments)
        results.append((t, y, torch.autograd.grad(t, func.gravity)))
    assert_same(*results, 1e-4)


@pytest.mark.filterwarnings("ignore:The following arguments have no effect")
@pytest.mark.parametrize("options", [{}, {"solver": "RK45", "max_step": 0.2}, {"solver": "BDF"}], ids=str)
@pytest.mark.parametrize("t", [[0, 0.4, 1], [1, 0.4, 0]], ids=str)
def test_scipy(problem, options, t):
    ours, theirs = (
        library.odeint(*problem, tensor(t), method="scipy_solver", options=options) for library in LIBRARIES
    )
    # With LSODA, torchdiffeq rounds the time to float32.
    assert_same(ours, theirs, 1e-9 if options else 1e-6)
    assert not ours.requires_grad


def test_scipy_has_gradients_by_the_adjoint(problem):
    compare("odeint_adjoint", *problem, tensor([0, 0.4, 1]), 1e-6, method="scipy_solver")


def test_a_failure_of_scipy_is_a_solver_error():
    with pytest.raises(nodeflow.SolverError, match="SciPy failed at t=1"):
        nodeflow.odeint(
            lambda t, y: y * y, tensor(1), tensor([0, 2]), method="scipy_solver", options={"solver": "RK45"}
        )


def test_dense_output_and_its_gradients(problem):
    (field, y0), results = problem, []
    times = [tensor(t).requires_grad_() for t in (0.5, 0.61, 1.3, 2)]
    for library in LIBRARIES:
        solution = library.odeint_dense(field, y0, tensor(0.5), tensor(2))
        y = torch.stack([*map(solution, times), solution(0.9)])
        results.append((y, gradients(y, [y0, *times, *field.parameters()])))
    assert_same(*results, 1e-4)
    assert_same(results[0][0], results[1][0], 1e-6)


@pytest.mark.parametrize("method", ["dopri5", "dopri8"])
def test_dense_output_backwards_and_only_inside_the_interval(method):
    solution = nodeflow.odeint_dense(lambda t, y: -y, tensor(1), 1, 0, method=method)
    assert solution(0.3).item() == pytest.approx(math.exp(0.7), rel=1e-6)
    with pytest.raises(ValueError, match=r"outside \[0, 1\]"):
        solution(1.1)
