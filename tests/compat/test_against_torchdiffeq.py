"""nodeflow and the installed torchdiffeq, called with the same arguments."""

import inspect

import pytest
import torch
import torchdiffeq
from torch import nn

import nodeflow
from tests.ode.reference import Mlp, assert_same, gradients

ADAPTIVE = ["dopri8", "dopri5", "bosh3", "fehlberg2", "adaptive_heun"]
FIXED = ["euler", "midpoint", "heun2", "heun3", "rk4"]
interfaces = pytest.mark.parametrize("interface", ["odeint", "odeint_adjoint"])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


@pytest.fixture
def field():
    return Mlp().double()


@pytest.fixture
def y0():
    return torch.randn(2, 3, dtype=torch.float64, requires_grad=True)


def compare(interface, field, y0, t, tolerance, **arguments):
    inputs = [x for x in (y0, t, *field.parameters()) if x.requires_grad]
    ours, theirs = (
        getattr(library, interface)(field, y0, t, **arguments) for library in (nodeflow, torchdiffeq)
    )
    assert_same(ours, theirs, tolerance)
    assert_same(gradients(ours, inputs), gradients(theirs, inputs), 10 * tolerance)


@pytest.mark.parametrize("name", ["odeint", "odeint_adjoint", "odeint_event", "odeint_dense"])
def test_the_signatures_are_the_same(name):
    def described(library):
        parameters = inspect.signature(getattr(library, name)).parameters.values()
        return [(p.name, p.kind, getattr(p.default, "__name__", p.default)) for p in parameters]

    assert described(nodeflow) == described(torchdiffeq)


@interfaces
@pytest.mark.parametrize("method", [None, *ADAPTIVE])
@pytest.mark.parametrize("t", [[0, 0.1, 0.3], [0.3, 0.2, 0]], ids=["forwards", "backwards"])
def test_adaptive_methods(interface, field, y0, method, t):
    # torchdiffeq's interpolants for dopri8 and the second-order pairs are less accurate than its steps.
    level, tolerance = {
        "adaptive_heun": (1e-5, 1e-4),
        "fehlberg2": (1e-8, 1e-4),
        "dopri8": (1e-12, 1e-6),
    }.get(method, (1e-8, 1e-5))
    compare(interface, field, y0, tensor(t), tolerance, method=method, rtol=level, atol=level)


@interfaces
def test_gradients_for_the_times(interface, field, y0):
    compare(interface, field, y0, tensor([0, 0.4, 1]).requires_grad_(), 1e-5)


def refined(func, y0, t):
    return t[0] + (t[-1] - t[0]) * torch.linspace(0, 1, 5, dtype=t.dtype) ** 2


@interfaces
@pytest.mark.parametrize("method", FIXED)
@pytest.mark.parametrize("t", [[0, 0.37, 1], [1, 0.37, 0]], ids=["forwards", "backwards"])
@pytest.mark.parametrize(
    "options",
    [None, {"step_size": 0.3}, {"step_size": 0.3, "interp": "cubic"}, {"grid_constructor": refined}],
    ids=["on t", "step_size", "cubic", "grid_constructor"],
)
def test_fixed_methods(interface, field, y0, method, t, options):
    # The two adjoints integrate the start time's gradient differently, which shows at these long steps.
    times = tensor(t).requires_grad_(interface == "odeint")
    compare(interface, field, y0, times, 1e-12, method=method, options=options)


class Switched(Mlp):
    def forward(self, t, z):
        return super().forward(t, z) + (t > 0.5) + (t >= 0.5)


@interfaces
@pytest.mark.parametrize("perturb", [True, False])
def test_perturb(interface, y0, perturb):
    options = {"step_size": 0.25, "perturb": perturb}
    compare(interface, Switched().double(), y0, tensor([0, 1]), 1e-12, method="rk4", options=options)


@interfaces
def test_jump_t(interface, y0):
    compare(interface, Switched().double(), y0, tensor([0, 1]), 1e-6, options={"jump_t": tensor([0.5])})


class Recording(nn.Module):
    def __init__(self, field, suffix=""):
        super().__init__()
        self.field, self.calls = field, []
        for kind in ("step", "accept_step", "reject_step"):
            setattr(
                self, f"callback_{kind}{suffix}", lambda *args, kind=kind: self.calls.append((kind, args))
            )

    def forward(self, t, y):
        # With t detached, torchdiffeq's dL/dt is the zero that nodeflow always reports.
        return 4 * self.field(t.detach(), y)


def assert_same_calls(ours, theirs, at_least):
    assert min(len(ours), len(theirs)) >= at_least
    for (our_kind, our_arguments), (kind, arguments) in zip(ours, theirs, strict=False):
        assert our_kind == kind
        assert_same(our_arguments, arguments, 1e-6)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"first_step": 2.0},
        {"safety": 0.7},
        {"ifactor": 1.5},
        {"first_step": 2.0, "dfactor": 0.8},
        {"min_step": 0.4},
        {"max_step": 0.2},
        {"step_t": tensor([-0.33, 0.33, 1.0])},
        {"jump_t": tensor([-0.33, 0.33])},
        {"norm": lambda error: error.abs().max()},
        {"dtype": torch.float64, "max_num_steps": 1000},
    ],
    ids=lambda options: "+".join(options),
)
def test_options_lead_to_the_same_steps_and_callbacks(field, y0, options, direction):
    ours, theirs, t = Recording(field), Recording(field), tensor([0, 5]) * direction
    with torch.no_grad():
        nodeflow.odeint(ours, y0, t, rtol=1e-6, atol=1e-6, options=options)
        torchdiffeq.odeint(theirs, y0, t, rtol=1e-6, atol=1e-6, options=options)
    # torchdiffeq steps past the end, and reports a step's size before it cuts it at a step_t or jump_t.
    cut = "step_t" in options or "jump_t" in options

    def inside(calls):
        return [
            call for call in calls if abs(call[1][0]) + call[1][2] < 4.999 and not (cut and call[0] == "step")
        ]

    assert_same_calls(inside(ours.calls), inside(theirs.calls), at_least=8)
    compare("odeint", field, y0, t / 5, 1e-5, options=options)


@pytest.mark.filterwarnings("ignore:Solver '.*' does not support callbacks", "ignore:rk4 never calls")
@pytest.mark.parametrize("suffix", ["", "_adjoint"])
def test_callbacks_of_a_fixed_method(field, y0, suffix):
    calls = []
    for library in (nodeflow, torchdiffeq):
        func = Recording(field, suffix)
        library.odeint_adjoint(
            func, y0, tensor([0, 1]), method="rk4", options={"step_size": 0.25}
        ).sum().backward()
        calls.append(func.calls)
    assert len(calls[0]) == len(calls[1])
    assert_same_calls(*calls, at_least=4)


def test_callbacks_of_an_adaptive_backward_solve(field, y0):
    calls = []
    for library in (nodeflow, torchdiffeq):
        func = Recording(field, "_adjoint")
        y = library.odeint_adjoint(func, y0, tensor([0, 3]), rtol=1e-9, adjoint_options={"first_step": 1.0})
        y.sum().backward()
        calls.append(func.calls[:8])
    assert {kind for kind, _ in calls[0]} == {"step", "accept_step", "reject_step"}
    assert_same_calls(*calls, at_least=8)


def test_max_num_steps_counts_between_output_times(field, y0):
    options = {"max_num_steps": 3, "max_step": 0.1}
    compare("odeint", field, y0, torch.linspace(0, 1, 11, dtype=torch.float64), 1e-6, options=options)
    for library, error in ((nodeflow, nodeflow.MaxStepsError), (torchdiffeq, AssertionError)):
        with pytest.raises(error, match="max_num_steps"):
            library.odeint(field, y0, tensor([0, 1]), options=options)


@pytest.mark.parametrize(
    ("arguments", "tolerance"),
    [
        ({"adjoint_rtol": 1e-9, "adjoint_atol": 1e-10}, 1e-6),
        ({"adjoint_method": "bosh3"}, 1e-5),
        ({"adjoint_method": "euler", "adjoint_options": {"step_size": 0.3}}, 1e-6),
        ({"adjoint_options": {"norm": "seminorm"}}, 1e-6),
        ({"adjoint_options": {"norm": lambda parts: max(part.abs().max() for part in parts)}}, 1e-6),
    ],
    ids=["tolerances", "method", "options", "seminorm", "norm"],
)
def test_adjoint_arguments(field, y0, arguments, tolerance):
    compare("odeint_adjoint", field, y0, tensor([0, 0.5, 1]), tolerance, **arguments)


def test_adjoint_params_are_the_only_ones_that_get_a_gradient(field, y0):
    compare("odeint_adjoint", field, y0, tensor([0, 1]), 1e-6, adjoint_params=[*field.net[2].parameters()])


@interfaces
def test_a_tuple_state_with_a_norm_and_tolerances_for_each_member(interface, field, y0):
    class Pair(nn.Module):
        def __init__(self):
            super().__init__()
            self.field = field

        def forward(self, t, y):
            return self.field(t, y[0]), y[0].sum()

    shapes, results = set(), []

    def norm(parts):
        shapes.add(tuple(part.shape for part in parts))
        return max(part.abs().max() for part in parts)

    arguments = {"rtol": (1e-8, 1e-7), "atol": (1e-9, 1e-8), "options": {"norm": norm}}
    if interface == "odeint_adjoint":
        arguments |= {"adjoint_rtol": 1e-8, "adjoint_atol": 1e-9, "adjoint_options": {"norm": norm}}
    for library in (nodeflow, torchdiffeq):
        y = getattr(library, interface)(Pair(), (y0, tensor(0.0)), tensor([0, 0.5, 1]), **arguments)
        results.append((y, gradients(y[1], [y0, *field.parameters()])))
    assert_same(*results, 1e-5)
    assert len(shapes) == (2 if interface == "odeint_adjoint" else 1)


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
def test_a_single_time_returns_the_initial_state(field, y0, method):
    assert_same(
        *(library.odeint(field, y0, tensor([2]), method=method) for library in (nodeflow, torchdiffeq))
    )


class Falling(nn.Module):
    def __init__(self):
        super().__init__()
        self.gravity = nn.Parameter(tensor(9.81))

    def forward(self, t, y):
        return y[1], -self.gravity - 0.1 * y[1]


@interfaces
@pytest.mark.parametrize("reverse_time", [False, True])
@pytest.mark.parametrize(
    "arguments", [{}, {"method": "rk4", "options": {"step_size": 0.05, "interp": "cubic"}}], ids=str
)
def test_events(interface, reverse_time, arguments):
    func, y0, t0 = Falling(), (tensor(5.0).requires_grad_(), tensor(1.0)), tensor(0.5).requires_grad_()
    results = []
    for library in (nodeflow, torchdiffeq):
        t, y = library.odeint_event(
            func,
            y0,
            t0,
            event_fn=lambda t, y: torch.stack([y[0], t + 10]),
            reverse_time=reverse_time,
            odeint_interface=getattr(library, interface),
            **arguments,
        )
        results.append((t, y, torch.autograd.grad(t + y[1][-1] ** 2, [y0[0], func.gravity])))
    assert_same(*results, 1e-4)


@pytest.mark.parametrize("height", [5.0, 0.0], ids=["later", "at the start"])
def test_odeint_with_an_event_function(height):
    y0, t = (tensor(height), tensor(1.0)), tensor([0, 0.1])
    results = [
        library.odeint(Falling(), y0, t, event_fn=lambda t, y: y[0]) for library in (nodeflow, torchdiffeq)
    ]
    assert_same(*results, 1e-6)


@pytest.mark.parametrize("option", ["step_size", "grid_constructor"])
def test_a_learned_step_size_or_grid_gets_its_gradient(field, y0, option):
    size = tensor(0.3).requires_grad_()
    value = size if option == "step_size" else lambda f, y, t: torch.stack([t[0], size, t[-1]])
    grads = [
        gradients(
            library.odeint(field, y0, tensor([0, 0.5, 1]), method="euler", options={option: value}), [size]
        )
        for library in (nodeflow, torchdiffeq)
    ]
    assert_same(*grads)
