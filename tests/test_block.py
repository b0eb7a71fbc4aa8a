import copy
import math
import pickle

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from nodeflow import GradientError, NonFiniteError, ODEBlock, Solver, solve
from nodeflow.block import named_blocks
from tests.ode.reference import Mlp, all_modes, assert_same, gradients, plain_solve


class Spring(ODEBlock):
    def __init__(self, **settings):
        super().__init__(solver=Solver(**settings), t_span=(0.0, 2.0))
        self.net = nn.Linear(2, 2)

    def dynamics(self, t, z, force=0.0):
        return self.net(z) + force


def test_a_subclass_a_wrapped_module_and_solve_agree():
    block, z0, force = Spring(), torch.randn(4, 2), torch.randn(2)
    expected = solve(block.dynamics, z0, [0, 1, 2], args=(force,)).z
    assert torch.equal(block.trajectory(z0, [0, 1, 2], force), expected)
    assert torch.equal(block(z0, force), expected[-1])
    assert torch.equal(ODEBlock(block.dynamics, t_span=(0, 2))(z0, force), expected[-1])


def test_the_state_dict_holds_the_weights_alone():
    block = ODEBlock(Mlp(), Solver(warm_start=True))
    block(torch.ones(3))
    assert list(block.state_dict()) == [f"func.net.{i}.{name}" for i in (0, 2) for name in ("weight", "bias")]


def test_another_solver_uses_the_same_weights():
    block, z0 = Spring(), torch.randn(4, 2)
    adaptive = block(z0)
    block.solver = Solver("rk4", step_size=0.5)
    assert_same(block(z0), adaptive, 1e-2)
    assert (block.stats.nfe_forward, block.stats.accepted) == (16, 4)


def test_misuse_is_named():
    with pytest.raises(NotImplementedError, match="dynamics"):
        ODEBlock()(torch.ones(1))
    with pytest.raises(TypeError, match="solver="):
        ODEBlock(Solver())
    with pytest.raises(TypeError, match="must be a Solver"):
        Spring().solver = "rk4"
    with pytest.raises(ValueError, match="trajectory"):
        ODEBlock(Mlp(), t_span=(0, 1, 2))


@all_modes
def test_a_block_that_is_used_twice_adds_gradients_and_reports_both_solves(mode):
    block, z0, solves = Spring(method="rk4", step_size=0.1, **mode), torch.randn(4, 2), []
    block.register_solve_hook(lambda block, stats, grid: solves.append((stats, grid)))
    actual = gradients(block(block(z0)), list(block.parameters()))
    (first, grid), (second, _) = solves
    expected = plain_solve(block.dynamics, plain_solve(block.dynamics, z0, grid, "rk4"), grid, "rk4")
    assert_same(actual, gradients(expected, list(block.parameters())), 1e-4)
    assert first.nfe_forward + second.nfe_forward == 160
    assert first.nfe_backward == second.nfe_backward


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda block: pickle.loads(pickle.dumps(block))])
@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("budget", [0, 256])
def test_a_copy_works_on_its_own_parameters_in_any_dtype(duplicate, trained, budget):
    block = Spring(graph_budget_mb=budget, warm_start=True)
    block.register_solve_hook(lambda *_: None)
    if trained:
        block(torch.randn(4, 2)).sum().backward()
        block.zero_grad()
    twin = duplicate(block).double()
    twin(torch.randn(4, 2, dtype=torch.float64)).sum().backward()
    assert twin.net.weight.grad.dtype == torch.float64
    assert block.net.weight.grad is None


def test_a_warm_start_saves_evaluations_in_training_only():
    block, z0 = Spring(warm_start=True), torch.randn(4, 2)
    cold = block(z0), block.stats.nfe_forward
    for _ in range(3):
        warm = block(z0), block.stats.nfe_forward
    assert warm[1] < cold[1]
    assert_same(warm[0], cold[0], 1e-3)
    found = block.warm_step
    assert torch.equal(block.eval()(z0), cold[0])
    assert block.warm_step == found


@pytest.mark.parametrize("budget", [0, 0.2, math.inf])
def test_activation_checkpointing_is_right_or_refused(budget):
    block, z0 = Spring(step_size=0.2, graph_budget_mb=budget), torch.randn(1000, 2, requires_grad=True)
    assert_same(gradients(checkpoint(block, z0, use_reentrant=False), [z0]), gradients(block(z0), [z0]), 1e-5)
    block.solver = Solver(warm_start=True)
    with pytest.raises(ValueError, match="warm_start=False"):
        checkpoint(block, z0, use_reentrant=False).sum().backward()


def test_an_end_of_the_interval_can_be_learned():
    end = nn.Parameter(torch.tensor(1.0))
    block = ODEBlock(lambda t, z: z, t_span=(0.0, end))
    block(torch.ones(())).backward()
    assert [*block.parameters()] == [end]
    assert end.grad.item() == pytest.approx(math.e, rel=1e-3)
    block.t_span = (0.0, 2.0)
    assert [*block.parameters()] == []


def test_channels_last_is_kept():
    conv = nn.Conv2d(2, 2, 3, padding=1)
    z = ODEBlock(lambda t, z: conv(z))(torch.randn(2, 2, 4, 4).to(memory_format=torch.channels_last))
    assert z.is_contiguous(memory_format=torch.channels_last)


def test_an_error_knows_its_block():
    model = nn.Sequential(Spring(), nn.Sequential(Spring()))
    model[1][0].net.bias.data.fill_(math.nan)
    with pytest.raises(NonFiniteError) as caught:
        model(torch.ones(1, 2))
    assert caught.value.block is named_blocks(model)["1.0"]


@pytest.mark.parametrize("budget", [0, 0.05])
def test_a_block_within_a_field_starts_cold_and_is_replayed(budget):
    inner, z0 = Spring(warm_start=True, rtol=1e-3), torch.randn(2, requires_grad=True)
    outer = ODEBlock(lambda t, z: inner(z), Solver("midpoint", step_size=0.5, graph_budget_mb=budget))
    expected = plain_solve(lambda t, z: inner.eval()(z), z0, [0, 0.5, 1], "midpoint")
    inner.train()
    assert_same(gradients(outer(z0), [z0, inner.net.bias]), gradients(expected, [z0, inner.net.bias]), 1e-4)


@pytest.mark.parametrize("settings", [{"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
def test_an_error_in_the_backward_pass_knows_its_block(settings):
    block = Spring(**settings)
    z = block(torch.ones(1, 2))
    block.net.bias.data.add_(1)
    with pytest.raises(GradientError) as caught:
        z.sum().backward()
    assert caught.value.block is block


@all_modes
def test_a_non_finite_gradient_is_passed_on_for_a_scaler_to_see(mode):
    block = Spring(**mode)
    (math.inf * block(torch.ones(1, 2))).sum().backward()
    assert not block.net.weight.grad.isfinite().any()
