import pandas as pd
import pytest
import torch

from nodeflow.metrics import icc
from nodeflow.tasks import Classifier


def test_trained_and_loaded_runs_give_the_agreement_of_their_predictions(study, tiny, fits, tmp_path):
    args = [*tiny, "--data.train_size=512", "--model.solver.step_size=1"]
    table = study("reliability", *args, "--seeds=2")
    assert [fit.model.network.stem[0].out_channels for fit in fits] == [2] * 4
    assert table["model"].unique().tolist() == ["NODE18", "ResNet18"]

    data = fits[0].datamodule
    data.setup("test")
    images, labels = map(torch.cat, zip(*list(data.test_dataloader())[:2], strict=True))
    tasks = [Classifier.load_from_checkpoint(fit.run_dir / "checkpoints" / "best.ckpt") for fit in fits[::2]]
    predicted = torch.stack([task.eval()(images).argmax(1) for task in tasks], 1)
    correct = predicted == labels[:, None]
    rows = table.set_index(["model", "rating", "subset"]).loc["NODE18"]
    assert rows.loc[("class", "all"), "icc1"] == pytest.approx(icc(predicted).icc1)
    assert rows.loc[("correct", "missed"), "icc1k_low"] == pytest.approx(
        icc(correct[~correct.all(1)]).icc1k_interval[0]
    )
    accuracies = pd.read_csv(tmp_path / "reliability-runs.csv")["accuracy"][:2]
    assert accuracies.tolist() == pytest.approx((100 * correct.double().mean(0)).tolist())

    loaded = study("reliability", "--checkpoints", tmp_path / "runs", "--trainer.limit_test_batches=2")
    pd.testing.assert_frame_equal(loaded.sort_values("model", kind="stable", ignore_index=True), table)
    assert len(fits) == 4
