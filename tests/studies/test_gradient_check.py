import copy
import math

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver
from nodeflow.studies import check_gradients


class Decay(ODEBlock):
    def __init__(self, solver):
        super().__init__(solver=solver)
        self.rate = nn.Parameter(torch.tensor(-1.0, dtype=torch.float64))

    def dynamics(self, t, z):
        return self.rate * z


class Noisy(ODEBlock):
    def __init__(self):
        super().__init__(solver=Solver("rk23", rtol=1e-3, atol=1e-3, warm_start=True))
        self.layers = nn.Sequential(nn.Linear(3, 3), nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout())

    def dynamics(self, t, z):
        return self.layers(z)


def test_the_error_is_the_distance_from_the_closed_form():
    block = Decay(Solver("euler", step_size=0.25))
    table = check_gradients(block, lambda: block(torch.ones((), dtype=torch.float64))).set_index("gradient")
    assert table.loc["aca", "relative_error"] == pytest.approx(0.75**3 * math.e - 1, rel=1e-5)
    assert table.loc["aca", ["nfe_forward", "nfe_backward"]].tolist() == [4, 0]
    assert table.loc["adjoint", "relative_error"] != pytest.approx(table.loc["aca", "relative_error"])


def test_every_solve_has_the_same_noise_and_the_model_is_left_alone():
    block, z = Noisy().double(), torch.randn(8, 3, dtype=torch.float64)
    block(z)
    before = block.solver, block.warm_step, copy.deepcopy(block.state_dict()), torch.get_rng_state()
    table = check_gradients(block, lambda: block(z).square().mean())
    assert (table["relative_error"] < 0.05).all()
    assert (block.solver, block.warm_step) == before[:2]
    torch.testing.assert_close((block.state_dict(), torch.get_rng_state()), before[2:], rtol=0, atol=0)
    assert all(parameter.grad is None for parameter in block.parameters())


def test_a_reference_that_rounding_keeps_loose_is_pointed_out():
    block = Decay(Solver()).float()
    with pytest.warns(UserWarning, match="float64"):
        check_gradients(block, lambda: block(torch.ones(())))


@pytest.mark.filterwarnings("error")
def test_the_unused_tolerance_of_fixed_steps_causes_no_warning():
    block = Decay(Solver("euler", step_size=0.25)).float()
    table = check_gradients(block, lambda: block(torch.ones(())))
    assert table["relative_error"][0] == pytest.approx(0.75**3 * math.e - 1, rel=1e-3)


def test_a_recipe_is_checked_with_the_weights_of_its_checkpoint(study, tiny, trained):
    fresh = study("gradient-check", *tiny, "--tolerance=1e-3")
    table = study(
        "gradient-check", "--ckpt_path", trained.run_dir / "checkpoints" / "last.ckpt", "--tolerance=1e-3"
    )
    assert table["gradient"].tolist() == ["aca", "adjoint", "naive", "aca at 1e-02"]
    assert table["relative_error"].gt(0).all()
    assert table["relative_error"][0] != fresh["relative_error"][0]
