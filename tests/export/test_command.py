from unittest.mock import Mock

import pytest
import torch

from nodeflow.main import main
from nodeflow.tasks import Classifier
from tests.checkpoint.stand_ins import FORMAT_1, write_images
from tests.command_line import run_cli
from tests.export.models import classifier, run_exported
from tests.tiny import own_trainer

OLD = f"--ckpt_path={FORMAT_1 / 'resnet18/last.ckpt'}"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "nodeflow.data.images.download.urlopen", Mock(side_effect=AssertionError("a download"))
    )


def assert_exports(checkpoint, flags, capsys, *phrases):
    main(["export", f"--ckpt_path={checkpoint}", "--output=out/model.pt2", *flags])
    printed = capsys.readouterr().out
    assert [phrase for phrase in phrases if phrase not in printed] == []
    model = Classifier.load_from_checkpoint(checkpoint)
    images = torch.rand(3, model.preprocessing.channels, 10, 10)
    torch.testing.assert_close(
        run_exported("out/model.pt2", images), model.classify(images), atol=0.01, rtol=0
    )


def test_a_network_of_the_user_s_is_exported_with_its_training_images_and_without(tmp_path, capsys):
    write_images(tmp_path / "photos", 2, 10, (8, 8, 3))
    own = ["--model.network=tests.export.models.Net", "--data.root=photos", "--data.image_size=8"]
    run = run_cli(
        "runs",
        "fit",
        "--config=image_folder.yaml",
        *own,
        "--model.solver.step_size=1",
        "--trainer.max_epochs=1",
    )
    checkpoint = run.run_dir / "checkpoints/best.ckpt"
    assert_exports(checkpoint, own[:1], capsys, "its validation images", "of 2 images", "1 in body")
    (tmp_path / "photos").rename(tmp_path / "moved")
    assert_exports(checkpoint, own[:1], capsys, "random images", "of 256 images")
    assert_exports(checkpoint, [own[0], "--input=moved"], capsys, "images from moved", "of 20 images")


@pytest.mark.slow
def test_an_old_resnet_is_exported_and_nothing_else_is_written(tmp_path, capsys):
    assert_exports(
        FORMAT_1 / "resnet18/last.ckpt", [], capsys, "the same class for 256 of 256", "N x 1 x H x W"
    )
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "model.pt2"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cifar100", "mnist", "image_folder"])
def test_an_old_node18_is_exported_without_its_data(name, capsys):
    assert_exports(FORMAT_1 / name / "last.ckpt", [], capsys, "random images", "in stages.stage4.body")


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ([], "needs trained weights"),
        ([OLD], "needs --output"),
        ([OLD, "--output=model.pt"], r"must end in \.pt2 .* or \.onnx"),
        ([OLD, "--output=model.pt2", "--input=typo"], "no folder .*typo"),
        (["--ckpt_path=typo.ckpt", "--output=model.pt2"], "no checkpoint file at typo"),
        (
            [f"--ckpt_path={FORMAT_1 / 'rnn/last.ckpt'}", "--output=model.pt2"],
            "Only image .*SeriesFit.*predict",
        ),
        ([f"--ckpt_path={FORMAT_1 / 'epidemic/last.ckpt'}", "--output=model.pt2"], "Only image .*ODEFit"),
    ],
)
def test_a_faulty_command_ends_in_one_message(tmp_path, args, message):
    with pytest.raises(SystemExit, match=f"^error: .*{message}"):
        main(["export", *args])
    assert not list(tmp_path.iterdir())


def test_the_help_names_the_options(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["export", "--help"])
    assert "model.onnx" in capsys.readouterr().out


def test_a_checkpoint_from_python_points_to_the_function(tmp_path):
    model, trainer = classifier(), own_trainer(tmp_path)
    trainer.strategy.connect(model)
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(SystemExit, match=r"lacks its network.*export_classifier"):
        main(["export", "--ckpt_path=own.ckpt", "--output=model.pt2"])
