import numpy as np
import torch
from torch.testing import assert_close

from nodeflow.networks.series.smoother import smooth
from nodeflow.networks.series.stationary_process import StationaryProcess
from tests.series_fixtures import ragged


def perturbed(periods=(0.3, 0.11)):
    process = StationaryProcess(2, periods).double()
    process.parts.data.normal_(0, 0.2)
    return process


def test_the_smoother_gives_what_the_whole_covariance_matrix_gives():
    times, values, observed = ragged(rows=150)
    times = 5 * times + 1000 * (torch.arange(150) > 100)
    observed[0, 20:90], observed[1, :, 1], times[2, 140:] = False, False, times[2, 139]
    with torch.no_grad():
        kernel, noise = perturbed().kernel(times), torch.tensor([0.01, 0.2]).double()
        mean, variance, innovation = smooth(kernel, noise, times, values[None], observed)
    frequencies = np.pad(kernel.frequencies, (6, 0))
    for series, feature in np.ndindex(3, 2):
        seen, sizes, rates = (
            x.numpy() for x in (observed[series, :, feature], *(k[feature] for k in kernel[:2]))
        )
        distance = (times[series, :, None] - times[series]).abs().numpy()[..., None]
        prior = (sizes * np.exp(-rates * distance) * np.cos(frequencies * distance)).sum(-1)
        among, known = (
            prior[seen][:, seen] + float(noise[feature]) * np.eye(seen.sum()),
            values[series, seen, feature],
        )
        gain = np.linalg.solve(among, prior[seen]).T
        np.testing.assert_allclose(mean[0, series, :, feature], gain @ known.numpy(), atol=1e-8)
        np.testing.assert_allclose(
            variance[series, :, feature], np.diag(prior - gain @ prior[seen]), atol=1e-8
        )
        whitened = np.linalg.solve(np.linalg.cholesky(among), known.numpy())
        np.testing.assert_allclose(innovation[0, series, seen, feature], whitened, atol=1e-7)


def test_the_gradient_matches_finite_differences():
    (times, values, observed), process = ragged(series=1, rows=70), perturbed([0.3])

    def means(parts, curves):
        return torch.func.functional_call(process, {"parts": parts}, (times, values, observed, curves))[0]

    inputs = process.parts.detach().requires_grad_(), torch.randn(1, 1, 70, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(means, inputs, fast_mode=True)


@torch.no_grad()
def test_the_spread_follows_the_local_volatility():
    times = torch.arange(2000.0).double()[None] / 64
    values = torch.randn(1, 2000, 2).double() * torch.tensor([0.02, 0.2]).repeat_interleave(1000)[:, None]
    _, variance = perturbed(())(times, values, values.isfinite(), torch.zeros_like(values)[None])
    assert (variance[0, 1500] > 2 * variance[0, 500]).all()


@torch.no_grad()
def test_rows_without_an_observation_change_nothing_at_the_others():
    (times, values, observed), process = ragged(rows=200), perturbed()
    observed[:, 1::2], curves = False, torch.zeros_like(values)[None]
    mean, variance = process(times, values, observed, curves)
    fewer = process(times[:, ::2], values[:, ::2], observed[:, ::2], curves[:, :, ::2])
    assert_close(fewer, (mean[:, :, ::2], variance[:, ::2]))
