"""A changed field gives the new result, and one that cannot be compiled gives the right one."""

import copy
import logging
import queue
import random
import re
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

from nodeflow import GradientError, ODEBlock, Solver, odeint, solve
from nodeflow.ode.native.runtime import build, compiled_solve
from nodeflow.ode.native.trace import guards
from tests.ode.native.comparison import assert_as_python, outcome
from tests.ode.reference import Mlp, assert_same, gradients

SETTINGS = {"offset": 0.0}


@pytest.fixture
def builds(monkeypatch):
    """The fields that needed a library of their own."""
    monkeypatch.setattr(build, "_loaded", {})
    units, obtain = [], build._obtain

    def counting(key, unit, compiler):
        units.extend([unit] * ("kernels.h" in unit.source))
        return obtain(key, unit, compiler)

    monkeypatch.setattr(build, "_obtain", counting)
    return units


class Changeable(Mlp):
    def __init__(self):
        super().__init__()
        self.gain, self.power, self.flipped, self.frozen = 0.5, 2, False, False
        self.activation, self.weights = torch.sin, np.array([1.0, 2.0, 3.0])
        self.register_buffer("shift", torch.zeros(3))

    def forward(self, t, z):
        with torch.no_grad() if self.frozen else nullcontext():
            slope = self.activation(self.net(z)) ** self.power * self.gain + self.shift + SETTINGS["offset"]
        slope = slope * torch.tensor(self.weights) + (0 if self.training else z)
        return -slope if self.flipped else slope


CHANGES = {
    "weight": lambda f: f.net[0].weight.data.mul_(2),
    "parameter": lambda f: setattr(f.net[0], "bias", nn.Parameter(torch.ones(8))),
    "buffer": lambda f: f.shift.add_(1),
    "number": lambda f: setattr(f, "gain", 0.6),
    "array": lambda f: f.weights.__setitem__(1, 5.0),
    "global": lambda f: SETTINGS.update(offset=0.3),
    "exponent": lambda f: setattr(f, "power", 3),
    "flag": lambda f: setattr(f, "flipped", True),
    "no_grad": lambda f: setattr(f, "frozen", True),
    "function": lambda f: setattr(f, "activation", torch.cos),
    "submodule": lambda f: f.net.__setitem__(1, nn.Softplus()),
    "mode": lambda f: f.eval(),
    "requires_grad": lambda f: f.net[0].requires_grad_(False),
}
NEED_NO_BUILD = ("weight", "parameter", "buffer", "number", "array")


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_gives_the_new_result(change, monkeypatch):
    monkeypatch.setitem(SETTINGS, "offset", 0.0)
    field, z0 = Changeable(), torch.randn(2, 3, requires_grad=True)
    assert_as_python(field, z0, [0, 1], [z0, *field.parameters()])
    if change in NEED_NO_BUILD:  # any new values may be the first whose gradient has to be measured
        solve(field, z0, [0, 1], Solver(compile=True, control_gradient=True))
    known = dict(build._loaded)
    CHANGES[change](field)
    assert_as_python(field, z0, [0, 1], [z0, *(p for p in field.parameters() if p.requires_grad)])
    assert change not in NEED_NO_BUILD or build._loaded == known


def test_epochs_with_a_short_batch_and_any_number_of_times_build_twice(builds):
    field = Mlp(2, 5)
    for batch, times in [(4, 2), (4, 9), (3, 5), (4, 3), (3, 2)]:
        z0 = torch.randn(batch, 2)
        assert_as_python(
            field, z0, torch.linspace(0, batch, times), list(field.parameters()), rtol=times * 1e-6
        )
    assert len(builds) == 2


def test_a_field_that_keeps_meeting_new_shapes_stops_building(builds, monkeypatch):
    monkeypatch.setattr(compiled_solve, "_MOST_BUILDS", 2)
    block = ODEBlock(lambda t, z: -z.exp(), Solver(compile=True))
    engines = [block.solve(torch.ones(size), [0, 1]).stats.engine for size in (1, 2, 3, 1)]
    assert (engines, len(builds)) == (["native", "native", "python", "native"], 2)


def test_the_gradient_is_that_of_the_solve_whatever_is_assigned_afterwards():
    field, z0 = Changeable(), torch.randn(2, 3, requires_grad=True)
    inputs = [z0, *field.parameters()]
    z, (_, expected) = solve(field, z0, [0, 1], Solver(compile=True)).z, outcome(field, z0, [0, 1], inputs)
    field.gain, field.net = 9, None
    assert_same(gradients(z, inputs, retain_graph=True), expected, 1e-8)
    assert_same(gradients(z, inputs, create_graph=True), expected, 1e-8)
    inputs[1].detach().mul_(2)
    with pytest.raises(GradientError, match="modified in place"):
        gradients(z, inputs)


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x * 1

    @staticmethod
    def backward(ctx, grad):
        return -grad


def hooked(z):
    if z.requires_grad:
        z.register_hook(torch.neg)
    return z


def under_autocast(z):
    with torch.autocast("cpu"):
        return (z.float() @ torch.ones(3, 3, dtype=torch.float32)).double()


def written_through_a_look_up(z):
    z[z[:, 0].argmax()].add_(1)
    return z


def changed_under_a_look_up(z):
    row = z[z[:, 0].argmax()]
    return z.mul_(2) + row


def forgiving(z):
    try:
        return z.digamma()
    except Exception:
        return z


class Counted(nn.Module):
    calls = 0

    def forward(self, z):
        self.calls += 1
        return z


class Logged(nn.Module):
    def __init__(self):
        super().__init__()
        self.log = {"sizes": []}

    def forward(self, z):
        self.log["sizes"].append(len(z))
        return z


def with_hook():
    layer = nn.Identity()
    layer.register_forward_hook(lambda *_: None)
    return layer


UNCOMPILABLE = {
    "lgamma": lambda: lambda z: (z * z + 1).lgamma(),
    "digamma": lambda: forgiving,
    "reads a tensor's value": lambda: lambda z: z if z.sum() > 0 else -z,
    r"\(tolist\)": lambda: lambda z: z * z.tolist()[0][0],
    "list of numbers": lambda: lambda z: torch.tensor([z.detach()[0, 0], 1, 2]) * z,
    "mask": lambda: lambda z: z * z[z > 0].sum(),
    "random": lambda: nn.Dropout(0.5),
    "changes a buffer": lambda: nn.BatchNorm1d(3),
    "statistics of the batch": lambda: nn.BatchNorm1d(3, track_running_stats=False),
    "autograd.Function": lambda: Reversed.apply,
    "passes a builtin": lambda: hooked,
    "autocast": lambda: under_autocast,
    "counter": Counted,
    "Python objects": Logged,
    "hooks": with_hook,
    "looked-up row": lambda: written_through_a_look_up,
    "cannot be followed": lambda: changed_under_a_look_up,
    "in place of a list": lambda: lambda z, at=torch.ones(1).long(): torch.cat(z.tensor_split(at)[::-1]),  # noqa: B008
    "torch.stack": lambda: lambda z: z * z.new_tensor(data=[z.detach()[0, 0], 1, 2]),
    "cannot follow": lambda: lambda z: z * nn.Parameter(z.detach()),
    "TorchScript": lambda: torch.jit.trace(torch.sin, torch.ones(1)),
    "torch's own kernels": lambda: nn.Sequential(
        nn.Linear(3, 1500), nn.Linear(1500, 1500), nn.Linear(1500, 3)
    ),
    "sparse": lambda: lambda z, matrix=torch.eye(4).to_sparse(): matrix @ z,  # noqa: B008
    "solves an ODE itself": lambda: ODEBlock(lambda t, z: -z, Solver("euler", step_size=0.5, compile=True)),
}


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("reason", UNCOMPILABLE)
def test_any_other_field_falls_back_leaves_no_trace_and_is_explained_once(reason, caplog, monkeypatch):
    monkeypatch.setattr("nodeflow.ode.run._explained", set())
    z0 = torch.randn(4, 3, requires_grad=True)

    def run(compiled):
        torch.manual_seed(1)
        layer = UNCOMPILABLE[reason]()
        for _ in range(2):
            solution, grads = outcome(
                lambda t, z: layer(z).tanh(), z0, [0, 1], [z0], step_size=1, compile=compiled
            )
        assert solution.stats.engine == "python"
        state = layer.state_dict() if isinstance(layer, nn.Module) else {}
        counts = getattr(layer, "calls", 0), len(getattr(layer, "log", {}).get("sizes", ()))
        return solution.z, grads, state, counts, torch.get_rng_state()

    with caplog.at_level(logging.INFO):
        assert_same(run(True), run(False), 0)
    (message,) = [text for text in caplog.messages if "run." in text]
    assert re.search(reason, message)


@pytest.mark.parametrize("draw", [random.random, lambda: torch.from_numpy(np.random.rand(1))])
def test_noise_from_outside_torch_is_not_frozen(draw):
    solution = solve(
        lambda t, z: z * 0 + draw(), torch.zeros(1), [0, 1, 2], Solver("euler", step_size=1, compile=True)
    )
    assert solution.stats.engine == "python" and len(solution.z.diff(dim=0).unique()) == 2


class Controller:
    __slots__ = ("calls", "last")

    def __init__(self):
        self.calls, self.last = 0, torch.zeros(1)

    def step(self, z):
        self.calls += 1
        self.last = 0.5 * self.last + z.detach()
        return self.last


class Tally:
    def __init__(self):
        self.counts, self.recent = np.zeros(1), deque([torch.zeros(1)] * 100, maxlen=100)

    def step(self, z):
        self.counts[0] += 1
        self.recent.append(z.detach())
        return self.recent[-3] * self.counts[0]


class Gambler:
    def step(self, z):
        return z * (2.0 if random.random() < 0.2 else 1.0) + np.random.randn()


@pytest.mark.parametrize("kind", [Controller, Tally, Gambler])
def test_an_object_with_a_state_of_its_own_sees_only_the_python_loop(kind):
    def run(compiled):
        random.seed(0), np.random.seed(0)
        own, solver = kind(), Solver("rk4", step_size=0.25, compile=compiled)
        return [solve(lambda t, z: -own.step(z), torch.ones(1), [0, 1], solver).z for _ in range(2)]

    assert_same(run(True), run(False), 0)


def test_a_result_that_is_kept_out_of_sight_is_noticed():
    kept = queue.SimpleQueue()
    solver = Solver("euler", step_size=1, compile=True)
    assert solve(lambda t, z: kept.put(z) or -z, torch.ones(1), [0, 1], solver).stats.engine == "python"


def test_what_other_threads_write_stays():
    shared = {"rate": 1.0, "results": {}}

    def field(t, z):
        return -z * shared["rate"]

    def run(i):
        shared["results"][i] = solve(field, torch.ones(1), [0, 1], Solver(compile=True)).stats.engine

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, range(50)))
    assert shared["results"] == dict.fromkeys(range(50), "native")


def test_a_number_that_keeps_changing_stops_being_traced(monkeypatch):
    traces, program = [], guards.Program
    monkeypatch.setattr(guards, "Program", lambda *args: traces.append(None) or program(*args))
    z0 = torch.randn(5, requires_grad=True)
    for gain in torch.linspace(0.1, 0.9, 20).tolist():
        assert_as_python(lambda t, z, gain=gain: gain * z.cos() - z / (1 + gain), z0, [0, 1], [z0])
    assert len(traces) <= 10


def test_weights_of_another_type_in_the_backward_pass_are_refused():
    field = Mlp()
    z = solve(field, torch.randn(2, 3), [0, 1], Solver(compile=True)).z
    field.float()
    with pytest.raises(GradientError, match="field changed"):
        z.sum().backward()


def test_odeint_keeps_a_clamp_of_the_state_in_place():
    def run(compiled):
        options = {"step_size": 0.25, "compile": compiled}
        return odeint(
            lambda t, y: y.clamp_(max=1.2) * 2,
            torch.ones(1),
            torch.tensor([0, 1.0]),
            method="euler",
            options=options,
        )

    assert_same(run(True), run(False), 0)


def test_a_weight_that_torch_caches_keeps_its_gradient():
    field, z0 = Mlp(), torch.randn(2, 3)
    parametrize.register_parametrization(field.net[0], "weight", nn.Tanh())
    twin = copy.deepcopy(field)
    with parametrize.cached():
        _, grads = outcome(field, z0, [0, 1], list(field.parameters()), compile=True)
    assert_same(grads, outcome(twin, z0, [0, 1], list(twin.parameters()))[1], 1e-8)


@pytest.mark.parametrize(
    "settings", [{"gradient": "adjoint"}, {"gradient": "naive"}, {"norm": lambda error: error.abs().max()}]
)
def test_settings_beyond_the_engine_fall_back(settings):
    z0 = torch.randn(3, requires_grad=True)
    assert_as_python(lambda t, z: -z, z0, [0, 1], [z0], engine="python", **settings)


def test_events_times_with_a_gradient_and_other_precisions_fall_back():
    solver, t = Solver(compile=True), torch.tensor([0.0, 1.0], requires_grad=True)
    assert_as_python(lambda t, z: -z, torch.ones(1), t, [t], engine="python")
    stopped = solve(lambda t, z: -z, torch.ones(1), [0, 9], solver, event=lambda t, z: z - 0.5)
    assert stopped.event.t == pytest.approx(np.log(2), rel=1e-4)
    for dtype in (torch.bfloat16, torch.complex128):
        assert_as_python(lambda t, z: -z, torch.ones(1, dtype=dtype), [0, 1], [], engine="python")


def test_a_fault_of_the_field_is_raised_in_its_own_words(caplog):
    with pytest.raises(ValueError, match="must return the derivative"):
        solve(lambda t, z: z[:1], torch.ones(2), [0, 1], Solver(compile=True))
    with pytest.raises(ZeroDivisionError):
        solve(lambda t, z: z * (1 / 0), torch.ones(2), [0, 1], Solver(compile=True))
    assert not caplog.messages
