"""Whole models that earlier releases pickled must open. When one fails, mend the code and not the files."""

from importlib import import_module

import pytest
import torch

from nodeflow import moved, networks
from tests.checkpoint.store_pickles import NAMES, checksum, checksums_beside, outputs, path_of
from tests.command_line import run_cli


def unpickle(name):
    path = path_of(name)
    assert checksum(path) == checksums_beside(path)[name]
    return torch.load(path, weights_only=False)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickled_model_gives_the_outputs_that_it_gave(name):
    model, inputs, expected = unpickle(name)
    torch.testing.assert_close(outputs(name, model, inputs), expected, rtol=1e-4, atol=1e-5)


def test_a_pickled_block_keeps_its_settings_and_statistics():
    (block,), *_ = unpickle("own_tableau")
    assert str(block.solver) == "ralston(rtol=0.001, atol=1e-05, gradient=aca, warm_start=True)"
    assert block.stats.accepted > 0 and block.warm_step > 0
    assert "accepted" in repr(block.stats)


@pytest.mark.parametrize(("old", "new"), moved.MODULES.items())
def test_an_old_module_is_the_new_one(old, new):
    assert import_module(old) is import_module(new)


@pytest.mark.parametrize("module", moved.CLASSES)
def test_a_renamed_class_is_found_under_its_old_name(module):
    for old, new in moved.CLASSES[module].items():
        assert getattr(import_module(module), old) is getattr(import_module(moved.MODULES[module]), new)


def test_a_config_may_name_a_class_by_its_old_module(tmp_path):
    old = ["--model.network=nodeflow.networks.node18.NODE18", "--data=nodeflow.data.digits.Digits"]
    small = ["--model.network.width=1", "--trainer.fast_dev_run=1"]
    history = "--trainer.callbacks+=nodeflow.studies.history.History"
    run = run_cli(tmp_path, "fit", "--config=digits.yaml", *old, *small, history)
    assert isinstance(run.model.network, networks.NODE18) and run.trainer.global_step == 1
