import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

from nodeflow.data import ImageFolder
from tests.command_line import run_cli
from tests.image_fixtures import read_split, write_class_folders, write_split_folders

SPLITS = ("train", "val", "test")


def split_sizes(data):
    return [len(read_split(data, split)[1]) for split in SPLITS]


def test_classes_and_labels_come_from_the_folders(tmp_path):
    data = ImageFolder(write_class_folders(tmp_path, ["car", "ship", "train"], 10), crop_padding=0)
    assert (data.num_classes, data.classes) == (3, ["car", "ship", "train"])
    assert split_sizes(data) == [24, 3, 3]
    for split in SPLITS:
        images, labels = read_split(data, split)
        assert images[:, 0, 0, 0].tolist() == (2 * labels).tolist()


def test_splits_that_have_a_folder_are_taken_from_it(tmp_path):
    for name, count in {"Training": 5, "valid": 2, "test": 3}.items():
        write_class_folders(tmp_path / name, ["a", "b"], count)
    assert split_sizes(ImageFolder(tmp_path)) == [10, 4, 6]


def test_a_class_missing_from_the_test_folder_does_not_shift_the_labels(tmp_path):
    write_split_folders(tmp_path, 3)
    shutil.rmtree(tmp_path / "test" / "class000")
    assert read_split(ImageFolder(tmp_path), "test")[1].tolist() == [1, 2]


def test_a_class_missing_from_the_training_folder_is_named(tmp_path):
    write_split_folders(tmp_path, 3)
    shutil.rmtree(tmp_path / "train" / "class001")
    with pytest.raises(ValueError, match="class001"):
        ImageFolder(tmp_path).setup("test")


def test_system_files_are_ignored_and_other_files_are_reported(tmp_path):
    write_split_folders(tmp_path, 2)
    (tmp_path / "train" / ".ipynb_checkpoints").mkdir()
    for name in ("._0.png", "Thumbs.db", "photo.heic"):
        (tmp_path / "test" / "class000" / name).write_bytes(b"?")
    (tmp_path / "test" / "class001" / "0.png").rename(tmp_path / "test" / "class001" / "0.PNG")
    with pytest.warns(UserWarning, match=r"1 file\(s\).*photo.heic"):
        assert read_split(ImageFolder(tmp_path), "test")[1].tolist() == [0, 1]


def test_unlabelled_images_are_predicted_under_their_file_names(tmp_path):
    root = write_class_folders(tmp_path / "labelled", ["a", "b"], 2)
    new = write_class_folders(tmp_path, ["new"], 2, size=50) / "new"
    data = ImageFolder(root, image_size=16, grayscale=True, predict_root=new)
    images, labels = read_split(data, "predict")
    assert images.shape == (2, 1, 16, 16)
    assert labels.tolist() == [-1, -1]
    assert [Path(name) for name in data.predict_names] == [new / "0.png", new / "1.png"]


def test_a_users_folders_are_trained_on_and_predicted_from_the_command_line(tmp_path):
    root = write_class_folders(tmp_path / "images", ["cat", "dog", "owl"], 4, size=8)
    flags = [
        f"--data.root={root}",
        "--data.image_size=8",
        "--model.network.width=2",
        "--trainer.max_epochs=1",
    ]
    assert run_cli(tmp_path, "fit", "--config=image_folder.yaml", *flags).model.network.num_classes == 3
    run = run_cli(tmp_path, "predict", "--config=image_folder.yaml", f"--data.predict_root={root / 'owl'}")
    predictions = pd.read_csv(run.run_dir / "predictions.csv")
    assert predictions["sample"].tolist() == [str(root / "owl" / f"{index}.png") for index in range(4)]
    assert set(predictions["class"]) <= {"cat", "dog", "owl"}


def test_a_checkpoint_of_other_classes_is_refused(tmp_path):
    pets = ImageFolder(write_class_folders(tmp_path / "pets", ["cat", "dog"], 1))
    birds = ImageFolder(write_class_folders(tmp_path / "birds", ["owl", "wren"], 1))
    pets.load_state_dict(pets.state_dict())
    with pytest.raises(ValueError, match=r"cat.*owl"):
        birds.load_state_dict(pets.state_dict())


def test_a_wrong_layout_is_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"no folder .*typo"):
        ImageFolder(tmp_path / "typo")
    write_class_folders(tmp_path, ["cat"], 3)
    with pytest.raises(ValueError, match="at least two classes"):
        ImageFolder(tmp_path)
    (tmp_path / "dog").mkdir()
    with pytest.raises(FileNotFoundError, match=r"no images .*dog"):
        ImageFolder(tmp_path).setup("fit")


def test_splits_without_class_folders_are_not_taken_for_classes(tmp_path):
    with pytest.raises(ValueError, match="train must hold one folder of images for each"):
        ImageFolder(write_class_folders(tmp_path, ["train", "test"], 2))


def test_images_that_cannot_fit_in_memory_are_refused_before_decoding(tmp_path):
    with pytest.raises(MemoryError, match="image_size"):
        ImageFolder(write_split_folders(tmp_path, 2), image_size=10**7).setup("test")


def reopen_for_test(root, state, **settings):
    data = ImageFolder(root, **settings)
    data.setup("test")
    data.load_state_dict(state)
    return data.test_dataloader()


@pytest.mark.filterwarnings("error")
def test_a_test_split_that_has_changed_since_training_draws_a_warning(tmp_path):
    trained = ImageFolder(write_class_folders(tmp_path / "old", ["a", "b"], 20, size=4))
    trained.setup("fit")
    state, root = trained.state_dict(), (tmp_path / "old").rename(tmp_path / "moved")
    reopen_for_test(root, state, val_fraction=0.3)
    with pytest.warns(UserWarning, match="test split is not the one"):
        reopen_for_test(root, state, split_seed=1)
    shutil.copy(root / "a" / "0.png", root / "a" / "new.png")
    with pytest.warns(UserWarning, match="test split is not the one"):
        reopen_for_test(root, state)
    reopen_for_test(write_split_folders(tmp_path / "own", 2), state | {"classes": ["class000", "class001"]})


@pytest.mark.parametrize(
    ("folders", "message"),
    [(["train", "eval"], r"Left out \['eval'\]"), (["seg_train", "seg_test"], "seg_test is read as a class")],
)
def test_a_split_under_an_unknown_name_draws_a_warning(tmp_path, folders, message):
    for name in folders:
        write_class_folders(tmp_path / name, ["a", "b"], 1)
    with pytest.warns(UserWarning, match=message):
        ImageFolder(tmp_path)


def test_holding_out_every_image_is_refused(tmp_path):
    with pytest.raises(ValueError, match="leaves none for training"):
        ImageFolder(write_class_folders(tmp_path, ["a", "b"], 1), test_fraction=0.9).setup("fit")


def test_a_folder_that_is_missing_or_cannot_be_read_is_named(tmp_path, monkeypatch):
    root = write_class_folders(tmp_path, ["a", "b"], 3)
    with pytest.raises(FileNotFoundError, match=r"no folder .*typo"):
        ImageFolder(root, predict_root=root / "typo").setup("predict")

    def scandir(path, original=os.scandir):
        if Path(path).name == "locked":
            raise PermissionError(path)
        return original(path)

    (root / "a" / "locked").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    with pytest.raises(PermissionError, match="locked"):
        ImageFolder(root).setup("fit")


def test_a_fit_says_what_it_has_found(tmp_path, caplog):
    for name, count in {"train": 2, "val": 1, "test": 1}.items():
        write_class_folders(tmp_path / name, "abcdefghijk"[: 2 if name == "test" else None], count, size=4)
    with caplog.at_level("INFO", "lightning.pytorch"):
        ImageFolder(tmp_path, train_size=11).setup("fit")
    assert "11 classes: a, b, c, d, e, ..., k. Images: 11 training, 11 validation, 2 test." in caplog.messages
