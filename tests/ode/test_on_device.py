"""The solver on the stand-in device, against the same solve on the CPU."""

import threading
from copy import deepcopy
from dataclasses import replace

import pytest
import torch
from torch import nn

from nodeflow import GradientError, Solver, solve
from nodeflow.ode.gradients.tangent import AutogradTangent
from nodeflow.ode.step.tolerance import resolution
from tests.ode.reference import Mlp, assert_same, gradients

# A line here puts a kind of solve through all the tests that follow.
SOLVERS = {
    "kept": {},
    "partly replayed": {"graph_budget_mb": 0.1},
    "replayed": {"graph_budget_mb": 0},
    "recomputed": {"max_checkpoints": 3},
    "naive": {"gradient": "naive"},
    "adjoint": {"gradient": "adjoint"},
    "fixed": {"method": "rk4", "step_size": 0.5},
    "fixed and replayed": {"method": "rk4", "step_size": 0.5, "graph_budget_mb": 0},
    "stiff": {"method": "rodas5p", "rtol": 1e-5, "atol": 1e-5},
    "auto and replayed": {"method": "auto", "rtol": 1e-6, "atol": 1e-6, "graph_budget_mb": 0},
    "per sample": {"per_sample": True},
    "per sample, fixed": {"per_sample": True, "method": "rk4", "step_size": 0.5, "graph_budget_mb": 0},
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return Solver(**{"method": "rk23", "rtol": 1e-3, "atol": 1e-3} | SOLVERS[request.param])


class Descent(Mlp):
    """A field that calls autograd."""

    def forward(self, t, z):
        energy = super().forward(t, z.requires_grad_()).square().sum()
        return -torch.autograd.grad(energy, z, create_graph=True)[0]


def solved(field, z0, solver, device):
    """The solve's statistics, and its outputs and gradients on the CPU."""
    field, z0 = deepcopy(field).to(device), z0.to(device, copy=True).requires_grad_()
    t = torch.tensor([0, 0.3, 2], dtype=z0.dtype, device=device, requires_grad=True)
    solution = solve(field, z0, t, solver)
    results = [solution.z, *gradients(solution.z, [z0, t, *field.parameters()])]
    assert {result.device for result in results} == {z0.device}
    return solution.stats, [result.cpu() for result in results]


def test_the_stand_in_has_its_own_thread_counts_reads_and_refuses_the_cpu_s_tensors(stand_in):
    x = torch.ones(2, 2, device=stand_in.device, requires_grad=True)
    y, threads = x.exp(), []
    y.register_hook(lambda grad: threads.append(threading.get_ident()))
    y.sum().backward()
    assert len(threads) == 1 and threads != [threading.get_ident()] and stand_in.reads == 0
    assert (x.sum().item(), x[0].tolist(), stand_in.reads) == (4, [1, 1], 2)
    for operation in (torch.add, torch.mm, torch.dist):
        with pytest.raises(RuntimeError, match="same device"):
            operation(x, torch.ones(2, 2))


@pytest.mark.parametrize("kind", [Mlp, Descent])
def test_a_device_gives_the_cpu_s_gradient_and_keeps_as_much(stand_in, solver, kind):
    field, z0 = kind(), torch.randn(4, 3)
    # The threads number their nodes apart, and this one has usually made far more.
    for _ in range(2000):
        field.net[0].bias.neg()
    (stats, results), (expected_stats, expected) = (
        solved(field, z0, solver, device) for device in (stand_in.device, "cpu")
    )
    assert_same(results, expected)
    assert (stats.nfe_forward, stats.nfe_backward) == (
        expected_stats.nfe_forward,
        expected_stats.nfe_backward,
    )
    assert stats.saved_bytes == pytest.approx(expected_stats.saved_bytes, rel=0.1)


def test_a_float32_solve_needs_no_float64_on_the_device(stand_in, solver):
    stand_in.has_float64 = False
    norm = nn.LayerNorm(8) if solver.per_sample else nn.BatchNorm1d(8)
    field, z0 = Mlp(3, 8, norm).float(), torch.randn(4, 3).float()
    assert_same(solved(field, z0, solver, stand_in.device)[1], solved(field, z0, solver, "cpu")[1], 1e-4)


def test_the_host_waits_at_most_once_for_each_attempted_step(stand_in, solver, monkeypatch):
    measured, measure = [], AutogradTangent.measure
    monkeypatch.setattr(AutogradTangent, "measure", lambda *args: measured.append(1) or measure(*args))
    field, z0 = Mlp().to(stand_in.device), torch.randn(4, 3, device=stand_in.device)
    solver = replace(solver, first_step=4.0) if solver.adaptive else solver
    solution = solve(field, z0, [0, 0.3, 1, 4], solver)
    stats, forward_reads = solution.stats, stand_in.reads
    assert stats.accepted > 3 and stats.rejected >= solver.adaptive
    checks = solver.per_sample + len(measured)  # of the rows' independence, and of the gradient's error
    assert forward_reads <= checks + (stats.accepted + stats.rejected if solver.adaptive else 1)

    solution.z.sum().backward()
    allowed = {
        "aca": 1,  # whether the replay matched
        "adjoint": stats.nfe_backward / 3 + 2,  # its own attempts, of three evaluations each, and two checks
        "naive": 4 * (stats.accepted + stats.rejected),  # the gradients of each size and three stage times
    }
    assert stand_in.reads - forward_reads <= allowed[solver.gradient]


class SometimesTf32(Mlp):
    """As when cuDNN picks one kernel for the solve, and another for its replay."""

    rounds = False

    def forward(self, t, z):
        slope = super().forward(t, z)
        return slope + self.rounds * (slope.half().float() - slope).detach()  # TF32 has float16's digits


@pytest.mark.parametrize("mode", [{"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
def test_a_replay_may_differ_by_tf32_s_rounding_where_that_is_on_but_not_by_more(mode, request):
    field, z0 = SometimesTf32().float(), torch.zeros(4, 3, dtype=torch.float32, requires_grad=True)

    def gradient(rounds, shift=0.0):
        field.rounds = False
        z = solve(field, z0, [0, 1], Solver("rk4", step_size=0.5, **mode)).z
        field.rounds = rounds
        field.net[-1].bias.data += shift
        return gradients(z, z0)

    exact = gradient(rounds=False)
    with pytest.raises(GradientError, match="changed between"):
        gradient(rounds=True)
    torch.backends.mkldnn.conv.fp32_precision = "tf32"
    request.addfinalizer(lambda: setattr(torch.backends.mkldnn.conv, "fp32_precision", "none"))
    assert_same(gradient(rounds=True), exact, 1e-3)
    with pytest.raises(GradientError, match="changed between"):
        gradient(rounds=True, shift=0.1)


def test_cuda_s_float32_counts_as_tf32_until_that_is_switched_off(monkeypatch):
    assert resolution(torch.float32, "cuda") == torch.finfo(torch.float16).eps
    assert resolution(torch.float64, "cuda") == torch.finfo(torch.float64).eps
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    assert resolution(torch.float32, "cuda") == torch.finfo(torch.float32).eps
