"""What programs written for torchdiffeq do besides solving, under both libraries."""

import warnings
from copy import deepcopy
from unittest.mock import Mock

import numpy as np
import pytest
import torch
import torchdiffeq
from torch import nn
from torch.utils.checkpoint import checkpoint

import nodeflow
from tests.ode.reference import Mlp, assert_same, gradients

T = torch.linspace(0, 1, 6, dtype=torch.float64)
interfaces = pytest.mark.parametrize("interface", ["odeint", "odeint_adjoint"])
budgets = pytest.mark.parametrize("budget", [256, 0.02, 0])


class Func(nn.Module):
    """`body(self, t, y)` as a module with a small network."""

    def __init__(self, body=lambda self, t, y: self.net(t, y), *layers):
        super().__init__()
        self.body, self.net, self.stored = body, Mlp(3, 8, *layers).double(), []
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, t, y):
        self.calls += 1
        return self.body(self, t, y)


def outcome(library, interface, func, y0, t, backward=True, **arguments):
    """The outputs, the gradients, the buffers and the next random number."""
    func, y0 = deepcopy(func), y0.clone().requires_grad_(backward)
    torch.manual_seed(1)
    with torch.set_grad_enabled(backward):
        y = getattr(library, interface)(func, y0.clone(), t, **arguments)
    loss = y + sum(func.stored)
    grads = gradients(loss, [y0, *func.parameters()]) if backward else ()
    return y, grads, dict(func.named_buffers()), torch.rand(())


def compare(func, interface="odeint", t=T, budget=256, options=None, **arguments):
    y0, options = torch.randn(4, 3, dtype=torch.float64), options or {}
    ours = outcome(
        nodeflow, interface, func, y0, t, options=options | {"graph_budget_mb": budget}, **arguments
    )
    assert_same(ours, outcome(torchdiffeq, interface, func, y0, t, options=options, **arguments))


def clamping(self, t, y):
    return self.net(t, y.clamp_(-0.3, 0.3) + 0)


def clamping_unseen(self, t, y):
    y.data.clamp_(-0.3, 0.3)
    return self.net(t, y)


def storing(self, t, y):
    slope = self.net(t, y)
    self.stored.append(slope.square().mean())
    return slope


HABITS = {
    "nothing": lambda: Func(),
    "noise": lambda: Func(lambda self, t, y: self.net(t, y) + torch.randn_like(y)),
    "dropout": lambda: Func(lambda self, t, y: self.net(t, y), nn.Dropout()),
    "batch norm": lambda: Func(lambda self, t, y: self.net(t, y), nn.BatchNorm1d(8)),
    "spectral norm": lambda: Func(
        lambda self, t, y: self.net(t, y), nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8))
    ),
    "clamp": lambda: Func(clamping),
    "stored terms": lambda: Func(storing),
}


@budgets
@pytest.mark.parametrize("habit", HABITS)
@pytest.mark.parametrize("method", ["euler", "heun3"])
def test_side_effects_stand_on_fixed_steps_at_every_budget(habit, method, budget):
    compare(HABITS[habit](), method=method, budget=budget, options={"step_size": 0.1})


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("habit", HABITS)
@interfaces
def test_side_effects_stand_without_a_gradient(interface, habit, mode):
    with mode():
        compare(HABITS[habit](), interface, method="midpoint", backward=False)


@pytest.mark.parametrize("habit", ["nothing", "noise", "batch norm"])
def test_side_effects_stand_in_both_solves_of_the_adjoint(habit):
    compare(HABITS[habit](), "odeint_adjoint", method="midpoint")


@interfaces
def test_a_clamp_behind_autograds_back_stands(interface):
    compare(Func(clamping_unseen), interface, method="midpoint", backward=False)


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("method", ["euler", "dopri5"])
def test_a_member_of_a_tuple_is_clamped_for_good(method, dtype):
    def draining(t, y):
        return -2 + 0 * y[0].clamp_(min=0), y[0].sum()

    y0, t = (torch.ones(2, dtype=dtype), torch.zeros((), dtype=dtype)), T.to(dtype)
    arguments = {"method": method, "rtol": 1e-3, "atol": 1e-3}
    arguments["options"] = {"step_size": 0.125} if method == "euler" else {"max_step": 0.01}
    with torch.inference_mode():
        ours, theirs = (
            library.odeint(draining, deepcopy(y0), t, **arguments)[0] for library in (nodeflow, torchdiffeq)
        )
    assert_same(ours[-1], theirs[-1], 0.02)
    assert ours.min() > -0.3  # it would reach -1


@pytest.mark.parametrize("engine", ["without_inductor", "without_native"])
def test_a_clamp_stands_when_compiling_is_asked_for(engine, request):
    request.getfixturevalue(engine)

    def draining(t, y):
        return -2 + 0 * y.clamp_(min=0)

    ours = nodeflow.odeint(draining, torch.ones(2), T, method="euler", options={"compile": True})
    assert_same(ours, torchdiffeq.odeint(draining, torch.ones(2), T, method="euler"), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
def test_a_clamp_in_the_adjoints_backward_solve_leaves_the_outputs_for_another(dtype):
    t, y0 = torch.tensor([0.0, 1.0], requires_grad=True), torch.ones((), dtype=dtype)
    y = nodeflow.odeint_adjoint(lambda t, y: -y.clamp_(max=2), y0, t, rtol=1e-4, atol=1e-4)
    for _ in range(2):
        (by_t,) = torch.autograd.grad(y[-1], t, retain_graph=True)
        assert_same(by_t, torch.tensor([1.0, -1.0]) / torch.e, 2e-3)


def test_an_event_function_may_be_boolean():
    arguments = (lambda t, y: -y, torch.ones(1).double(), T[:2])
    results = [
        library.odeint(*arguments, event_fn=lambda t, y: y > 0.5) for library in (nodeflow, torchdiffeq)
    ]
    assert_same(*results, 1e-6)


def test_a_counter_in_a_buffer_counts_every_call_of_an_adaptive_solve():
    seen = []
    func = Func(lambda self, t, y: seen.append(t) or 5 * self.net(t, y))
    y = nodeflow.odeint_adjoint(func, torch.ones(3).double(), T, rtol=1e-4, options={"first_step": 1.0})
    assert func.calls == (forward := len(seen))
    y.sum().backward()
    assert func.calls == len(seen) > forward


@pytest.mark.filterwarnings("ignore:.*did not converge")
@pytest.mark.parametrize("method", ["euler", "dopri5", "implicit_adams"])
@pytest.mark.parametrize("level", [[1e-8], (1e-8,), np.float32(1e-8), np.full(3, 1e-8), [1e-8] * 3], ids=repr)
def test_a_single_tensor_takes_tolerances_in_any_container(method, level):
    y0, func = torch.randn(2, 3).double(), Func()
    ours, theirs = (
        library.odeint(func, y0, T, rtol=level, atol=level, method=method)
        for library in (nodeflow, torchdiffeq)
    )
    assert_same(ours, theirs, 1e-6)


def test_a_fixed_method_does_not_look_at_the_tolerances():
    compare(Func(), method="euler", rtol=None, atol=[1, 2])


def test_tolerances_for_each_element_of_a_member_and_for_the_augmented_state():
    func, y0 = Func(lambda self, t, y: (self.net(t, y[0]), -y[1])), (torch.randn(2, 3).double(), T[1])
    arguments = {"rtol": [torch.full((6,), 1e-8), 1e-8], "adjoint_rtol": [1e-8] * 7}
    results = [
        gradients(library.odeint_adjoint(func, y0, T, **arguments)[0], list(func.parameters()))
        for library in (nodeflow, torchdiffeq)
    ]
    assert_same(*results, 1e-5)


@interfaces
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", ["euler", "midpoint"])
def test_a_half_precision_model_can_embed_the_time(interface, dtype, method):
    func = Func(lambda self, t, y: self.net.net(torch.cat([y[:, :2], t.expand(4, 1)], 1))).to(dtype)
    y0 = torch.randn(4, 3).to(dtype)
    ours, theirs = (
        outcome(library, interface, func, y0, T.to(dtype), method=method)[0]
        for library in (nodeflow, torchdiffeq)
    )
    assert_same(ours, theirs, 4 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    "body",
    [lambda t, y: t, lambda t, y: 2.0, lambda t, y: y.mean(0), lambda t, y: -y[None], lambda t, y: t.float()],
    ids=["a scalar", "a number", "a row", "a batch of one", "another dtype"],
)
def test_a_result_is_broadcast(body):
    y0 = torch.randn(2, 3).double()
    assert_same(*(library.odeint(body, y0, T, method="euler") for library in (nodeflow, torchdiffeq)), 1e-7)


@pytest.mark.parametrize(
    "body",
    [lambda t, y: [y[1].flatten(), -y[0][None]], lambda t, y: torch.stack([y[1], -y[0]])],
    ids=["other shapes", "one tensor"],
)
def test_a_tuple_is_promoted_and_its_derivative_only_needs_the_right_size(body):
    y0 = (torch.ones(2, 2, dtype=torch.int64), torch.zeros(2, 2, dtype=torch.float64))
    assert_same(*(library.odeint(body, y0, T, method="rk4") for library in (nodeflow, torchdiffeq)))


@pytest.mark.parametrize(("end", "size"), [(1, 0.1), (0.3, 0.1), (0.6, 0.2), (1.1, 0.1), (-2.1, 0.3)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_the_grid_is_rounded_in_the_precision_of_the_times(end, size, dtype):
    t, y0 = torch.tensor([0, end], dtype=dtype), torch.zeros((), dtype=torch.float64)
    seen = {nodeflow: [], torchdiffeq: []}
    for library, times in seen.items():
        library.odeint(
            lambda t, y, times=times: times.append(t.item()) or y,
            *(y0, t),
            method="euler",
            options={"step_size": size},
        )
    # torchdiffeq's last step may have no length.
    assert seen[nodeflow] == [time for time in seen[torchdiffeq] if abs(time) < abs(t[1].item())]


@pytest.mark.parametrize(
    ("method", "options", "callback", "message"),
    [
        ("dopri5", {"step_size": 0.1}, None, "dopri5 ignores the option 'step_size'"),
        ("euler", {"max_iters": 3}, None, "euler ignores the option 'max_iters'"),
        ("rk4", {"stepsize": 0.1}, None, "'stepsize'.*step_size"),
        ("rk4", {}, "callback_accept_step", "rk4 never calls callback_accept_step"),
        ("scipy_solver", {}, "callback_step", "never calls callback_step"),
    ],
)
def test_what_a_method_does_not_use_gets_a_warning(method, options, callback, message):
    func, y0 = Func(), torch.ones(3).double()
    if callback:
        setattr(func, callback, Mock(side_effect=AssertionError))
    with pytest.warns(UserWarning, match=message) as caught:
        ours = nodeflow.odeint(func, y0, T, method=method, options=options)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(record=True) as also:
        assert_same(ours, torchdiffeq.odeint(func, y0, T, method=method, options=options), 1e-6)
    assert also


def test_a_fixed_steps_callback_comes_before_its_first_evaluation():
    class Prepared(Func):
        def callback_step(self, t0, y0, dt):
            self.level = torch.randn(())

    compare(Prepared(lambda self, t, y: self.level * self.net(t, y)), method="midpoint", backward=False)


@pytest.mark.parametrize("t", [T, T[:1]], ids=["an interval", "one time"])
def test_the_adjoint_gives_zeros_to_a_parameter_that_is_not_used(t):
    func = Func()
    func.spare = nn.Parameter(torch.ones(2))
    compare(func, "odeint_adjoint", t, method="rk4")


def descending(self, t, y):
    with torch.enable_grad():
        y.requires_grad = True
        return -torch.autograd.grad(self.net(t, y).square().sum(), y, create_graph=True)[0]


@pytest.mark.parametrize(("method", "tolerance"), [("rk4", 1e-10), ("dopri5", 1e-5)])
def test_the_adjoints_function_may_set_requires_grad(method, tolerance):
    func, y0 = Func(descending), torch.randn(4, 3).double()
    results = [
        gradients(library.odeint_adjoint(func, y0.clone(), T, method=method), list(func.parameters()))
        for library in (nodeflow, torchdiffeq)
    ]
    assert_same(*results, tolerance)


@pytest.mark.parametrize("kind", [nn.Module, nn.Linear, torch.Tensor, torch.Generator, list, dict])
@pytest.mark.parametrize("budget", [256, 0])
def test_a_mock_in_the_closure_is_left_alone(kind, budget):
    mock, y0 = Mock(spec=kind), torch.ones(2, dtype=torch.float64, requires_grad=True)

    def func(t, y):
        return -y if mock is not None else y

    ours = nodeflow.odeint(func, y0, T, options={"graph_budget_mb": budget})
    theirs = torchdiffeq.odeint(func, y0, T)
    assert_same((ours, gradients(ours, y0)), (theirs, gradients(theirs, y0)), 1e-6)


def test_a_field_without_side_effects_is_still_replayed_beyond_the_budget():
    seen = []
    func = Func(lambda self, t, y: seen.append(None) or self.net(t, y), nn.BatchNorm1d(8))
    y = nodeflow.odeint(func, torch.randn(4, 3).double(), T, method="euler", options={"graph_budget_mb": 0})
    y.sum().backward()
    assert (len(seen), func.calls) == (10, 5)


def test_a_noisy_solve_can_be_checkpointed():
    func, y0, results = HABITS["dropout"](), torch.randn(4, 3).double(), []
    for library in (nodeflow, torchdiffeq):
        torch.manual_seed(1)
        y = checkpoint(library.odeint, func, y0, T, method="euler", use_reentrant=False)
        results.append(gradients(y, list(func.parameters())))
    assert_same(*results)


@pytest.mark.parametrize("size", [1, 4000])
@pytest.mark.parametrize("step", [0, 17, 299])
def test_a_non_finite_result_raises_and_names_its_step(size, step):
    def func(t, y):
        return y * (torch.nan if t == step else 0)

    with pytest.raises(nodeflow.NonFiniteError, match=f"in step {step + 1},"):
        nodeflow.odeint(
            func, torch.ones(size), torch.tensor([0, 300.0]), method="euler", options={"step_size": 1}
        )


@pytest.mark.parametrize("method", ["rodas5p", "auto"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
def test_the_adjoints_forward_solve_has_the_jacobian_that_odeint_has(method, dtype):
    def solved(function, **settings):
        times, y0 = [], torch.zeros((), dtype=dtype, requires_grad=True)
        y = function(
            lambda t, y: times.append(t) or 1e3 * (1 - y),
            y0,
            T,
            rtol=1e-2,
            atol=1e-2,
            method=method,
            **settings,
        )
        return y[-1].item(), len(times)

    end, calls = solved(nodeflow.odeint_adjoint, adjoint_method="dopri5")
    assert end == pytest.approx(1, abs=1e-2)
    with torch.no_grad():  # or its steps would serve a gradient, which the adjoint's do not
        assert calls <= solved(nodeflow.odeint)[1] < 500


def test_a_half_precision_state_is_still_summed_in_float32_where_a_clamp_leaves_it_alone():
    def rising(t, y):
        return 0.25 + 0 * y.clamp_(max=2)

    # Each step adds a quarter of float16's spacing at 1.
    y0, options = torch.tensor([1.0, 3.0], dtype=torch.float16), {"step_size": 2**-10}
    y = nodeflow.odeint(rising, y0, T[[0, -1]], method="euler", options=options)
    assert y[-1].tolist() == [1.25, 2]
