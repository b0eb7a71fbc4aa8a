import subprocess
import sys

import pytest
import torch

from examples import bouncing_ball, flow_matching, lightning_module, moons, normalising_flow, plain_loop


def test_the_plain_loop_learns_the_spiral():
    assert plain_loop.main(updates=60) < 0.05


def test_the_moons_are_moved_apart_and_drawn(tmp_path):
    assert moons.main(updates=60, path=tmp_path / "moons.png") > 0.97
    assert (tmp_path / "moons.png").read_bytes().startswith(b"\x89PNG")


def test_the_lightning_module_learns_and_is_monitored(tmp_path):
    metrics = lightning_module.main(epochs=5, log_dir=str(tmp_path))
    assert metrics["val/acc"] > 0.95
    assert metrics["nfe/forward"] > 0


@pytest.mark.slow
def test_the_lightning_script_prints_no_stray_notice(tmp_path):
    done = subprocess.run(
        [sys.executable, lightning_module.__file__], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert not [word for word in ("LeafSpec", "workers", "Tip") if word in done.stderr]


def test_the_flow_is_a_density_that_has_moved_to_the_ring():
    flow, axis = normalising_flow.main(updates=20), torch.linspace(-9, 9, 61)
    with torch.no_grad():
        mass = flow.log_density(torch.cartesian_prod(axis, axis)).exp().sum() * 0.3**2
        assert mass == pytest.approx(1, abs=0.02)
        assert -flow.log_density(normalising_flow.ring(500)).mean() < 3.6  # a standard normal scores 3.86


def test_flow_matching_turns_noise_into_all_four_clusters():
    samples = flow_matching.main(updates=300)
    distances, nearest = torch.cdist(samples, flow_matching.CENTRES.to(samples)).min(dim=1)
    assert distances.median() < 0.5  # the data's is 0.24, and that of the noise 1.9
    assert nearest.bincount(minlength=4).min() > 0.15 * len(samples)


def test_the_ball_recovers_its_restitution():
    assert bouncing_ball.main(updates=8) == pytest.approx(0.8, abs=0.005)
