import math

import pytest

from nodeflow.callbacks.best_and_last import BestAndLast
from nodeflow.checkpoint import read_checkpoint
from nodeflow.tasks import Classifier
from tests.tiny import Blobs, Net, own_trainer


class Scored(Classifier):
    def validation_step(self, batch, batch_idx):
        self.log("val/score", [math.nan, 1.0, 3.0, 1.0, 2.0][self.current_epoch])


def fit(root, monitor, mode):
    keeper = BestAndLast(root, monitor, mode)
    trainer = own_trainer(root, keeper, enable_checkpointing=True, max_epochs=5)
    trainer.fit(Scored(Net(3, width=1)), Blobs(count=4, held_out=1))


@pytest.mark.parametrize(("mode", "epoch"), [("max", 2), ("min", 3)])
def test_best_follows_the_metric_and_last_the_epoch(tmp_path, mode, epoch):
    fit(tmp_path, "val/score", mode)
    assert read_checkpoint(tmp_path / "best.ckpt")["epoch"] == epoch
    assert read_checkpoint(tmp_path / "last.ckpt")["epoch"] == 4


def test_a_metric_that_is_never_logged_is_an_error(tmp_path):
    with pytest.raises(ValueError, match=r"'val/scor'.*'val/score'"):
        fit(tmp_path, "val/scor", "max")
