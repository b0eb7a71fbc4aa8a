from dataclasses import replace

import pytest
import torch
from scipy.integrate import solve_ivp
from torch.distributions import Normal, kl_divergence
from torch.testing import assert_close

from nodeflow import Solver
from nodeflow.networks import LatentODE
from tests.series_fixtures import ragged

both_encoders = pytest.mark.parametrize("encoder", ["ode_rnn", "gru"])


def small(encoder="gru"):
    network = LatentODE(2, latent_size=3, encoder=encoder, encoder_size=4, width=5, layers=1, gain=2.0)
    network.ode.solver = Solver("dopri5", rtol=1e-9, atol=1e-9)
    return network.double().eval()


@pytest.mark.parametrize(
    ("rows", "gradient", "tolerance"),
    [(5, "aca", 1e-7), (200, "aca", 1e-8), (5, "adjoint", 1e-7), (200, "adjoint", 1e-5)],
)
@torch.no_grad()
def test_each_series_follows_the_ode_at_its_own_times(rows, gradient, tolerance):
    network, (times, values, observed) = small(), ragged(rows=rows)
    network.ode.solver = replace(network.ode.solver, gradient=gradient)
    curves = network(times, values, observed).curves[0]
    starts, _ = network.posterior(times, values, observed)

    def field(t, z):
        return 2 * network.ode.net(torch.tensor(z))

    for own, start, curve in zip(times.numpy(), starts.numpy(), curves, strict=True):
        states = solve_ivp(field, (0, 1), start, t_eval=own, rtol=1e-10, atol=1e-10).y.T
        assert_close(curve, network.readout(torch.tensor(states)), atol=tolerance, rtol=0)


@torch.no_grad()
def test_an_adaptive_solver_gives_a_series_the_curve_that_it_has_alone():
    network, (times, values, observed) = small(), ragged(series=4, rows=9)
    network.ode.solver = Solver("rk23", rtol=1e-2, atol=1e-2)
    times = times * torch.tensor([[1], [5], [0], [9]]) + torch.tensor([[0], [0.3], [0], [0]])
    times[0, 3], times[1, 6:] = times[0, 2], times[1, 5]
    together = network(times, values, observed).curves
    assert len(network.ode.stats.accepted_per_sample) == 4
    for own in (slice(i, i + 1) for i in range(4)):
        assert_close(together[:, own], network(times[own], values[own], observed[own]).curves)


def test_weights_of_the_first_release_keep_the_steps_that_the_batch_shares():
    network, batch = small(), ragged()
    state = network.state_dict()
    state._metadata[""]["version"] = 1
    network.load_state_dict(state)
    network(*batch)
    assert network.ode.stats.accepted and not network.ode.stats.accepted_per_sample


def test_fixed_steps_do_not_grow_with_the_number_of_distinct_times():
    network, solved = small(), []
    network.ode.solver = Solver("midpoint", step_size=0.125)
    network.readout.register_forward_hook(lambda module, states, output: solved.append(len(output)))
    network(*ragged(series=40, rows=50))
    assert solved == [257]


@both_encoders
def test_hidden_values_do_not_reach_the_result(encoder):
    network, (times, values, observed) = small(encoder), ragged()
    blanked = values.where(observed, torch.nan)
    assert_close(network(times, blanked, observed), network(times, values, observed), atol=0, rtol=0)


@both_encoders
def test_empty_rows_after_the_end_do_not_change_the_posterior(encoder):
    network, (times, values, observed) = small(encoder), ragged()
    observed[:, 4:] = False
    short = network.posterior(times[:, :4], values[:, :4], observed[:, :4])
    assert_close(network.posterior(times, values, observed), short)


def test_the_gru_encoder_gives_a_series_the_same_posterior_in_any_batch():
    network, batch = small(), ragged(series=5)
    batch[2][0, 2:] = False
    alone, _ = network.posterior(*(part[:1] for part in batch))
    assert_close(network.posterior(*batch)[0][:1], alone)


def test_training_samples_the_posterior_and_reports_its_divergence_from_the_prior():
    network, (times, values, observed) = small().train(), ragged()
    network.samples = 4000
    curves, kl = network(times[:, :1].expand(-1, 7), values, observed)
    mean, std = network.posterior(times[:, :1].expand(-1, 7), values, observed)
    assert_close(kl, kl_divergence(Normal(mean, std), Normal(0, 1)).sum(-1))
    spread = (std.square() @ network.readout.weight.square().T).sqrt()
    assert_close(curves[:, :, 0].std(0), spread, rtol=0.06, atol=0)


@pytest.mark.parametrize("gradient", ["aca", "adjoint", "naive"])
def test_the_gradient_matches_a_finite_difference(gradient):
    network, batch = small("ode_rnn"), ragged(series=2, rows=4)
    network.ode.solver = replace(network.ode.solver, gradient=gradient)
    weights = list(network.parameters())
    direction = [torch.randn_like(weight) for weight in weights]

    def loss_after(step):
        for weight, change in zip(weights, direction, strict=True):
            weight.data += step * change
        return network(*batch).curves.square().sum()

    gradients = torch.autograd.grad(loss_after(0), weights)
    slope = sum((part * change).sum() for part, change in zip(gradients, direction, strict=True))
    assert_close(slope, (loss_after(1e-4) - loss_after(-2e-4)) / 2e-4, rtol=1e-4, atol=0)


@pytest.mark.parametrize("setting", [{"samples": 0}, {"layers": 0}, {"encoder": "lstm"}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        LatentODE(**setting)
