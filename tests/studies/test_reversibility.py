import math

import torch

from nodeflow import Solver
from nodeflow.studies.reversibility import _round_trip


def test_the_way_back_misses_by_less_at_a_tighter_tolerance(study):
    table = study("reversibility", "--tolerances=[1e-3, 1e-5]", "--oscillator_time=10", "--image_time=0.2")
    errors = table.set_index(["problem", "tolerance"])["relative_error"]
    assert all(
        errors[problem, 1e-3] > errors[problem, 1e-5] > 0 for problem in ("van der Pol", "convolution")
    )


def test_the_error_is_that_of_eulers_closed_form():
    start = torch.tensor([3.0], dtype=torch.float64)
    there, back, row = _round_trip(lambda t, z: z, start, [0.0, 1.0], Solver("euler", step_size=0.5))
    assert (there[-1].item(), back[0].item()) == (3 * 1.5**2, 3 * 0.75**2)
    assert row == {"relative_error": 1 - 0.75**2, "nfe_forward": 2, "nfe_back": 2}


def test_a_way_back_that_diverges_is_a_result():
    # One Euler step from 4 overshoots to -12, from where the way back leaves the field's domain.
    *_, row = _round_trip(
        lambda t, z: -8 * z.sqrt(), torch.tensor(4.0), [0.0, 1.0], Solver("euler", step_size=1)
    )
    assert row["relative_error"] == math.inf


def test_a_models_blocks_are_reversed_with_their_own_solver(study, trained):
    checkpoint = ["--ckpt_path", trained.run_dir / "checkpoints" / "best.ckpt"]
    table = study("reversibility", *checkpoint, "--model.solver.method=rk4", "--model.solver.step_size=0.1")
    assert table["nfe_back"].tolist() == [40] * 4
    assert table["relative_error"].between(0, 1e-2, inclusive="neither").all()
