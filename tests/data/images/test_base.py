from itertools import product

import pytest
import torch
from sklearn.datasets import load_digits
from torchvision.transforms.v2 import functional as reference

from nodeflow.data import Digits
from nodeflow.data.images.batches import EpochSampler, ImageBatcher
from tests.image_fixtures import read_split


def rows(images):
    return {tuple(image.flatten().tolist()) for image in images}


def noise_batcher(count, **options):
    images = torch.randint(1, 256, (count, 5, 5, 3), dtype=torch.uint8)
    return ImageBatcher(images, torch.arange(count), (0.4, 0.5, 0.6), (0.1, 0.2, 0.3), **options)


def test_the_splits_are_disjoint_and_together_hold_every_digit():
    splits = [rows(read_split(Digits(batch_size=2000), split)[0]) for split in ("train", "val", "test")]
    originals = rows((torch.tensor(load_digits().images) * 255 / 16).round())
    assert [len(split) for split in splits] == [1294, 144, 359]
    assert set.union(*splits) == originals


def test_held_out_images_have_the_classes_in_proportion():
    _, labels = read_split(Digits(), "test")
    expected = 0.2 * torch.tensor(load_digits().target).bincount()
    assert (labels.bincount() - expected).abs().max() <= 1


def test_the_split_follows_its_own_seed_and_not_the_runs(monkeypatch):
    first = read_split(Digits(), "val")[0]
    monkeypatch.setenv("PL_GLOBAL_SEED", "7")
    torch.manual_seed(7)
    assert torch.equal(read_split(Digits(), "val")[0], first)
    assert not torch.equal(read_split(Digits(split_seed=1), "val")[0], first)


def test_train_size_keeps_a_balanced_subset_and_the_same_validation_split():
    assert read_split(Digits(train_size=50), "train")[1].bincount().tolist() == [5] * 10
    assert torch.equal(read_split(Digits(train_size=50), "val")[0], read_split(Digits(), "val")[0])


def test_evaluation_is_not_augmented():
    augmented = read_split(Digits(crop_padding=2, flip=True), "val")[0]
    assert torch.equal(augmented, read_split(Digits(), "val")[0])


def test_augmentation_yields_exactly_torchvisions_crops_and_flips():
    batcher = noise_batcher(300, crop_padding=1, flip=True)
    images, _ = batcher(list(range(300)))
    padded = reference.pad(batcher.images.permute(0, 3, 1, 2) / 255, [1])
    matches = []
    for top, left, flip in product(range(3), range(3), (False, True)):
        crop = reference.crop(padded, top, left, 5, 5)
        expected = reference.normalize(
            reference.hflip(crop) if flip else crop, (0.4, 0.5, 0.6), (0.1, 0.2, 0.3)
        )
        matches.append((images - expected).abs().amax((1, 2, 3)) < 1e-5)
    assert (torch.stack(matches).sum(0) == 1).all()
    assert torch.stack(matches).any(1).all()
    assert images.is_contiguous(memory_format=torch.channels_last)


def test_an_epoch_depends_on_seed_and_number_alone(monkeypatch):
    def last_of(epochs, seed):
        monkeypatch.setenv("PL_GLOBAL_SEED", str(seed))
        data = Digits(crop_padding=1, flip=True)
        data.setup("fit")
        loader = data.train_dataloader()
        for epoch in epochs:
            loader.sampler.set_epoch(epoch)
            images = torch.cat([images for images, _ in loader])
        return images

    state = torch.get_rng_state()
    uninterrupted = last_of([0, 1, 2], seed=0)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(last_of([2], seed=0), uninterrupted)
    assert not torch.equal(last_of([1], seed=0), uninterrupted)
    assert not torch.equal(last_of([1], seed=1), uninterrupted)


def test_ranks_share_out_the_epoch_that_one_process_would_see():
    batcher = noise_batcher(12, crop_padding=1, flip=True)

    def epoch(ranks, rank):
        sampler = EpochSampler(batcher, 0, ranks, rank)
        sampler.set_epoch(3)
        return batcher(list(sampler))[0]

    assert torch.equal(torch.stack([epoch(2, 0), epoch(2, 1)], 1).flatten(0, 1), epoch(1, 0))


@pytest.mark.parametrize(("train_size", "sizes"), [(33, [16, 16]), (10, [10])])
def test_a_short_last_batch_is_dropped_unless_it_is_the_only_one(train_size, sizes):
    data = Digits(batch_size=16, train_size=train_size)
    data.setup("fit")
    assert [len(labels) for _, labels in data.train_dataloader()] == sizes


def test_predictions_are_named_by_their_position_in_the_data_set():
    data = Digits()
    _, labels = read_split(data, "predict")
    assert labels.tolist() == load_digits().target[list(map(int, data.predict_names))].tolist()


@pytest.mark.parametrize(
    ("name", "value"), [("batch_size", 0), ("val_fraction", 10), ("train_size", 1), ("crop_padding", 8)]
)
def test_a_bad_setting_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        Digits(**{name: value})
