import io
import logging
import math

import pytest
import torch
from torch import func, nn
from torch.autograd import forward_ad

from nodeflow import NonFiniteError, ODEBlock, Solver, odeint, odeint_adjoint, solve
from tests.ode.reference import Mlp, assert_same, plain_solve

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit", "error::torch.jit.TracerWarning")

SETTINGS = [
    {"graph_budget_mb": 0},
    {"max_checkpoints": 2},
    {"gradient": "adjoint"},
    {"gradient": "naive"},
    {"compile": True},
    {"per_sample": True, "graph_budget_mb": 0},
    {"method": "rodas5p"},
    {"method": "rk4", "step_size": 0.1},
]
each_setting = pytest.mark.parametrize("settings", SETTINGS, ids=str)
X = (0.4, 0.9, 0.3, 0.6)


def logistic(x, settings):
    """At two later times, from the first state, the rate and those times."""
    start, rate, t = x[0], x[1], torch.cat([x.new_zeros(1), x[2:]])
    solver = Solver(rtol=1e-7, atol=1e-7, **settings)
    return solve(lambda t, z: rate * z * (1 - z), start.reshape(1), t, solver).z[1:, 0]


def logistic_exactly(x):
    return 1 / (1 + (1 / x[0] - 1) * torch.exp(-x[1] * x[2:]))


def tangent_of(function, x, direction):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(x, direction))).tangent


@each_setting
@pytest.mark.parametrize("context", [torch.enable_grad, torch.no_grad])
def test_a_dual_state_parameter_or_time_gives_the_closed_forms_tangent(settings, context):
    x, direction = torch.tensor(X, requires_grad=True), torch.tensor([1.0, -2.0, 0.5, 3.0])
    with context():
        actual = tangent_of(lambda x: logistic(x, settings), x, direction)
    assert_same(actual, tangent_of(logistic_exactly, x, direction), 1e-4)


@each_setting
@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd, func.hessian])
def test_torch_func_gives_the_closed_forms_derivatives(settings, transform):
    x = torch.tensor(X)
    assert_same(transform(logistic)(x, settings), transform(logistic_exactly)(x), 1e-3)


def test_the_naive_tangent_follows_the_step_sizes():
    def solved(z0):
        return solve(lambda t, z: z * (t * z).cos(), z0, [0, 3], Solver("rk23", 1e-2, 1e-2, "naive")).z[-1]

    z0 = torch.ones(1)
    assert_same(tangent_of(solved, z0, z0), (solved(z0 + 1e-6) - solved(z0 - 1e-6)) / 2e-6, 1e-7)


@pytest.mark.parametrize("function", [odeint, odeint_adjoint])
@pytest.mark.parametrize("options", [{}, {"method": "rk4"}], ids=str)
@pytest.mark.parametrize("transform", [func.jacrev, func.jacfwd])
def test_odeint_can_be_transformed(function, options, transform):
    def solved(x):
        t = torch.cat([x.new_zeros(1), x[2:]])
        return function(lambda t, z: x[1] * z * (1 - z), x[0], t, **options)[1:]

    assert_same(transform(solved)(torch.tensor(X)), transform(logistic_exactly)(torch.tensor(X)), 1e-4)


def test_a_field_that_calls_autograd_keeps_its_tangent_under_no_grad():
    def downhill(t, z):
        return -torch.autograd.grad((z.requires_grad_() ** 2).sum() / 2, z, create_graph=True)[0]

    with torch.no_grad():
        tangent = tangent_of(lambda z: solve(downhill, z, [0, 1]).z[-1], torch.ones(1), torch.ones(1))
    assert tangent.item() == pytest.approx(math.exp(-1), abs=1e-4)


def test_a_block_with_buffers_and_rejections_has_the_gradient_of_its_steps():
    field = Mlp(3, 8, nn.BatchNorm1d(8).eval())
    field.register_buffer("unused", torch.ones(3))
    block, z0, grids = ODEBlock(field, Solver(first_step=9), (0, 9)), torch.randn(4, 3), []
    block.register_solve_hook(lambda block, stats, step_times: grids.append(list(map(float, step_times))))
    actual = func.grad(lambda p: func.functional_call(block, p, z0).sum())(dict(block.named_parameters()))
    expected = torch.autograd.grad(plain_solve(field, z0, grids[0]).sum(), list(block.parameters()))
    assert block.stats.rejected
    assert_same(tuple(actual.values()), expected)


def test_compiling_gives_way_in_the_open(caplog):
    with caplog.at_level(logging.WARNING, "nodeflow"):
        func.grad(lambda z: solve(lambda t, z: -z, z, [0, 1], Solver(compile=True)).z.sum())(torch.ones(1))
    assert "torch.func" in caplog.text


@pytest.mark.parametrize(
    "settings", [{}, {"gradient": "adjoint"}, {"per_sample": True}, {"method": "rodas5p"}], ids=str
)
def test_vmap_with_fixed_steps_gives_each_samples_value_and_gradient(settings):
    solver = Solver(**{"method": "rk4", "step_size": 0.1} | settings)

    def solved(x):
        return (
            solve(lambda t, z: {"z": -x[1] * z["z"]}, {"z": x[:1]}, [0, 0.25, 0.5], solver).z["z"][1:].sum()
        )

    def exactly(x):
        return (x[0] * torch.exp(-x[1] * torch.tensor([0.25, 0.5]))).sum()

    xs = torch.rand(3, 2)
    assert_same(*(func.vmap(func.grad_and_value(each))(xs) for each in (solved, exactly)), 1e-4)


@pytest.mark.parametrize("per_sample", [False, True])
def test_vmap_still_raises_for_a_non_finite_sample(per_sample):
    solver = Solver("euler", step_size=0.5, per_sample=per_sample)
    with pytest.raises(NonFiniteError, match="step 1"):
        func.vmap(lambda z: solve(lambda t, z: z.log(), z, [0, 1], solver).z)(torch.tensor([[2.0], [-1.0]]))


FIXED = Solver("rk4", step_size=0.25)
NOT_FOR_VMAP = {
    "state": lambda x: solve(lambda t, z: -z, x, [0, 1]),
    "weight": lambda x: solve(lambda t, z: x * z, torch.ones(()), [0, 1]),
    "odeint": lambda x: odeint(lambda t, z: -z, x, torch.tensor([0.0, 1.0])),
    "odeint's event": lambda x: odeint(lambda t, z: -z, x, torch.arange(2.0), event_fn=lambda t, z: z - 0.5),
    "time": lambda x: solve(lambda t, z: -z, torch.ones(()), [0, x], FIXED),
    "event": lambda x: solve(lambda t, z: -z, torch.ones(()), [0, 1], FIXED, event=lambda t, z: z - x),
}


@pytest.mark.parametrize("mapped", NOT_FOR_VMAP)
def test_vmap_of_steps_that_would_differ_names_per_sample(mapped):
    with pytest.raises(ValueError, match="per_sample=True"):
        func.vmap(NOT_FOR_VMAP[mapped])(torch.tensor([0.5, 0.7]))


def traced(model, example):
    file = io.BytesIO()
    torch.jit.save(torch.jit.trace(model, example), file)
    file.seek(0)
    return torch.jit.load(file)


def exported(model, example):
    return torch.export.export(model, (example,), dynamic_shapes=[{0: torch.export.Dim("batch")}]).module()


class Path(nn.Module):
    def __init__(self, solver, t=(0.0, 0.3, 0.5)):
        super().__init__()
        self.field, self.solver, self.t = Mlp(), solver, t

    def forward(self, z):
        return solve(lambda t, z: (self.field(t, z[0]), -z[1]), (z, z), self.t, self.solver).z[0]


@pytest.mark.parametrize("record", [traced, exported])
class TestRecording:
    @pytest.mark.parametrize("settings", [{}, {"gradient": "adjoint", "compile": True}], ids=str)
    def test_a_fixed_step_block_runs_on_another_batch(self, record, settings):
        block = ODEBlock(Mlp(), Solver("midpoint", step_size=0.5, graph_budget_mb=0, **settings))
        z0 = torch.randn(5, 3)
        assert_same(
            record(block, torch.randn(2, 3))(z0), plain_solve(block.func, z0, [0, 0.5, 1], "midpoint")
        )

    def test_so_do_a_tuple_and_outputs_between_steps(self, record):
        model, z0 = Path(Solver("midpoint", step_size=0.25)), torch.randn(5, 3)
        expected = plain_solve(model.field, z0, [0, 0.25, 0.5], "midpoint", model.t)
        assert_same(record(model, torch.randn(2, 3))(z0), expected)

    @pytest.mark.parametrize("options", [{}, {"step_size": 0.25}], ids=str)
    def test_so_does_odeint(self, record, options):
        class Sampler(Mlp):
            def forward(self, z):
                return odeint(super().forward, z, [0, 0.25, 0.5], method="euler", options=options)[-1]

        model, z0 = Sampler(), torch.randn(5, 3)
        expected = plain_solve(super(Sampler, model).forward, z0, [0, 0.25, 0.5], "euler")
        assert_same(record(model, torch.randn(2, 3))(z0), expected)

    def test_per_sample_steps_of_one_size_can_be_recorded(self, record):
        block, z0 = ODEBlock(Mlp(), Solver("euler", step_size=0.5, per_sample=True)), torch.randn(2, 3)
        recorded = torch.export.export(block, (-z0,)).module() if record is exported else record(block, -z0)
        assert_same(recorded(z0), plain_solve(block.func, z0, [0, 0.5, 1], "euler"))

    @pytest.mark.parametrize(
        "solver", [Solver(), Solver(compile=True), Solver("rodas5p", step_size=1)], ids=str
    )
    def test_an_adaptive_or_stiff_block_is_refused(self, record, solver):
        with pytest.raises(ValueError, match=r"fixed steps.*step_size"):
            record(ODEBlock(Mlp(), solver), torch.randn(2, 3))


def test_an_export_needs_its_times_as_numbers():
    with pytest.raises(ValueError, match="Python numbers"):
        exported(Path(FIXED, torch.tensor([0.0, 1.0])), torch.randn(2, 3))
