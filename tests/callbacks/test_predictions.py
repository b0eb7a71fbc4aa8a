import pytest

from nodeflow.callbacks.predictions import PredictionWriter
from nodeflow.tasks import Task
from tests.tiny import Blobs, Net, own_trainer


class Mute(Task):
    def training_step(self, batch, batch_idx):
        pytest.fail("predicted first")

    predict_step = training_step


def test_a_task_that_cannot_write_is_refused_before_predicting(tmp_path):
    with pytest.raises(TypeError, match="Mute must define write_predictions"):
        own_trainer(tmp_path, PredictionWriter(tmp_path / "out.csv")).predict(Mute(Net()), Blobs())
