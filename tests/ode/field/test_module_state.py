import copy
import math

import pytest
import torch
from torch import nn

from nodeflow import Solver, solve
from tests.ode.reference import (
    Mlp,
    aca_modes,
    all_modes,
    assert_gradients_are_plain_autograds,
    assert_same,
    gradients,
    plain_solve,
    tight,
    tolerance_of,
)


@all_modes
@pytest.mark.parametrize("first_step", [None, 3.0], ids=["with a probe", "with rejections"])
@pytest.mark.parametrize("hidden", [False, True], ids=["module", "in a closure"])
def test_only_accepted_steps_update_batch_norm(mode, first_step, hidden):
    field, z0 = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(16, 3)
    twin, layers = copy.deepcopy(field), {"fields": [field]}
    f = (lambda t, z: layers["fields"][0](t, z)) if hidden else field
    solution = solve(f, z0, [0, 3], Solver("heun_euler", 1e-2, 1e-2, first_step=first_step, **mode))
    solution.z.sum().backward()
    assert first_step is None or solution.stats.rejected > 0
    plain_solve(twin, z0, solution.step_times, "heun_euler")
    assert_same(field.state_dict(), twin.state_dict())


@aca_modes
def test_batch_norm_has_plain_autograds_gradient(mode):
    field, z0 = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(16, 3, requires_grad=True)
    assert_gradients_are_plain_autograds(field, z0, [z0, *field.parameters()], mode)


@aca_modes
def test_switching_to_eval_before_backward_changes_nothing(mode):
    field, z0, results = Mlp(3, 8, nn.BatchNorm1d(8)), torch.randn(16, 3), []
    for training in (True, False):
        z = solve(field.train(), z0, [0, 1], Solver(**mode)).z
        results.append(gradients(z, list(field.train(training).parameters())))
        assert field.net[1].training == training
    assert_same(*results)


@aca_modes
def test_a_buffer_that_is_reassigned_counts_accepted_stages_only(mode):
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, t, z):
            self.calls = self.calls + 1
            return -5 * z

    field = Counting()
    solution = solve(field, torch.ones(1, requires_grad=True), [0, 1], Solver(first_step=1, **mode))
    solution.z.sum().backward()
    assert solution.stats.rejected > 0
    assert field.calls == 1 + 6 * solution.stats.accepted


@all_modes
@pytest.mark.usefixtures("lone_thread")
def test_dropout_draws_once_per_solve(mode):
    field, z0 = Mlp(3, 8, nn.Dropout(0.5)), torch.randn(4, 3, requires_grad=True)
    inputs, before = [z0, *field.parameters()], torch.get_rng_state()

    def with_the_same_draw(t, z):
        torch.set_rng_state(before)
        return field(t, z)

    solution = solve(field, z0, [0, 1], tight(mode, first_step=1))
    after = torch.get_rng_state()
    actual = gradients(solution.z[-1], inputs)
    assert torch.equal(torch.get_rng_state(), after)
    assert not torch.equal(solve(field, z0, [0, 1], tight(mode)).z, solution.z)

    expected = gradients(plain_solve(with_the_same_draw, z0, solution.step_times), inputs)
    assert torch.equal(torch.get_rng_state(), after)
    assert_same(actual, expected, tolerance_of(mode))


@all_modes
@pytest.mark.parametrize("noisy_after", [True, False], ids=["late noise", "early noise"])
@pytest.mark.parametrize("generator", [None, torch.Generator()], ids=["default", "own generator"])
@pytest.mark.usefixtures("lone_thread")
def test_noise_in_part_of_the_interval_is_one_draw_too(mode, noisy_after, generator):
    scale, draws = torch.ones((), requires_grad=True), []

    def field(t, z):
        if (t > 0.5) != noisy_after:
            return 0 * z
        draws.append(torch.randn((), generator=generator))
        return scale * draws[-1]

    ends = []
    for _ in range(2):
        ends.append(solve(field, torch.zeros(()), [0, 1], Solver(jump_times=[0.5], **mode)).z[-1])
        assert_same(ends[-1], draws[-1] / 2)
        assert_same(torch.autograd.grad(ends[-1], scale)[0], ends[-1].detach())
    assert ends[0] != ends[1]


@aca_modes
@pytest.mark.parametrize("normalise", [nn.utils.spectral_norm, nn.utils.parametrizations.spectral_norm])
def test_spectral_normalisation_iterates_once_per_solve(mode, normalise):
    layer, z0 = normalise(nn.Linear(3, 3)), torch.randn(4, 3)
    twin = normalise(nn.Linear(3, 3))
    twin.load_state_dict(layer.state_dict())
    solution = solve(lambda t, z: layer(z), z0, [0, 1], Solver(**mode))
    twin(z0)
    twin.eval()
    expected = plain_solve(lambda t, z: twin(z), z0, solution.step_times)
    assert_same(
        gradients(solution.z[-1], list(layer.parameters())), gradients(expected, list(twin.parameters()))
    )
    assert_same(layer.state_dict(), twin.state_dict())


@all_modes
@pytest.mark.parametrize("f", [lambda t, z: z.relu_(), lambda t, z: z], ids=["in place", "its input"])
@pytest.mark.parametrize("method", ["dopri5", "rk38"])
def test_a_field_cannot_corrupt_the_state(mode, f, method):
    z0 = torch.tensor([-1.0, 2.0], requires_grad=True)
    z = solve(f, z0, [0, 0.52, 1], Solver(method, step_size=0.05, **mode)).z
    growth = torch.where(f(0, z0.detach().clone()) != 0, math.e, 1.0)
    assert z0.tolist() == [-1, 2]
    assert_same(z[-1], z0 * growth, 1e-6)
    assert_same(torch.autograd.grad(z[-1].sum(), z0)[0], growth, 1e-6)


@aca_modes
def test_members_of_a_tuple_can_be_changed_in_place_one_by_one(mode):
    x, y = torch.ones(2, requires_grad=True), -torch.ones(1)
    z = solve(lambda t, z: (-z[0] * z[0], z[1].relu_()), (x, y), [0, 1], tight(mode)).z
    assert z[1][-1] == -1
    assert_same(torch.autograd.grad(z[0][-1].sum(), x)[0], torch.full((2,), 0.25), 1e-6)


def test_a_field_may_write_every_result_to_one_buffer():
    out = torch.empty(1)
    assert_same(
        solve(lambda t, z: torch.neg(z, out=out), torch.ones(1), [0, 1]).z[-1].item(), math.exp(-1), 1e-5
    )


GLOBAL_NORM = nn.BatchNorm1d(3)


def test_a_global_layer_is_found_through_methods_and_comprehensions():
    class Indirect:
        def __call__(self, t, z):
            return self.helper(z)

        def helper(self, z):
            return sum(GLOBAL_NORM.double()(part) for part in [z])

    z0 = torch.randn(4, 3, requires_grad=True)
    solve(Indirect(), z0, [0, 1], Solver("rk4", step_size=0.5, graph_budget_mb=0)).z.sum().backward()
    assert GLOBAL_NORM.num_batches_tracked == 8
