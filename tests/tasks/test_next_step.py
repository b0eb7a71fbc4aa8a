import pandas as pd
import torch
from torch import nn

from nodeflow.data import Trajectory
from nodeflow.tasks import NextStepFit
from tests.command_line import read_events, run_cli


class Growth(nn.Module):
    def forward(self, values, memory=None):
        return values, None


def test_a_rollout_sees_only_its_context_and_then_its_own_output():
    values = torch.tensor([[1.0, torch.nan], [2, torch.nan], [99, torch.nan], [99, torch.nan]]).double()
    trajectory = Trajectory("", torch.arange(4.0).double() / 2, values, values[0])
    assert NextStepFit(Growth(), context=2).rollout(trajectory)[:, 0].tolist() == [1, 2, 3, 4.5]


def test_the_lstm_learns_a_short_orbit_and_predicts_its_positions(tmp_path):
    short = ["--data.horizon=0.1", "--data.points=41", "--data.steps_per_epoch=60", "--trainer.max_epochs=1"]
    run = run_cli(tmp_path, "fit", "--config=three_body_lstm_aug.yaml", *short)
    positions = run.datamodule.training[0].values[:, :9]
    assert run.trainer.callback_metrics["val/loss"] < positions.var(0).sum() / 10
    assert "val/fit" in read_events(run.run_dir).Tags()["images"]
    run_cli(tmp_path, "predict", "--config=three_body_lstm_aug.yaml")
    written = pd.read_csv(run.run_dir / "predictions.csv")
    assert (len(written), list(written)[:2], list(written)[-1]) == (81, ["time", "x1"], "z3")
