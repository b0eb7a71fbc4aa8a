import gc
import types
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from nodeflow import GradientError, Solver, solve
from tests.ode.reference import (
    Mlp,
    all_modes,
    assert_gradients_are_plain_autograds,
    assert_same,
    gradients,
    plain_solve,
    tight,
    tolerance_of,
)

pytestmark = pytest.mark.filterwarnings("error:Deallocating Tensor")


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, grad):
        return 2 * grad


@all_modes
@pytest.mark.parametrize("where", ["closure", "attribute", "custom function", "far away"])
def test_a_tensor_that_the_field_does_not_own_gets_its_gradient(mode, where):
    field, encoder, x = Mlp(), nn.Linear(2, 3), torch.randn(4, 2, requires_grad=True)
    field.context = context = encoder(x)
    library = types.ModuleType("library")
    library.context = context * 1
    f = {
        "closure": lambda t, z: field(t, z + context),
        "attribute": lambda t, z: field(t, z + field.context),
        "custom function": lambda t, z: field(t, z + Doubled.apply(context)),
        "far away": lambda t, z: field(t, z + library.context),
    }[where]
    inputs = [x, context, *encoder.parameters(), *field.parameters()]
    assert_gradients_are_plain_autograds(f, torch.randn(4, 3), inputs, mode)


@all_modes
def test_tensors_that_depend_on_each_other_are_counted_once(mode):
    field, x = Mlp(), torch.randn(4, 3, requires_grad=True)
    z0 = field.net(x)
    context = solve(field, z0, [0, 1], tight(mode)).z[-1]
    inputs = [x, z0, context, *field.parameters()]
    assert_gradients_are_plain_autograds(lambda t, z: field(t, z * z0 + context), z0, inputs, mode)


@all_modes
def test_hooks_and_retained_gradients_see_the_total_once(mode):
    def run(solved):
        weight = torch.tensor(0.5, requires_grad=True)
        context = 2 * weight
        context.retain_grad()
        weight.register_hook(lambda grad: 3 * grad)
        solved(lambda t, z: -context * z + weight).sum().backward()
        return weight.grad, context.grad

    expected = run(lambda f: plain_solve(f, torch.ones(1), torch.linspace(0, 1, 11)))
    actual = run(lambda f: solve(f, torch.ones(1), [0, 1], Solver(step_size=0.1, **mode)).z[-1])
    assert_same(actual, expected, tolerance_of(mode))


@all_modes
def test_networks_that_are_used_at_different_times_all_get_their_gradient(mode):
    early, late = Mlp(), Mlp()

    def f(t, z):
        return (0.5 - t) ** 6 * (early if t < 0.5 else late)(t, z)

    assert_gradients_are_plain_autograds(
        f, torch.randn(4, 3), [*early.parameters(), *late.parameters()], mode, max_step=0.1
    )


@all_modes
def test_frozen_and_unused_layers_get_none_and_change_nothing(mode):
    field, z0 = Mlp(), torch.randn(4, 3)
    field.unused = nn.Linear(1, 1)
    field.net[0].requires_grad_(False)
    assert_gradients_are_plain_autograds(field, z0, [p for p in field.parameters() if p.requires_grad], mode)


@all_modes
def test_a_field_without_parameters_passes_the_gradient_on(mode):
    z0 = torch.randn(3, requires_grad=True)
    assert_gradients_are_plain_autograds(lambda t, z: z.sin(), z0, [z0], mode)


@all_modes
def test_a_field_that_returns_a_parameter_itself(mode):
    drift = torch.randn(3, requires_grad=True)
    assert_gradients_are_plain_autograds(lambda t, z: drift, torch.ones(3), [drift], mode)


@all_modes
def test_a_field_may_checkpoint_its_own_layers(mode):
    field = Mlp()
    assert_gradients_are_plain_autograds(
        partial(checkpoint, field, use_reentrant=False), torch.randn(4, 3), list(field.parameters()), mode
    )


class Hamiltonian(nn.Module):
    def __init__(self):
        super().__init__()
        self.energy = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1, bias=False))

    def forward(self, t, z, weights=1.0):
        with torch.enable_grad():
            z = z.requires_grad_()
            (slope,) = torch.autograd.grad((self.energy(z) * weights).sum(), z, create_graph=True)
        return torch.stack([slope[:, 1], -slope[:, 0]], dim=1)


@all_modes
def test_a_field_that_calls_autograd_trains(mode):
    field = Hamiltonian()
    assert_gradients_are_plain_autograds(field, torch.randn(4, 2), list(field.parameters()), mode)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("enables_grad", [True, False])
def test_a_field_that_calls_autograd_works_where_autograd_is_off(context, enables_grad):
    field, z0 = Hamiltonian(), torch.randn(4, 2)

    def careless(t, z, weights):
        return torch.autograd.grad((field.energy(z.requires_grad_()) * weights).sum(), z, create_graph=True)[
            0
        ]

    f = field if enables_grad else careless
    expected = solve(f, z0, [0, 0.5, 1], args=(torch.ones(4, 1),)).z
    with context():
        z = solve(f, z0.clone(), torch.tensor([0, 0.5, 1]), args=(torch.ones(4, 1),)).z
    assert not z.requires_grad
    assert_same(z, expected)


def _step_weights(field):
    with torch.no_grad():
        field.net[0].weight += 0.1


CHANGES = {
    "optimiser step": _step_weights,
    "through .data": lambda field: field.net[2].bias.data.add_(0.1),
    "constant in place": lambda field: field.constant.mul_(2),
    "constant replaced": lambda field: setattr(field, "constant", 2 * field.constant),
    "number": lambda field: setattr(field, "number", 2.0),
    "equal tensor": lambda field: setattr(field, "context", field.context.detach().clone().requires_grad_()),
}


@all_modes
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_before_backward_gives_the_old_gradient_or_an_error(mode, change):
    field, z0 = Mlp(), torch.randn(4, 3)
    field.constant, field.number, field.context = torch.ones(3), 1.0, torch.ones(3, requires_grad=True)
    inputs = [field.context, *field.parameters()]

    def solved():
        return solve(
            lambda t, z: field(t, z * field.constant + field.context) * field.number,
            z0,
            [0, 1],
            Solver(**mode),
        ).z

    expected, z = gradients(solved(), inputs), solved()
    CHANGES[change](field)
    try:
        actual = gradients(z, inputs)
    except RuntimeError as error:
        assert "changed between" in str(error) or "inplace operation" in str(error)
    else:
        assert_same(actual, expected)


@all_modes
@pytest.mark.parametrize("how", ["attribute", "closure", "functional_call"])
def test_each_solve_is_replayed_with_the_tensors_that_it_had(mode, how):
    field, weight = Mlp(), torch.tensor(0.5, requires_grad=True)

    def chained(solved):
        z = torch.ones(3)
        for context in (2 * weight, (2 * weight).detach(), 3 * weight, torch.tensor(4.0)):
            if how == "functional_call":
                bias = {"f.net.0.bias": context * torch.ones(8)}
                z = torch.func.functional_call(Solving(field, solved), bias, z)
            else:
                field.context = context
                by_closure = how == "closure"
                z = solved(lambda t, z: field(t, z + t * (context if by_closure else field.context)), z)  # noqa: B023
        return gradients(z, [weight, field.net[0].weight])

    actual = chained(lambda f, z: solve(f, z, [0, 1], Solver("rk4", step_size=0.1, **mode)).z[-1])
    assert_same(
        actual, chained(lambda f, z: plain_solve(f, z, torch.linspace(0, 1, 11), "rk4")), tolerance_of(mode)
    )


class Solving(nn.Module):
    def __init__(self, f, solved):
        super().__init__()
        self.f, self.solved = f, solved

    def forward(self, z):
        return self.solved(self.f, z)


@pytest.mark.parametrize("mode", [{"graph_budget_mb": 0}, {"gradient": "adjoint"}], ids=str)
class TestWithoutGraphs:
    def test_a_tensor_that_has_gone_is_an_error(self, mode):
        context = {"c": torch.ones(3, requires_grad=True) * 2}
        z = solve(lambda t, z: context["c"] * z, torch.ones(3), [0, 1], Solver(**mode)).z
        context["c"] = context["c"].detach()
        with pytest.raises(GradientError, match="no longer uses"):
            z.sum().backward()

    def test_a_change_that_shows_only_later_in_time_is_an_error(self, mode):
        rate, settings = torch.ones(1, requires_grad=True), {"frequency": 1.0}
        z = solve(
            lambda t, z: rate * torch.sin(settings["frequency"] * t), torch.ones(1), [0, 1], Solver(**mode)
        ).z
        settings["frequency"] = 2.0
        with pytest.raises(GradientError, match="changed between"):
            z.sum().backward()

    def test_an_argument_that_is_modified_in_place_is_an_error(self, mode):
        weight, force = torch.zeros(1, requires_grad=True), torch.ones(1)
        z = solve(lambda t, z, u: weight * u, torch.ones(1), [0, 1], Solver(**mode), args=(force,)).z
        force.fill_(3)
        with pytest.raises(GradientError, match="modified in place"):
            z.sum().backward()

    def test_a_loss_on_something_that_the_field_stored_is_an_error(self, mode):
        field, stored = Mlp(), []
        solve(lambda t, z: stored.append(field(t, z)) or stored[-1], torch.ones(3), [0, 9], Solver(**mode))
        with pytest.raises(GradientError, match="member of a tuple state"):
            torch.autograd.grad(sum(stored).sum(), list(field.parameters()))

    def test_earlier_solves_behind_an_argument_are_not_visited_again(self, mode):
        field, h, stats, hook_calls = Mlp(), torch.ones(3), [], []
        for _ in range(4):
            solution = solve(lambda t, z, c: field(t, z + c), h, [0, 1], Solver(step_size=0.5, **mode), (h,))
            solution.z.register_hook(hook_calls.append)
            h = solution.z[-1]
            stats.append(solution.stats)
        h.sum().backward()
        assert len(hook_calls) == 4
        assert len({each.nfe_backward for each in stats}) == 1

    def test_freezing_and_unfreezing_before_backward_acts_as_with_a_graph(self, mode):
        field = Mlp()
        field.net[0].requires_grad_(False)
        z0 = torch.ones(3, requires_grad=True)
        z = solve(field, z0, [0, 1], Solver(**mode)).z
        field.net[0].requires_grad_(True)
        field.net[2].requires_grad_(False)
        z.sum().backward()
        assert z0.grad is not None
        assert [(p.grad, p.requires_grad) for p in field.parameters()] == [(None, True)] * 2 + [
            (None, False)
        ] * 2

    def test_an_argument_from_another_thread_gets_its_gradient(self, mode):
        x = torch.ones(3, requires_grad=True)
        context = x.exp()
        with ThreadPoolExecutor() as pool:
            solution = pool.submit(
                solve, lambda t, z, c: c, torch.ones(3), [0, 1], Solver(**mode), (context,)
            )
        assert_same(torch.autograd.grad(solution.result().z[-1].sum() + context.sum(), x)[0], 2 * context)

    def test_a_field_that_stores_the_result_is_freed_after_backward(self, mode):
        field = Mlp()
        field.loss = solve(field, torch.ones(3), [0, 1], Solver(**mode)).z.sum()
        field.loss.backward()
        alive = weakref.ref(field)
        del field
        gc.collect()
        assert alive() is None
