from functools import partial

import pytest

from nodeflow import networks
from tests.equations import Spring


@pytest.mark.parametrize(
    ("network", "setting"),
    [
        (networks.GapRNN, "hidden_size"),
        (networks.GRUD, "features"),
        (networks.ODERNN, "hidden_size"),
        (networks.Gravity, "bodies"),
        (networks.GravityNODE, "bodies"),
        (networks.OrbitLSTM, "hidden_size"),
        (partial(networks.WithNeuralTerm, Spring(), state_scale=[1.0, 1.0]), "width"),
    ],
)
def test_a_negative_size_is_named(network, setting):
    with pytest.raises(ValueError, match=f"^{setting} must be positive"):
        network(**{setting: -1})
