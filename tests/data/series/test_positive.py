import numpy as np
import pytest
import torch

from nodeflow.data import SeriesTable
from tests.series_fixtures import growth_table, saved

TABLE = growth_table().assign(count=lambda frame: frame.time % 3, change=lambda frame: frame.weight - 500)


def predicted(path, state=None, **settings):
    """The table for a model whose estimates run from far below zero to far above."""
    data = SeriesTable(path, batch_size=100, **settings)
    data.load_state_dict(state) if state else data.setup("fit")
    ((numbers, _),) = data.predict_dataloader()
    estimates = torch.linspace(-1, 1, len(TABLE)).mul(8).sinh()[:, None, None] + torch.tensor(
        [[0], [-1], [1]]
    )
    return data, data.prediction_table(numbers, estimates.expand(-1, -1, 4), keep_observed=False)


@pytest.fixture
def path(tmp_path):
    return saved(TABLE, tmp_path / "table.csv")


def test_columns_without_a_negative_value_stay_so_with_their_band(path):
    (_, table), (_, free) = predicted(path), predicted(path, positive_columns=[])
    assert table.weight_lower.min() > 0 and table.height_lower.min() > 0 > free.weight_upper.min()
    assert table.count_lower.min() == 0 > table.change_upper.min()
    assert ((table.weight_lower <= table.weight) & (table.weight <= table.weight_upper)).all()
    usual = free.weight > TABLE.weight.min()
    np.testing.assert_array_equal(table.weight[usual], free.weight[usual])


def test_the_user_names_the_positive_columns(path):
    _, table = predicted(path, positive_columns=["change"])
    assert table.change_lower.min() == 0 > table.weight.min()


def test_a_negative_value_in_a_later_table_ends_the_rule(path, tmp_path):
    trained, _ = predicted(path)
    winter = saved(TABLE.assign(weight=TABLE.change), tmp_path / "winter.csv")
    _, table = predicted(winter, trained.state_dict())
    assert table.weight.min() < 0 < table.height_lower.min()


def test_values_below_all_that_training_saw_are_not_bent(path, tmp_path):
    trained, _ = predicted(path)
    data, _ = predicted(
        saved(TABLE.assign(weight=TABLE.weight / 100), tmp_path / "low.csv"), trained.state_dict()
    )
    lowest = np.array([TABLE.weight.min() / 100, 1, 1, 1])
    np.testing.assert_allclose(
        data.restore(torch.tensor((lowest - data.scaling.mean) / data.scaling.std)), lowest
    )
