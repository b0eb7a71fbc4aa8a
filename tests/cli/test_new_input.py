"""`predict` in a directory that has the new input, and no training data."""

import shutil
from unittest.mock import Mock

import pandas as pd
import pytest
import torch
from torchvision.io import decode_image

from nodeflow.tasks import Classifier
from tests.checkpoint.stand_ins import FORMAT_1, write_images
from tests.command_line import run_cli


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "nodeflow.data.images.download.urlopen", Mock(side_effect=AssertionError("a download"))
    )
    write_images(tmp_path / "new", 2, 2, (32, 32, 3))


def predict(checkpoint, *flags):
    run_cli(
        "runs", "predict", f"--ckpt_path={FORMAT_1 / checkpoint / 'last.ckpt'}", "--output=out.csv", *flags
    )
    return pd.read_csv("out.csv", dtype={"class": str})


def assert_is_what_classify_says(table, checkpoint):
    model = Classifier.load_from_checkpoint(FORMAT_1 / checkpoint / "last.ckpt")
    probabilities, winners = model.classify(
        torch.stack([decode_image(name) for name in table["sample"]])
    ).max(1)
    assert table["class"].tolist() == [model.classes[index] for index in winners]
    # A file is rounded to 8 bits after scaling, and a tensor is not.
    assert table["probability"].tolist() == pytest.approx(probabilities.tolist(), abs=5e-4)


@pytest.mark.parametrize("checkpoint", ["resnet18", "cifar100", "mnist", "image_folder"])
def test_a_folder_of_images_is_all_that_a_classifier_needs(checkpoint, tmp_path):
    table = predict(checkpoint, "--input=new")
    assert len(table) == 4 and {path.name for path in tmp_path.iterdir()} == {"new", "out.csv"}
    assert_is_what_classify_says(table, checkpoint)


@pytest.mark.parametrize("flag", ["--input", "--data.predict_root"])
def test_one_image_will_do(flag, capsys):
    ((sample, name, probability),) = predict("image_folder", f"{flag}=new/class001/0.png").to_numpy()
    assert sample == "new/class001/0.png"
    assert f"{sample}: {name} ({probability:.2f})" in capsys.readouterr().out


def test_a_datamodule_that_cannot_read_images_is_passed_over():
    assert_is_what_classify_says(predict("cifar10", "--data=tests.tiny.Blobs", "--input=new"), "cifar10")


@pytest.mark.parametrize(
    ("checkpoint", "table"), [("latent_ode", "series.csv"), ("lotka_volterra", "hares.csv")]
)
def test_a_new_table_takes_the_place_of_one_that_is_gone(checkpoint, table):
    whole = pd.read_csv(FORMAT_1 / table)
    ids = whole[whole.columns[0]]
    whole[ids == ids[0]].to_csv("new.csv", index=False)
    with pytest.raises(ValueError, match=rf"{table}.*no such file.*--input TABLE"):
        predict(checkpoint)
    found = predict(checkpoint, "--input=new.csv")
    shutil.copy(FORMAT_1 / table, ".")
    expected = predict(checkpoint)
    pd.testing.assert_frame_equal(found, expected[expected[ids.name] == ids[0]], rtol=1e-2)


@pytest.mark.parametrize(
    ("checkpoint", "flags", "message"),
    [
        ("image_folder", [], "no folder .*photos.*--input IMAGE_OR_FOLDER"),
        ("image_folder", ["--input=typo.png"], "--input names typo.png"),
        ("image_folder", [f"--input={FORMAT_1 / 'hares.csv'}"], r"Cannot read the image .*hares\.csv"),
        ("gravity", ["--input=new"], "ThreeBody reads neither"),
    ],
)
def test_a_missing_or_unsuitable_input_is_explained(checkpoint, flags, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        predict(checkpoint, *flags)


def test_the_predictions_never_replace_the_input():
    with pytest.raises(ValueError, match="would replace"):
        predict("image_folder", "--input=new/class000/0.png", "--output=new/class000/0.png")


def test_a_refused_checkpoint_is_named():
    stored = torch.load(FORMAT_1 / "lotka_volterra" / "last.ckpt")
    stored["nodeflow"]["config"]["model"]["init_args"]["network"] = {"class_path": "absent.Equations"}
    torch.save(stored, "other.ckpt")
    with pytest.raises(ValueError, match=r"(?s)absent\.Equations.*is other\.ckpt.*--ckpt_path"):
        run_cli("runs", "predict", "--ckpt_path=other.ckpt")
