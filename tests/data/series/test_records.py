import numpy as np
import pandas as pd
import pytest

from nodeflow.data import SeriesTable
from tests.series_fixtures import saved, sensor_table


@pytest.fixture
def load(tmp_path):
    def load(frame, state=None, **settings):
        id_column = "id" if "id" in frame else None
        data = SeriesTable(saved(frame, tmp_path / "table.csv"), id_column=id_column, **settings)
        data.load_state_dict(state) if state else data.setup("fit")
        return data

    return load


def sensors(count, rows=200):
    return pd.concat([sensor_table(rows, seed).assign(id=f"s{seed}") for seed in range(count)])


def rows(data):
    return [[len(own.times) for own in split] for split in (data.training, data.validation, data.testing)]


def test_one_or_two_series_are_split_by_time_and_scaled_from_their_start(load):
    frame = sensor_table(200)
    data = load(frame)
    assert rows(data) == [[130], [30], [40]]
    assert data.scaling.mean == pytest.approx([frame.reading[:130].mean()])
    assert rows(load(sensors(2))) == [[130, 130], [30, 30], [40, 40]]


def test_more_records_are_held_out_whole_unless_the_user_says_otherwise(load):
    data = load(sensors(3))
    assert data.long and rows(data) == [[200], [200], [200]]
    assert rows(load(sensors(3), split_by="time"))[0] == [130] * 3


def test_the_test_gets_later_rows_and_new_series_but_never_those_of_training(load):
    state = load(sensors(2)).state_dict()
    grown = pd.concat([sensors(3, rows=260)[50:]])
    assert rows(load(grown, state)) == [[80, 130], [30, 30], [100, 100, 260]]


@pytest.mark.parametrize("kind", ["rows", "gaps", "forecasts"])
def test_evaluation_scores_each_row_of_its_range_once_and_shows_no_later_one(load, kind):
    data = load(sensor_table(900))
    (own,) = data.validation
    samples = data.mask_for_evaluation(own, np.random.default_rng(0), kind)
    scored = np.concatenate([sample.series.times[sample.target[:, 0]] for sample in samples])
    np.testing.assert_array_equal(np.sort(scored), own.times)
    for series, observed, target in samples:
        assert series.times[-1] <= own.times[-1] and not (observed & target).any()
        if kind == "forecasts":
            assert (
                target.sum() <= 24 and series.times[observed[:, 0]].max() < series.times[target[:, 0]].min()
            )


@pytest.mark.parametrize("count", [2, 4, 42, 400])
def test_a_record_of_any_length_can_be_drawn(load, count):
    data = load(sensor_table(count).assign(id="new"), load(sensors(1)).state_dict())
    gaps, forecast = data.illustrations(data.testing, 4)
    assert gaps.observed[[0, -1]].all() and forecast.observed[0].all() and forecast.target[-1].all()


def test_the_work_of_an_epoch_does_not_grow_with_the_record(load):
    shapes = [
        [batch.values.shape for batch in load(sensor_table(n)).train_dataloader()] for n in (2000, 20000)
    ]
    assert len(shapes[0]) == len(shapes[1]) == 13 and max(shapes[0]) == max(shapes[1])


@pytest.mark.parametrize(
    ("frame", "setting", "message"),
    [
        (sensor_table(30), {}, "none has the 40 rows that a split by time needs.$"),
        (sensor_table(200), {"split_by": "series"}, "too few for training"),
        (sensor_table(200), {"split_by": "rows"}, "split_by must be"),
        (sensor_table(200), {"periods": ["1y"]}, "fit twice into the training range"),
        (sensor_table(200), {"periods": ["1h"]}, "over twice the time between rows"),
        (sensor_table(200), {"positive_columns": ["raeding"]}, "names 'raeding'"),
    ],
)
def test_what_cannot_work_is_refused(load, frame, setting, message):
    with pytest.raises(ValueError, match=message):
        load(frame, **setting)


def test_the_user_may_name_the_cycles_or_have_none(load):
    assert load(sensor_table(400), periods=["1d"]).cycles.periods == [86400]
    assert load(sensor_table(400), periods=[]).cycles.periods == []
