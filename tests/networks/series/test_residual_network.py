import torch
from torch.testing import assert_close

from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.networks.series.residual_network import ResidualNetwork
from tests.series_fixtures import ragged


def test_the_curve_passes_through_the_observations_and_never_sees_the_others():
    network, (times, values, observed) = ResidualNetwork(2, 8).double(), ragged()
    torch.nn.init.normal_(network.correction.weight)
    observed[0, :, 1], times[1, 5:], curves = False, times[1, 4], torch.randn_like(values)[None]
    observed[1, 5:] = False
    mean, variance = network(times, values.where(observed, 0), observed, curves)
    assert_close(mean[0][observed], values[observed])
    assert_close(mean[0, 0, :, 1], curves[0, 0, :, 1])
    assert not variance[observed].any() and variance[0][~observed[0]].all() and mean.isfinite().all()
    assert_close(network(times, values, observed, curves), (mean, variance))


def test_it_learns_a_position_from_its_velocity():
    network, times = ResidualNetwork(2, 32), torch.linspace(0, 1, 21).expand(64, -1)
    optimizer, observed = torch.optim.Adam(network.parameters(), 0.01), (torch.arange(21) % 5 == 0)[:, None]
    observed = observed.expand(64, -1, 2)
    for _ in range(150):
        angles = 8 * times + 7 * torch.rand(64, 1)
        values = torch.stack([angles.sin(), angles.cos()], -1)
        mean, _ = network(times, values.where(observed, 0), observed, torch.zeros_like(values)[None])
        loss = (mean - values).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert loss < 0.05 * (interpolate_linearly(times, values, observed) - values).square().mean()
