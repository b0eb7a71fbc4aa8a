import pytest
import torch
from torch.testing import assert_close

from nodeflow.networks import GRUD, ODERNN, GapRNN
from nodeflow.networks.series.recurrent import FlowingGRU
from tests.series_fixtures import ragged

every_baseline = pytest.mark.parametrize("baseline", [GapRNN, GRUD, ODERNN])


@every_baseline
def test_a_baseline_predicts_each_row_from_earlier_observations_alone(baseline):
    network, (times, values, observed) = baseline(2, 8).double(), ragged()
    observed[:, 3] = True
    changed = values.where(observed, torch.nan)
    changed[:, 3:] += 1
    before, after = (network(times, shown, observed).curves[0] for shown in (values, changed))
    assert_close(after[:, :4], before[:, :4], atol=0, rtol=0)
    assert (after[:, 4] != before[:, 4]).all()


@every_baseline
def test_a_baseline_knows_how_long_ago_it_observed(baseline):
    network, (times, values, observed) = baseline(2, 8).double(), ragged(rows=2)
    observed[:] = True
    soon, late = (network(stretch * times, values, observed).curves[0, :, 1] for stretch in (1, 3))
    assert (soon != late).all()


@pytest.mark.parametrize("baseline", [GapRNN, GRUD])
def test_a_row_without_observations_leaves_the_others_as_they_are(baseline):
    network, batch = baseline(2, 8).double(), ragged()
    batch[2][:, 2] = False
    others = [0, 1, 3, 4, 5, 6]
    assert_close(network(*batch).curves[:, :, others], network(*(part[:, others] for part in batch)).curves)


def test_the_ode_rnn_flows_for_each_series_own_gap():
    gru = FlowingGRU(1, 2, width=1, layers=1, step_size=1e-3)
    gru.field = torch.nn.Identity()
    gaps = torch.tensor([[0.0], [0.1], [-0.3]])
    assert_close(gru.drift(torch.ones(3, 2), gaps), gaps.exp().expand(3, 2), rtol=1e-3, atol=0)
