"""One sensor's record, from the command line."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

from nodeflow.tasks import SeriesFit
from nodeflow.tasks.series.calibration import Errors
from tests.command_line import run_cli
from tests.processes import TWO_RANKS, on_two_ranks
from tests.series_fixtures import saved, sensor_table

RECORD = sensor_table(1200)
GAPS = np.arange(len(RECORD)) % 67 >= 55
GAPS[-20:] = False
SMALL = [f"--model.network.{size}=8" for size in ("latent_size", "encoder_size", "width")]


def fit(root, frame, *args):
    table = [f"--data.path={saved(frame, root / 'record.csv')}", "--data.id_column", "null"]
    return run_cli(root, "fit", "--config=series.yaml", *table, *SMALL, "--data.batch_size=12", *args)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    gappy = RECORD.assign(reading=RECORD.reading.mask(GAPS))
    return fit(tmp_path_factory.mktemp("record"), gappy, "--trainer.max_epochs=1")


def from_checkpoint(trained, subcommand, *args):
    return run_cli(trained.run_dir, subcommand, f"--ckpt_path={trained.run_dir}/checkpoints/best.ckpt", *args)


def predictions(trained, *args):
    from_checkpoint(trained, "predict", *args)
    return pd.read_csv(trained.run_dir / "predictions.csv", parse_dates=["time"])


@pytest.mark.filterwarnings("error:A (gap|forecast)")
def test_gaps_are_filled_far_better_than_by_a_line_within_an_honest_band(trained):
    frame, truth, rows = predictions(trained, "--config=series.yaml"), RECORD.reading, np.arange(len(RECORD))
    assert list(frame) == ["time", "reading", "reading_lower", "reading_upper"]
    line = np.interp(rows, rows[~GAPS], truth[~GAPS])
    assert np.square(frame.reading - truth)[GAPS].mean() < 0.1 * np.square(line - truth)[GAPS].mean()
    assert 0.8 < truth.between(frame.reading_lower, frame.reading_upper)[GAPS].mean() < 0.98
    width = frame.reading_upper - frame.reading_lower
    assert width[54] < width[55] < width[57] < width[60]
    assert (trained.run_dir / "val.png").exists() and (trained.run_dir / "predict.png").exists()


@pytest.mark.filterwarnings("error:A (gap|forecast)")
def test_a_fine_grid_has_no_seams_and_agrees_with_a_coarse_one(trained):
    fine = predictions(trained, "--data.predict_step=5min", "--data.predict_horizon=2d").set_index("time")
    assert fine.reading.diff().diff().abs().max() < 0.02
    np.testing.assert_allclose(fine.loc[RECORD.time], predictions(trained).set_index("time"), atol=2e-3)
    width = (fine.reading_upper - fine.reading_lower)[RECORD.time.iloc[-1] :]
    assert width.diff().min() > -1e-4 and width.iloc[-1] > 2 * width.iloc[0]


def test_a_forecast_beyond_what_was_validated_says_so(trained):
    with pytest.warns(
        UserWarning, match=r"A forecast in 'reading' reaches 30d .* beyond the [\d.]+d that was"
    ):
        predictions(trained, "--data.predict_horizon=30d")


def test_the_test_prints_the_model_beside_the_baselines(trained, capsys):
    scores, text = from_checkpoint(trained, "test").trainer.callback_metrics, capsys.readouterr().out
    assert scores["test/mse"] == scores["test/gaps/mse"] < scores["test/mse_decoder"]
    assert scores["test/forecasts/mse_last_cycle"] < 0.2 * scores["test/forecasts/mse_last_value"]
    for words in ("linear interpolation", "a cubic spline", "the last value", "On gaps the model wins"):
        assert words in text


def test_the_task_loads_in_python_with_the_process_that_the_data_chose(trained):
    task = SeriesFit.load_from_checkpoint(trained.run_dir / "checkpoints/last.ckpt")
    assert_close(task.state_dict(), trained.model.state_dict(), atol=0, rtol=0)
    assert task.residuals.periods[0] == pytest.approx(24 / 64, rel=0.3)


def test_the_blend_weight_follows_how_much_the_network_helps_in_validation():
    random = np.random.default_rng(0)
    signal, noise = random.normal(size=(2, 5000, 3))
    errors = Errors(signal, signal * [1, 2, 0] + noise * [0, 0, 1], None, None)
    assert errors.best_blend_weight().tolist() == [1, 0.5, 0]


def test_a_column_that_validation_lacks_gets_the_band_of_the_training_range():
    sizes = np.abs(np.random.default_rng(0).normal(size=(500, 1)))
    training, nothing = (Errors(x, x, np.ones_like(x), x > 9) for x in (sizes, np.full((50, 1), np.nan)))
    assert nothing.best_blend_weight() == 0 and not nothing.farthest().any()
    np.testing.assert_array_equal(nothing.pooled_with(training, nothing.best_blend_weight())[0][50:], sizes)


def test_nothing_after_the_training_range_reaches_the_weights(tmp_path):
    frame, weights = sensor_table(200), []
    for name, later in (("same", 0), ("changed", 5 * np.cos(frame.index))):
        (tmp_path / name).mkdir()
        changed = frame.assign(reading=frame.reading + later * (frame.index >= 130))
        run = fit(tmp_path / name, changed, "--trainer.max_steps=3", "--trainer.limit_val_batches=0")
        weights.append(dict(run.model.named_parameters()))
    assert_close(*weights, atol=0, rtol=0)


@pytest.mark.parametrize(
    "setting",
    [
        "--trainer.precision=bf16-mixed",
        "--trainer.precision=64-true",
        "--model.residual_process=false",
        "--config=gru_d.yaml",
        "--model.solver={method: rk23, rtol: 0.01, atol: 0.01, step_size: null}",
    ],
)
def test_other_settings_train(tmp_path, setting):
    run = fit(tmp_path, sensor_table(60), setting, "--trainer.fast_dev_run=1")
    assert run.trainer.callback_metrics["val/mse"].isfinite()
    assert all(torch.isfinite(weight).all() for weight in run.model.parameters())


def train_and_score(rank, root, path):
    table = ["--config=series.yaml", f"--data.path={path}", "--data.id_column=null", *TWO_RANKS]
    run_cli(root, "fit", *table, *SMALL, "--trainer.max_epochs=1", "--data.series_per_epoch=128")
    return {name: float(x) for name, x in run_cli(root, "test", *table).trainer.callback_metrics.items()}


@pytest.mark.slow
def test_two_ranks_train_on_a_record_and_score_what_one_does(tmp_path):
    two, _ = on_two_ranks(train_and_score, tmp_path, saved(RECORD, tmp_path / "record.csv"))
    one = run_cli(tmp_path, "test", "--config=series.yaml").trainer.callback_metrics
    for name in ("test/mse", "test/rows/mse", "test/forecasts/mse", "test/forecasts/coverage"):
        assert two[name] == pytest.approx(float(one[name]), rel=1e-4)
