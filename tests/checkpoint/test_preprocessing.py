"""A classifier's checkpoint knows how to prepare an image, also one from before that was stored."""

import numpy as np
import pytest
import torch
from PIL import Image

from nodeflow.data import CIFAR100, Preprocessing
from nodeflow.tasks import Classifier
from tests.checkpoint.stand_ins import FORMAT_1, pattern, write_data
from tests.command_line import run_cli
from tests.image_fixtures import read_split
from tests.tiny import own_trainer

CIFAR_10 = Preprocessing(32, 3, (0.4914, 0.4822, 0.4465), (0.2023, 0.1994, 0.2010))
CIFAR_100 = Preprocessing(32, 3, (0.5071, 0.4865, 0.4409), (0.2673, 0.2564, 0.2762))
TRAINED_WITH = {
    "resnet18": Preprocessing(8, 1, 0.305, 0.376),
    "cifar10": CIFAR_10,
    "cifar100": CIFAR_10,
    "mnist": Preprocessing(28, 1, 0.1307, 0.3081),
    "fashion_mnist": Preprocessing(28, 1, 0.2860, 0.3530),
    "image_folder": Preprocessing(8, 3, 0.5, 0.25),
    "image_folder_16_bit": Preprocessing(8, 1, 0.5, 0.25),
    "image_folder_12_bit": Preprocessing(8, 1, 0.5, 0.25, pixel_range=(0, 4095)),
}


@pytest.fixture(scope="module")
def stand_ins(tmp_path_factory):
    write_data(folder := tmp_path_factory.mktemp("stand_ins"))
    return folder


def load_edited(name, folder, edit):
    checkpoint = torch.load(FORMAT_1 / name / "last.ckpt", weights_only=True)
    edit(checkpoint["nodeflow"]["config"])
    torch.save(checkpoint, folder / "edited.ckpt")
    return Classifier.load_from_checkpoint(folder / "edited.ckpt")


@pytest.mark.parametrize("name", TRAINED_WITH)
def test_a_stored_run_knows_its_preprocessing(name):
    assert Classifier.load_from_checkpoint(FORMAT_1 / name / "last.ckpt").preprocessing == TRAINED_WITH[name]


def test_an_old_run_from_python_is_known_by_its_data_s_state(tmp_path):
    assert load_edited("cifar100", tmp_path, lambda config: config.pop("data")).preprocessing == CIFAR_10


@pytest.mark.parametrize(
    ("name", "edit"),
    [
        ("image_folder", lambda config: config.pop("data")),
        ("mnist", lambda config: config["data"].update(class_path="mine.MNIST")),
    ],
)
def test_an_old_run_that_does_not_tell_says_so(tmp_path, name, edit):
    with pytest.raises(ValueError, match=r"does not know.*model\.preprocessing ="):
        load_edited(name, tmp_path, edit).classify(torch.rand(1, 1, 8, 8))


def test_cifar_100_has_its_own_mean_but_an_old_run_keeps_cifar_10_s(stand_ins, tmp_path, monkeypatch):
    monkeypatch.chdir(stand_ins)
    old, data = FORMAT_1 / "cifar100/last.ckpt", CIFAR100("cifar100")
    assert data.preprocessing == CIFAR_100

    own_trainer(tmp_path).test(Classifier.load_from_checkpoint(old), data, verbose=False)
    images, labels = next(iter(data.test_dataloader()))
    expected = (pattern(int(labels[0]), 32, 32, 3) / 255 - CIFAR_10.mean) / CIFAR_10.std
    np.testing.assert_allclose(images[0].movedim(0, 2), expected, atol=1e-5)

    resumed = run_cli(tmp_path, "fit", f"--ckpt_path={old}", "--trainer.max_epochs=2")
    again = Classifier.load_from_checkpoint(resumed.run_dir / "checkpoints/last.ckpt")
    assert again.preprocessing == resumed.datamodule.preprocessing == CIFAR_10


@pytest.mark.filterwarnings("ignore:Some 16-bit images are nearly black")
@pytest.mark.parametrize(("name", "level"), [("image_folder_16_bit", 11), ("image_folder_12_bit", 187)])
def test_a_run_reads_deep_images_as_it_did_in_training(tmp_path, name, level):
    Image.fromarray(np.full((8, 8), 3000, np.uint16)).save(tmp_path / "new.png")
    files = [f"--ckpt_path={FORMAT_1 / name / 'last.ckpt'}", f"--input={tmp_path / 'new.png'}"]
    assert read_split(run_cli(tmp_path, "predict", *files).datamodule, "predict")[0].unique() == level
