import re

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from nodeflow.data import SeriesTable
from tests.series_fixtures import growth_table, saved


@pytest.fixture
def load(tmp_path):
    def load(frame, state=None, **settings):
        data = SeriesTable(saved(frame, tmp_path / "table.csv"), **settings)
        data.setup("test" if state else "fit")
        if state:
            data.load_state_dict(state)
        return data

    return load


def ids(split):
    return {series.id for series in split}


def test_series_are_split_whole_and_scaled_from_training_alone(load):
    frame = growth_table()
    data = load(frame, window=4)
    splits = [ids(split) for split in (data.training, data.validation, data.testing)]
    assert [len(split) for split in splits] == [8, 2, 2] and set.union(*splits) == set(frame.id)
    training = frame[frame.id.isin(splits[0])][["weight", "height"]]
    scaling = load(frame).scaling
    np.testing.assert_allclose([scaling.mean, scaling.std], [training.mean(), training.std(ddof=0)])


@pytest.mark.parametrize("window", [64, 7])
def test_the_test_hides_every_known_cell_exactly_once(load, window):
    frame = growth_table(rows=13)
    frame.loc[::3, "height"] = np.nan
    data = load(frame, window=window)
    (batch,) = data.test_dataloader()
    assert not (batch.observed & batch.target).any()
    scored = data.scaling.restore(batch.values)[batch.target.numpy()]
    known = frame[frame.id.isin(ids(data.testing))][["weight", "height"]].to_numpy().ravel()
    np.testing.assert_allclose(np.sort(scored), np.sort(known[np.isfinite(known)]), rtol=1e-5)


def test_extrapolation_scores_only_what_follows_the_observations(load):
    (batch,) = load(growth_table(), extrapolate=True).test_dataloader()
    assert batch.observed[:, :4].all() and batch.target[:, 4:].all() and not batch.observed[:, 4:].any()


def test_an_epoch_has_the_same_length_for_any_table_and_targets_only_hidden_cells(load):
    batches = list(load(growth_table(3, rows=2), series_per_epoch=64).train_dataloader())
    assert [len(batch.times) for batch in batches] == [32, 32]
    assert all(b.target.any((1, 2)).all() and not (b.observed & b.target).any() for b in batches)


@pytest.mark.parametrize(
    "convert",
    [
        lambda days: 1e-9 * days,
        lambda days: 1.7e12 + days,
        lambda days: pd.Timestamp("2024-02-20") + pd.to_timedelta(days, "D"),
    ],
    ids=["tiny", "huge", "dates"],
)
def test_batches_depend_on_neither_the_scale_of_time_nor_the_order_of_rows(load, convert):
    frame = growth_table()
    other = frame.assign(time=convert(frame.time)).sample(frac=1, random_state=0)
    assert_close(list(load(other).test_dataloader()), list(load(frame).test_dataloader()))


def test_the_clock_puts_the_median_time_in_the_middle(load):
    frame = growth_table(rows=4).assign(time=[0, 1, 5, 100] * 12)
    (batch,) = load(frame).test_dataloader()
    assert_close(batch.times[0], torch.tensor([0, 0.01, 0.05, 1]))
    assert_close(batch.clock[0, [0, 2, 3]], torch.tensor([0, 0.5, 1]))


def test_long_series_come_in_windows_and_are_predicted_once_at_each_time(load):
    frame = growth_table(3, rows=40)
    data = load(frame, window=20, predict_step=0.5, batch_size=1000)
    assert next(iter(data.train_dataloader())).times.shape[1] <= 20
    ((numbers, batch),) = data.predict_dataloader()
    table = data.prediction_table(numbers, torch.ones(batch.target[..., 0].sum(), 3, 2), keep_observed=False)
    np.testing.assert_allclose(table.weight, data.scaling.mean[0] + data.scaling.std[0], rtol=1e-5)
    for name, own in frame.groupby("id"):
        np.testing.assert_array_equal(table.time[table.id == name], np.arange(0, own.time.max() + 0.5, 0.5))


def test_windows_that_disagree_fade_into_each_other(load):
    data = load(growth_table(3, rows=40), window=20, predict_step=0.25, batch_size=1000)
    ((numbers, batch),) = data.predict_dataloader()
    starts = torch.tensor([sample.series.times[0] for sample in data.predicted])
    estimates = (starts[:, None] / 100).expand(batch.times.shape)[batch.target[..., 0]]
    table = data.prediction_table(numbers, estimates[:, None, None].expand(-1, 3, 2), keep_observed=False)
    own = table.weight[table.id == "000"]
    assert own.diff().max() < 0.01 * (own.max() - own.min())


def test_training_and_scoring_hide_blocks(load):
    data = load(growth_table(rows=20), series_per_epoch=200, batch_size=200)
    (batch,) = data.train_dataloader()
    hidden = ["".join("-x"[cell] for cell in row) for row in batch.target.all(-1).int().tolist()]
    assert sum(bool(re.fullmatch("-+x{4,}-+", row)) for row in hidden) >= 10
    (batch,) = data.evaluation_loader(data.testing, "gaps")
    assert batch.target.sum(1).min() >= 4 and batch.observed[:, [0, -1]].all()


def test_a_checkpoint_fixes_columns_scaling_and_split_for_a_table_that_has_grown(load):
    trained = load(growth_table())
    grown = growth_table(15)[["height", "time", "id", "weight"]].assign(extra=1.0)
    data = load(grown, trained.state_dict(), split_seed=5)
    assert data.table.value_columns == ["weight", "height"] and data.scaling == trained.scaling
    assert ids(data.training) == ids(trained.training)
    assert ids(data.testing) == ids(trained.testing) | {"012", "013", "014"}


def test_other_series_under_the_same_ids_are_all_for_the_test(load):
    frame = growth_table()
    data = load(frame.assign(weight=frame.weight + 1), load(frame).state_dict())
    assert ids(data.testing) == set(frame.id)
    with pytest.raises(ValueError, match="no series for validation"):
        data.val_dataloader()


def test_a_training_series_that_an_edit_moves_to_the_test_draws_a_warning(load):
    frame = growth_table()
    trained = load(frame)
    frame.loc[(frame.id == trained.training[0].id) & (frame.time == 0), "weight"] += 1
    with pytest.warns(UserWarning, match="lacks 1 of the 10 series"):
        load(frame, trained.state_dict()).test_dataloader()


def test_a_tiny_constant_column_is_predicted_in_its_own_scale(load):
    data = load(growth_table().assign(dose=2e-9))
    ((numbers, _),) = data.predict_dataloader()
    table = data.prediction_table(numbers, torch.zeros(12 * 8, 3, 3), keep_observed=False)
    np.testing.assert_allclose(table.dose, 2e-9)


def test_a_new_series_may_lack_a_whole_column(load):
    frame = growth_table()
    ((_, batch),) = load(frame[:8].assign(height=np.nan), load(frame).state_dict()).predict_dataloader()
    assert batch.observed[0].sum(0).tolist() == [8, 0]


def test_dates_are_refused_by_a_model_that_was_trained_on_numbers(load):
    frame = growth_table()
    with pytest.raises(ValueError, match="trained on times that are plain numbers"):
        load(frame.assign(time=pd.to_datetime(frame.time, unit="D")), load(frame).state_dict())


def test_a_constant_column_and_a_single_row_series_do_no_harm(load):
    data = load(growth_table().assign(dose=0.1).iloc[:-7])
    assert "011" not in ids(data.training + data.validation + data.testing)
    ((_, batch),) = data.predict_dataloader()
    assert len(batch.values) == 12 and batch.values[..., 2].abs().max() < 1e-6


@pytest.mark.parametrize(
    ("count", "setting", "message"),
    [
        (2, {}, "has 2 series.*too few"),
        (12, {"val_fraction": 0.9}, "val_fraction"),
        (12, {"window": 1}, "window"),
        (12, {"batch_size": 0}, "batch_size"),
    ],
)
def test_what_cannot_be_trained_on_is_refused(load, count, setting, message):
    with pytest.raises(ValueError, match=message):
        load(growth_table(count), **setting)


def test_a_column_that_training_never_sees_is_named(load):
    frame = growth_table()
    frame.loc[frame.id.isin(ids(load(frame).training)), "height"] = np.nan
    with pytest.raises(ValueError, match="no training series has a value in 'height'"):
        load(frame)


def test_the_simulation_never_stands_in_for_a_forgotten_path(load):
    with pytest.raises(ValueError, match=r"data\.path"):
        SeriesTable().load_state_dict(load(growth_table()).state_dict())
    with pytest.raises(ValueError, match=r"data\.path"):
        SeriesTable(time_column="day")
