import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer
from torch.distributions import Normal
from torch.testing import assert_close

from nodeflow.data import SeriesTable
from nodeflow.networks import LatentODE
from nodeflow.networks.series.gaps import interpolate_linearly
from nodeflow.tasks import SeriesFit
from tests.command_line import read_events, run_cli
from tests.processes import TWO_RANKS, on_two_ranks
from tests.series_fixtures import growth_table, saved
from tests.tiny import Blobs, own_trainer

FIRST_DAY = pd.Timestamp("2024-02-13")
TINY = ["--config=series.yaml", "--data.series_per_epoch=64", "--trainer.callbacks=[]"]


@pytest.fixture(scope="module")
def table():
    frame = growth_table()
    frame.loc[5::7, "height"] = np.nan
    return frame.assign(time=FIRST_DAY + pd.to_timedelta(frame.time, "D")).replace({"id": {"011": "=1+1"}})


@pytest.fixture(scope="module")
def trained(table, tmp_path_factory):
    root = tmp_path_factory.mktemp("series")
    path = saved(table.assign(time=table.time.dt.strftime("%d.%m.%Y")), root / "growth.csv")
    return run_cli(root, "fit", "--config=series.yaml", f"--data.path={path}", "--trainer.max_epochs=4")


def from_checkpoint(trained, subcommand, *args):
    return run_cli(trained.run_dir, subcommand, f"--ckpt_path={trained.run_dir}/checkpoints/best.ckpt", *args)


def predictions(trained, *args):
    from_checkpoint(trained, "predict", *args)
    frame = pd.read_csv(trained.run_dir / "predictions.csv", dtype={"id": str})
    return frame.assign(time=pd.to_datetime(frame.time, format="%d.%m.%Y"))


def test_a_dozen_series_beat_linear_interpolation_as_numpy_scores_it(trained):
    run = from_checkpoint(trained, "test")
    data, scores = run.datamodule, run.trainer.callback_metrics
    linear, mean = [], []
    for series in data.testing:
        for values in ((series.values - data.scaling.mean) / data.scaling.std).T:
            for row in np.flatnonzero(np.isfinite(values)):
                seen = np.isfinite(values) & (np.arange(8) % 5 != row % 5)
                linear.append(np.interp(series.times[row], series.times[seen], values[seen]) - values[row])
                mean.append(values[row])
    assert scores["test/mse_linear"] == pytest.approx(np.mean(np.square(linear)), rel=1e-4)
    assert scores["test/mse_constant"] == pytest.approx(np.mean(np.square(mean)), rel=1e-4)
    assert scores["test/mse"] < 0.5 * scores["test/mse_linear"]
    assert scores["test/mse_decoder"] < 0.5 * scores["test/mse_constant"]


def test_a_model_that_has_learned_nothing_gives_way_to_straight_lines(tmp_path):
    idle = ["--model.optimizer.lr=0", "--model.scheduler=null", "--trainer.max_epochs=1"]
    walks = growth_table(rows=30).assign(weight=np.random.default_rng(0).normal(size=360).cumsum())
    run = run_cli(tmp_path, "fit", *TINY, *idle, f"--data.path={saved(walks, tmp_path / 'walks.csv')}")
    (batch,) = run.datamodule.val_dataloader()
    lines = interpolate_linearly(batch.times, batch.values, batch.observed)

    def error(estimate):
        return (estimate - batch.values)[..., 0][batch.target[..., 0]].square().mean()

    chosen = error(run.model.eval().curve_and_band(batch)[:, :, 0])
    run.model.trust.fill_(1)
    assert chosen < 1.01 * error(lines) < 0.9 * error(run.model.curve_and_band(batch)[:, :, 0])


def test_predictions_are_in_the_users_ids_dates_and_units(trained, table):
    frame = predictions(trained)
    assert list(frame) == [
        *("id", "time", "weight", "weight_lower", "weight_upper"),
        *("height", "height_lower", "height_upper"),
    ]
    assert frame.id.tolist() == table.id.replace("=1+1", "'=1+1").tolist()
    assert frame.time.tolist() == table.time.tolist()
    for column in ("weight", "height"):
        assert (frame[column] - table[column]).abs().mean() < 0.05 * table[column].std()
    assert ((frame.height_lower < frame.height) & (frame.height < frame.height_upper)).all()


def test_a_forecast_passes_through_the_observations_and_its_band_widens(trained, table):
    options = ["--data.predict_step=1d", "--data.predict_horizon=2w", "--model.through_observed=true"]
    options.append("--data.positive_columns=[]")  # or the band would not be symmetric
    own = table[table.id == "003"].set_index("time")
    frame = predictions(trained, *options).query("id == '003'").set_index("time")
    assert frame.index.tolist() == pd.date_range(FIRST_DAY, own.index[-1] + pd.Timedelta(days=14)).tolist()
    np.testing.assert_allclose(frame.weight[own.index], own.weight, rtol=1e-12)
    width = frame.weight_upper - frame.weight_lower
    np.testing.assert_allclose(frame.weight - frame.weight_lower, width / 2, atol=0.01)
    assert width.iloc[-1] > width[own.index[-1]]


def test_one_new_series_is_predicted_as_it_is_among_others(trained, table, tmp_path):
    one = saved(
        table[table.id == "003"].assign(time=table.time.dt.strftime("%d.%m.%Y")), tmp_path / "one.csv"
    )
    among = predictions(trained).query("id == '003'")
    alone = predictions(trained, f"--data.path={one}", "--model.band=0.5")
    np.testing.assert_allclose(alone.weight, among.weight, atol=0.1)
    assert (alone.weight_upper.to_numpy() < among.weight_upper.to_numpy()).all()


def test_a_column_without_any_value_draws_a_warning(trained, table, tmp_path):
    one = table[table.id == "003"].assign(time=table.time.dt.strftime("%d.%m.%Y"), height=np.nan)
    with pytest.warns(UserWarning, match="'height' has no value in 1 of the 1 series"):
        predictions(trained, f"--input={saved(one, tmp_path / 'one.csv')}")


def test_the_stored_band_holds_its_share_of_the_validation_points(trained):
    task = SeriesFit.load_from_checkpoint(trained.run_dir / "checkpoints/best.ckpt", band=0.7).eval()
    inside = []
    for batch in trained.datamodule.calibration_batches():
        _, lower, upper = task.curve_and_band(batch).unbind(2)
        inside.append(((lower - 1e-5 <= batch.values) & (batch.values <= upper + 1e-5))[batch.target])
    assert 0.7 <= torch.cat(inside).float().mean() <= 0.8


def test_tensorboard_and_the_runs_folder_get_the_figure(trained):
    assert "val/reconstruction" in read_events(trained.run_dir).Tags()["images"]
    assert (trained.run_dir / "val.png").read_bytes().startswith(b"\x89PNG")


def test_the_validation_loss_is_the_negative_elbo_per_scored_cell():
    data = SeriesTable(batch_size=1000)
    task = SeriesFit(LatentODE(2, 3, "gru", 4, 5, 1), noise_std=0.5, kl_weight=2.0)
    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    (scores,) = trainer.validate(task, data, verbose=False)
    (batch,) = data.val_dataloader()
    curves, kl = task.eval()(batch.clock, batch.values, batch.observed)
    elbo = Normal(curves[0], 0.5).log_prob(batch.values)[batch.target].sum() - 2 * kl.sum()
    assert scores["val/loss"] == pytest.approx(-elbo.item() / batch.target.sum().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("data", "message"),
    [(SeriesTable, "features=1, but the data has 2"), (Blobs, "DataModule like.*got Blobs")],
)
def test_data_that_does_not_suit_is_refused(tmp_path, data, message):
    with pytest.raises(ValueError, match=message):
        own_trainer(tmp_path).fit(SeriesFit(LatentODE(width=2)), data())


def test_a_run_that_ends_at_max_steps_is_drawn(tmp_path):
    short = ["--trainer.max_steps=1", "--data.series_per_epoch=2", "--trainer.limit_val_batches=1"]
    assert (run_cli(tmp_path, "fit", "--config=series.yaml", *short).run_dir / "val.png").exists()


def test_the_kl_weight_follows_the_papers_schedule():
    task = SeriesFit(LatentODE(width=2), kl_delay=10, kl_annealing=0.99)
    weights = [task._annealed_kl_weight(epoch) for epoch in (0, 9, 10, 109)]
    assert weights == pytest.approx([0, 0, 0.01, 1 - 0.99**100])
    assert SeriesFit(LatentODE(width=2))._annealed_kl_weight(0) == 1


def test_a_resumed_run_ends_with_the_same_weights_and_band(tmp_path):
    steady = [*TINY, "--model.scheduler=null"]
    whole = run_cli(tmp_path / "whole", "fit", *steady, "--trainer.max_epochs=2")
    run_cli(tmp_path, "fit", *steady, "--trainer.max_epochs=1")
    resumed = run_cli(tmp_path, "fit", *steady, "--trainer.max_epochs=2", "--ckpt_path=last")
    assert_close(resumed.model.state_dict(), whole.model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
@pytest.mark.parametrize("model", ["--model.network.encoder=gru", "--config=ode_rnn.yaml"])
def test_other_precisions_train(tmp_path, precision, model):
    run = run_cli(
        tmp_path, "fit", *TINY, model, f"--trainer.precision={precision}", "--trainer.fast_dev_run=1"
    )
    assert run.trainer.callback_metrics["val/mse"].isfinite()
    assert all(torch.isfinite(weight).all() for weight in run.model.parameters())


def evaluate(rank, root, *args):
    scores = run_cli(root, "test", *args).trainer.callback_metrics
    run_cli(root, "predict", *args, f"--output={root}/predictions.csv")
    return {name: float(score) for name, score in scores.items() if "mse" in name or "coverage" in name}


@pytest.mark.slow
def test_two_ranks_score_and_predict_what_one_does(trained, tmp_path):
    args = [f"--ckpt_path={trained.run_dir}/checkpoints/best.ckpt", "--data.batch_size=4"]
    one = evaluate(0, tmp_path / "one", *args)
    assert on_two_ranks(evaluate, tmp_path / "two", *args, *TWO_RANKS) == [pytest.approx(one, rel=1e-5)] * 2
    assert (tmp_path / "one/predictions.csv").read_text() == (tmp_path / "two/predictions.csv").read_text()
