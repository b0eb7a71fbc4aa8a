import numpy as np
import pytest
import torch

from nodeflow.data import TrajectoryTable
from tests.equations import write_columns, write_springs


def test_columns_take_their_places_in_the_state(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[0, 1, 2, 3], B=["", "", 5, 6], a=["", 1, 2, 3])
    (trajectory,) = TrajectoryTable(
        path, state_names=["a", "hidden", "b"], initial_state={"hidden": 7}
    ).training
    assert trajectory.times.tolist() == [1, 2, 3]
    assert trajectory.initial_state.tolist() == [1, 7, 5]
    np.testing.assert_equal(trajectory.values[1].numpy(), [2, np.nan, 5])


def test_held_out_rows_reach_neither_training_nor_the_scale(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=range(4), x=[2, 2, 2, 99])
    data = TrajectoryTable(path, test_fraction=0.25)
    assert (len(data.training[0].times), len(data.testing[0].times)) == (3, 4)
    assert data.network_args == {"state_scale": [2]}


def test_dates_count_in_the_time_unit_and_are_written_back(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=["30.01.2024", "31.01.2024"], x=[1, 2])
    data = TrajectoryTable(path, time_unit="1h", predict_horizon="1d")
    data.setup("predict")
    assert data.training[0].times.diff().tolist() == [24]
    frame = data.to_frame(data.predicting[0], torch.zeros(3, 1))
    assert frame["time"].tolist() == ["30.01.2024", "31.01.2024", "01.02.2024"]


def test_a_trajectory_of_one_row_is_left_out_with_a_warning(tmp_path):
    path = write_columns(tmp_path / "t.csv", id="aab", time=[0, 1, 0], x=[1, 2, 3])
    with pytest.warns(UserWarning, match="1 of 2 trajectories"):
        assert [trajectory.id for trajectory in TrajectoryTable(path, id_column="id").training] == ["a"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"path": None}, "--data.path"),
        ({"state_names": ["x", "v"]}, "'v' is not observed"),
        ({"state_names": ["v"]}, "value_columns has 'x'"),
        ({"initial_state": {"y": 1}}, "initial_state has 'y'"),
        ({"test_fraction": 1}, "test_fraction"),
    ],
)
def test_settings_that_do_not_fit_the_table_are_refused(tmp_path, settings, message):
    with pytest.raises(ValueError, match=message):
        TrajectoryTable(
            **{"path": write_springs(tmp_path / "t.csv"), "id_column": "run"} | settings
        ).train_dataloader()


def test_a_grid_of_hours_stays_on_the_hour(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[f"2024-01-30 0{hour}:00" for hour in (1, 2)], x=[1, 2])
    data = TrajectoryTable(path, predict_horizon="2d")
    data.setup("predict")
    assert data.format_times(data.predicting[0].times)[-1] == "2024-02-01 02:00"


def test_a_start_that_is_given_whole_holds_at_the_first_row_even_if_that_is_empty(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[0, 0.5, 1, 2], x=["", "", 50, 25])
    (trajectory,) = TrajectoryTable(path, initial_state={"x": 100}).training
    assert (trajectory.times.tolist(), trajectory.initial_state.tolist()) == ([0, 1, 2], [100])


def test_empty_rows_do_not_stand_in_for_held_out_ones(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=range(6), x=[1, 2, 3, 4, "", ""])
    assert TrajectoryTable(path, test_fraction=0.25).training[0].values.tolist() == [[1], [2], [3]]


def test_a_checkpoint_refuses_its_columns_in_another_order_but_not_under_other_names(tmp_path):
    def load(*names):
        columns = dict.fromkeys(names, (1, 2))
        return TrajectoryTable(write_columns(tmp_path / "t.csv", time=[0, 1], **columns))

    state = load("hare", "lynx").state_dict()
    load("prey", "Lynx").load_state_dict(state)
    for names in (("lynx", "hare"), ("hare",)):
        with pytest.raises(ValueError, match=r"fitted to the state \['hare', 'lynx'\]"):
            load(*names).load_state_dict(state)


def test_a_single_value_counts_once_the_equations_give_the_start(tmp_path):
    data = TrajectoryTable(
        write_columns(tmp_path / "t.csv", id="aab", time=[0, 1, 0], x=[1, 2, 3]), id_column="id"
    )
    data.arrange_for(has_start=True, has_observe=False)
    assert [trajectory.id for trajectory in data.training] == ["a", "b"]


def test_what_is_observed_comes_before_the_state(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[0, 1], x=[1, 2], light=[5, 6])
    data = TrajectoryTable(path, state_names=["hidden", "x"], initial_state={"hidden": 7})
    data.arrange_for(has_start=False, has_observe=True)
    assert data.column_names == ["x", "light", "hidden", "x (state)"]
    assert data.training[0].initial_state.tolist() == [7, 1]
    np.testing.assert_equal(data.training[0].values[1].numpy(), [2, 6, np.nan, np.nan])


def test_a_grid_meets_an_impulse_despite_rounding(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[0, 0.3, 0.5], dose=["", 1, ""], x=[1, 1, 1])
    assert TrajectoryTable(path, impulses=["dose"], predict_step=0.1).predicting[0].times[3] == 0.3


def test_a_table_without_measurements_serves_only_to_predict(tmp_path):
    path = write_columns(tmp_path / "t.csv", time=[0, 1], dose=[1, ""])
    data = TrajectoryTable(path, value_columns=["x"], impulses=["dose"], initial_state={"x": 0})
    assert data.predicting[0].times.tolist() == [0, 1]
    with pytest.raises(ValueError, match="no column 'x'"):
        data.train_dataloader()


@pytest.mark.parametrize(
    ("columns", "given"), [({"x": [0.3, "", ""]}, {}), ({"x": ["", "", ""]}, {"x": 0.3}), ({}, {"x": 0.3})]
)
@pytest.mark.parametrize("value_columns", [None, ["x"]])
def test_a_start_is_enough_to_predict_but_not_to_fit(tmp_path, columns, given, value_columns):
    path = write_columns(tmp_path / "t.csv", time=[0, 1, 2], **columns)
    data = TrajectoryTable(
        path, value_columns=value_columns, state_names=["x", "v"], initial_state=given | {"v": 0}
    )
    data.load_state_dict({"state_names": ["x", "v"], "value_columns": ["x"]})
    (trajectory,) = data.predicting
    assert (trajectory.times.tolist(), trajectory.initial_state.tolist()) == ([0, 1, 2], [0.3, 0])
    with pytest.raises(ValueError, match=r"nothing to fit|no column|no values"):
        _ = data.training


def test_a_trajectory_that_is_only_predicted_moves_no_other_start(tmp_path):
    path = write_columns(
        tmp_path / "t.csv",
        id="aabbcd",
        time=[0, 1, 0, 1, 0, 0],
        x=[1, 1, 1, 1, 1, ""],
        y=[2, 2, "", "", 8, ""],
    )
    with pytest.warns(UserWarning, match="1 of 4 trajectories have no value to start from"):
        predicting = TrajectoryTable(path, id_column="id").predicting
    assert [trajectory.initial_state[1] for trajectory in predicting] == [2, 2, 8]
