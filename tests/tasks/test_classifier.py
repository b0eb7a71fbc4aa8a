import copy
from functools import partial

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn

from nodeflow.data import Digits, ImageFolder, Preprocessing
from nodeflow.tasks import Classifier
from tests.image_fixtures import write_class_folders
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


def digit_network():
    return nn.Sequential(nn.Flatten(), nn.Dropout(0.1), nn.BatchNorm1d(64), nn.Linear(64, 10))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A classifier of digits from a Trainer of the user's, loaded again, and its test accuracy."""
    path = tmp_path_factory.mktemp("digits") / "model.ckpt"
    torch.manual_seed(0)
    task = Classifier(digit_network(), optimizer=partial(torch.optim.Adam, lr=0.03))
    trainer = own_trainer(path.parent, max_epochs=3)
    trainer.fit(task, Digits())
    trainer.save_checkpoint(path, weights_only=True)
    (metrics,) = trainer.test(task, Digits(), verbose=False)
    return Classifier.load_from_checkpoint(path, network=digit_network()), metrics["test/acc"]


@pytest.fixture(scope="module")
def digits():
    """The test images in [0, 1] and their labels, straight from scikit-learn."""
    data, source = Digits(), load_digits()
    data.setup("predict")
    chosen = list(map(int, data.predict_names))
    return (torch.tensor(source.images[chosen, None]) * 255 / 16).round() / 255, torch.tensor(
        source.target[chosen]
    )


def test_a_loaded_classifier_has_its_test_accuracy_also_in_training_mode(trained, digits):
    (model, accuracy), (images, labels) = trained, digits
    probabilities = model.train().classify(images)
    assert (probabilities.argmax(1) == labels).float().mean() == pytest.approx(accuracy) and accuracy > 0.85
    assert model.training and not probabilities.requires_grad and model.classes == list("0123456789")
    torch.testing.assert_close(probabilities, model.eval()((images.float() - 0.305) / 0.376).softmax(1))


def test_the_same_images_in_another_form_get_the_same_answer(trained, digits):
    model, images = trained[0], digits[0][:5]
    expected = model.classify(images)
    for other in ((images * 255).round().byte(), images.numpy(), images.half(), images.expand(-1, 3, -1, -1)):
        torch.testing.assert_close(model.classify(other), expected, atol=2e-3, rtol=0)
    torch.testing.assert_close(model.classify(images[0]), expected[0])
    torch.testing.assert_close(copy.deepcopy(model).double().classify(images.float()), expected)
    with pytest.raises(TypeError, match="decode_image"):
        model.classify("photo.png")


def test_images_go_to_the_model_s_device_and_the_answer_comes_back(trained, digits, stand_in):
    model, images = trained[0], digits[0][:5]
    moved = copy.deepcopy(model).to(stand_in.device)
    torch.testing.assert_close(moved.classify(images), model.classify(images))


def test_a_datamodule_of_the_user_s_may_state_its_preprocessing(tmp_path):
    task, data = Classifier(nn.Sequential(nn.Flatten(), nn.Linear(2, 3))), Blobs()
    own_trainer(tmp_path).fit(task, data)
    with pytest.raises(ValueError, match=r"Preprocessing\(size, channels, mean, std\)"):
        task.classify(torch.ones(1, 1, 1, 2))
    data.preprocessing = Preprocessing((1, 2), 1, mean=0.5, std=0.1)
    (trainer := own_trainer(tmp_path)).fit(task, data)
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    loaded = Classifier.load_from_checkpoint(tmp_path / "own.ckpt", network=task.network)
    torch.testing.assert_close(
        loaded.classify(torch.ones(1, 1, 1, 2)), task(torch.full((1, 2), 5.0)).softmax(1)
    )


def test_a_network_may_flatten_with_view(tmp_path, digits):
    class Viewing(nn.Conv2d):
        def forward(self, images):
            return super().forward(images).view(len(images), -1)

    task, trainer = Classifier(Viewing(1, 3, 7)), own_trainer(tmp_path, max_steps=1)
    trainer.fit(task, Digits())
    predicted = torch.cat(trainer.predict(task, Digits()))
    channels_last = digits[0].float().movedim(1, 3).clone(memory_format=torch.contiguous_format).movedim(3, 1)
    torch.testing.assert_close(task.classify(channels_last), predicted)


def test_fine_tuning_takes_the_new_data_s_classes_and_preprocessing(trained, tmp_path):
    model, root = copy.deepcopy(trained[0]), write_class_folders(tmp_path / "pets", ["cat", "dog"], 4)
    own_trainer(tmp_path).fit(model, ImageFolder(root, image_size=8, grayscale=True))
    assert (model.classes, model.preprocessing) == (["cat", "dog"], Preprocessing(8, 1, 0.5, 0.25))


def test_the_test_names_the_worst_classes(tmp_path, caplog):
    task = Classifier(nn.Identity())
    task.classes = ["ant", "bee", "cat", "dog"]
    samples = list(zip(torch.eye(4)[[0, 1, 0, 0]], [0, 1, 1, 2], strict=True))
    with caplog.at_level("INFO", "lightning.pytorch"):
        own_trainer(tmp_path).test(task, torch.utils.data.DataLoader(samples, 2), verbose=False)
    assert "Lowest accuracy: cat (0.00), bee (0.50)" in caplog.messages
