"""Whole models that the first release pickled must open. When one fails, mend the code and not the files."""

import json

import pytest
import torch

from tests.checkpoint.store_pickles import CHECKSUMS, MODELS, PICKLES, checksum, outputs


def unpickle(name):
    path = PICKLES / f"{name}.pt"
    assert checksum(path) == json.loads(CHECKSUMS.read_text())[name]
    return torch.load(path, weights_only=False)


@pytest.mark.parametrize("name", MODELS)
def test_a_pickled_model_gives_the_outputs_that_it_gave(name):
    model, inputs, expected = unpickle(name)
    torch.testing.assert_close(outputs(model, inputs), expected, rtol=1e-4, atol=1e-5)


def test_a_pickled_block_keeps_its_settings_and_statistics():
    (block,), *_ = unpickle("own_tableau")
    assert str(block.solver) == "ralston(rtol=0.001, atol=1e-05, gradient=aca, warm_start=True)"
    assert block.stats.accepted > 0 and block.warm_step > 0
    assert "accepted" in repr(block.stats)
