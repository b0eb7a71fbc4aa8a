"""A sample of solves on the Inductor engine. `pytest -m slow` also compiles the other gradient tests."""

import copy
import math
from functools import cache

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver, solve
from nodeflow.ode.step.compiled import engine, kernel
from nodeflow.ode.torch_internals import can_refuse_side_effects
from tests.ode.reference import Mlp, assert_same, gradients

pytestmark = [
    pytest.mark.filterwarnings("error:nodeflow cannot compile"),
    pytest.mark.usefixtures("without_native"),
]
compiles = pytest.mark.skipif(not can_refuse_side_effects(), reason="this torch cannot compile a step")


@pytest.fixture
def compilations(monkeypatch):
    """The graphs that reach Inductor."""
    graphs, inductor = [], kernel.Kernel._compile
    monkeypatch.setattr(
        kernel.Kernel, "_compile", lambda self, graph: graphs.append(graph) or inductor(self, graph)
    )
    return graphs


def run(field, z0, t, **settings):
    torch.manual_seed(1)
    solution = solve(field, z0, t, Solver(**settings))
    grads, stats = gradients(solution.z, [z0, *field.parameters()]), solution.stats
    counts = torch.tensor([stats.nfe_forward, stats.nfe_backward, stats.accepted, stats.rejected])
    return solution.z, grads, counts, field.state_dict(), torch.get_rng_state()


def second_derivatives(field, z0, compiled, **settings):
    torch.manual_seed(1)
    field = copy.deepcopy(field)
    solution = solve(field, z0, [0, 0.4, 1] if settings else [0, 1], Solver(compile=compiled, **settings))
    assert solution.stats.engine == ("inductor" if compiled else "python")
    (first,) = gradients(solution.z, [z0], create_graph=True)
    return first, gradients(first, [z0, *field.parameters()]), field.state_dict(), torch.get_rng_state()


def assert_as_eager(field, z0, t, **settings):
    twin = copy.deepcopy(field)
    assert_same(run(field, z0, t, compile=True, **settings), run(twin, z0, t, **settings), 1e-9)


@compiles
def test_batch_norm_and_rejections_behave_as_eagerly_and_nothing_recompiles(compilations):
    def check(end, budget):
        field, z0 = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(16, 3, requires_grad=True)
        assert_as_eager(
            field, z0, [0, end / 3, end], method="rk23", rtol=1e-3, first_step=end, graph_budget_mb=budget
        )

    check(3, budget=0)
    first = len(compilations)
    check(2, budget=0)
    check(1, budget=math.inf)
    assert len(compilations) == first > 0

    field, z0 = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(16, 3, requires_grad=True)
    assert_same(*(second_derivatives(field, z0, c, method="rk23", rtol=1e-3) for c in (True, False)), 1e-9)


@compiles
def test_dropout_draws_what_it_draws_eagerly_also_for_a_second_derivative():
    field, z0 = Mlp(3, 8, nn.Dropout(0.5)), torch.randn(4, 3, requires_grad=True)
    assert_as_eager(field, z0, [0, 1], graph_budget_mb=0)
    assert_same(second_derivatives(field, z0, True), second_derivatives(field, z0, False), 1e-9)


class Branching(Mlp):
    def forward(self, t, z):
        return super().forward(t, z) if t < 0.5 else -z


class Counting(Mlp):
    calls = 0

    def forward(self, t, z):
        self.calls += 1
        return super().forward(t, z)


@compiles
@pytest.mark.parametrize("kind", [Branching, Counting])
def test_a_field_that_cannot_be_compiled_warns_once_and_runs_eagerly(kind):
    field, z0 = kind(), torch.randn(4, 3, requires_grad=True)
    with pytest.warns(RuntimeWarning, match="runs it eagerly") as caught:
        for _ in range(2):
            assert_as_eager(field, z0, [0, 1], method="rk4", step_size=0.25)
    assert len(caught) == 1
    assert getattr(field, "calls", 32) == 32


@compiles
def test_without_a_compiler_it_warns_and_runs_eagerly():
    missing = {"cpp.cxx": ("no-such-compiler",), "fx_graph_cache": False}
    with torch._inductor.config.patch(missing), pytest.warns(RuntimeWarning, match="compiler"):
        assert_as_eager(Mlp(2, 7), torch.randn(2, requires_grad=True), [0, 1], method="euler", step_size=0.5)


def test_a_torch_that_is_too_old_gives_one_notice_for_all_fields_and_runs_eagerly(monkeypatch, compilations):
    monkeypatch.setattr(engine, "can_refuse_side_effects", lambda: False)
    monkeypatch.setattr(engine, "_torch_can_compile", cache(engine._torch_can_compile.__wrapped__))
    with pytest.warns(RuntimeWarning, match="too old.*Upgrade torch") as caught:
        for size in (2, 3):
            assert_as_eager(Counting(size), torch.randn(size, requires_grad=True), [0, 1], graph_budget_mb=0)
    assert len(caught) == 1 and not compilations


def test_a_model_that_holds_a_block_can_be_compiled_whole():
    model = nn.Sequential(nn.Linear(3, 3), ODEBlock(Mlp(), Solver(graph_budget_mb=0)), nn.Linear(3, 1))
    x, parameters = torch.randn(4, 3), list(model.parameters())
    expected = gradients(model(x), parameters)
    compiled = torch.compile(model, backend="aot_eager")
    for _ in range(2):
        assert_same(gradients(compiled(x), parameters), expected)
        assert model[1].stats.nfe_backward > 0


def test_a_network_that_the_user_compiled_can_be_replayed():
    net, z0 = Mlp().net, torch.randn(4, 3, requires_grad=True)
    compiled = torch.compile(net, backend="aot_eager")
    compiled(z0).sum().backward()  # after this, its backward pass refuses retain_graph=True
    solver = Solver("rk4", step_size=0.5, graph_budget_mb=0)
    actual, expected = (solve(lambda t, z, f=f: f(z), z0, [0, 1], solver).z for f in (compiled, net))
    assert_same(gradients(actual, [z0]), gradients(expected, [z0]))
