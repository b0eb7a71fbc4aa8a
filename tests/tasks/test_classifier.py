import pytest
import torch
from torch import nn

from nodeflow.tasks import Classifier
from tests.tiny import Blobs, own_trainer


def test_metrics_are_means_over_samples_and_are_not_smoothed(tmp_path):
    task, data = Classifier(nn.Linear(2, 3), label_smoothing=0.5), Blobs(held_out=19)
    points, labels = data.test_dataloader().dataset.tensors
    logits = task(points).detach()
    (metrics,) = own_trainer(tmp_path).test(task, data, verbose=False)
    assert metrics["test/acc"] == pytest.approx((logits.argmax(1) == labels).sum() / 19)
    assert metrics["test/loss"] == pytest.approx(nn.functional.cross_entropy(logits, labels))


def test_a_class_name_stays_text_in_a_spreadsheet(tmp_path):
    task, data = Classifier(nn.Identity()), Blobs(held_out=1, num_classes=2)
    data.classes[0] = "=1+1"
    task.write_predictions(own_trainer(tmp_path).predict(task, data), tmp_path / "out.csv")
    assert "'=1+1" in (tmp_path / "out.csv").read_text()


def test_more_classes_in_the_data_than_in_the_network_is_explained(tmp_path):
    with pytest.raises(ValueError, match=r"2 outputs.*3 classes"):
        own_trainer(tmp_path).fit(Classifier(nn.Linear(2, 2)), Blobs())


def test_an_output_that_no_class_has_is_written_as_its_number(tmp_path):
    task = Classifier(nn.Linear(2, 5))
    own_trainer(tmp_path).predict(task, Blobs(num_classes=2))
    task.write_predictions([torch.eye(5)[[1, 4]]], tmp_path / "out.csv")
    rows = (tmp_path / "out.csv").read_text().splitlines()[1:]
    assert [row.split(",")[1].strip('"') for row in rows] == ["corner 1", "4"]


def test_negative_label_smoothing_is_refused():
    with pytest.raises(ValueError, match="label_smoothing"):
        Classifier(nn.Identity(), label_smoothing=-0.1)
