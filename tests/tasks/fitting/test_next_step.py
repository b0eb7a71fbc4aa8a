import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger
from torch import nn

from nodeflow.callbacks import TrajectoryPlot
from nodeflow.data import Trajectory, TrajectoryTable
from nodeflow.tasks import NextStepFit
from tests.command_line import read_events, run_cli
from tests.equations import write_columns
from tests.tiny import own_trainer


class Growth(nn.Module):
    def forward(self, values, memory=None):
        return values, None


def test_a_rollout_sees_only_its_context_and_then_its_own_output():
    values = torch.tensor([[1.0, torch.nan], [2, torch.nan], [99, torch.nan], [99, torch.nan]]).double()
    trajectory = Trajectory("", torch.arange(4.0).double() / 2, values, values[0])
    assert NextStepFit(Growth(), context=2).rollout(trajectory)[:, 0].tolist() == [1, 2, 3, 4.5]


def table(folder, y=(1, 2, 4, 8)):
    return TrajectoryTable(write_columns(folder / "t.csv", time=range(4), x=[1, 2, 4, 9], y=y))


def test_a_table_is_scored_per_value_and_drawn_but_not_predicted(tmp_path):
    task, trainer = (
        NextStepFit(Growth(), context=1),
        own_trainer(tmp_path, TrajectoryPlot(), logger=CSVLogger(tmp_path)),
    )
    assert trainer.validate(task, table(tmp_path), verbose=False) == [{"val/loss": 1 / 8}]
    assert list(tmp_path.rglob("val.png"))
    with pytest.raises(ValueError, match="Use ODEFit to predict"):
        trainer.predict(task, table(tmp_path))


@pytest.mark.parametrize(
    ("settings", "y", "message"),
    [
        ({"context": 4, "window": 2}, (1, 2, 4, 8), "context=4"),
        ({"context": 2, "window": 4}, (1, 2, 4, 8), "window=4"),
        ({"context": 2, "window": 2}, (1, 2, "", 8), "gaps"),
    ],
)
def test_data_that_does_not_suit_is_refused(tmp_path, settings, y, message):
    with pytest.raises(ValueError, match=message):
        own_trainer(tmp_path).fit(NextStepFit(Growth(), **settings), table(tmp_path, y))


def test_the_lstm_learns_a_short_orbit_and_predicts_its_positions(tmp_path):
    short = ["--data.horizon=0.1", "--data.points=41", "--data.steps_per_epoch=60", "--trainer.max_epochs=1"]
    run = run_cli(tmp_path, "fit", "--config=three_body_lstm_aug.yaml", *short)
    positions = run.datamodule.training[0].values[:, :9]
    assert run.trainer.callback_metrics["val/loss"] < positions.var(0).mean() / 10
    assert "val/fit" in read_events(run.run_dir).Tags()["images"]
    run_cli(tmp_path, "predict", "--config=three_body_lstm_aug.yaml")
    written = pd.read_csv(run.run_dir / "predictions.csv")
    assert (len(written), list(written)[:2], list(written)[-1]) == (81, ["time", "x1"], "z3")
