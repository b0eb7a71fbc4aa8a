import pytest
import torch

from nodeflow.data import ThreeBody

PAIR = {"masses": (1, 1), "positions": [[1, 0, 0], [-1, 0, 0]], "gravity": 4.0}


def test_the_default_system_is_the_papers():
    data = ThreeBody()
    data.setup("test")
    (seen,), (truth,) = data.training, data.testing
    assert (len(seen.times), seen.times[-1], truth.times[-1]) == (1000, 1, 2)
    assert truth.values[-1, :3].tolist() == pytest.approx([0.4581, 0.6507, 0.9389], abs=1e-4)
    assert truth.values[:, 9:].isnan().all()


def test_noise_touches_only_the_training_copy_of_a_circular_orbit():
    data = ThreeBody(**PAIR, velocities=[[0, 1, 0], [0, -1, 0]], noise=0.1)
    data.setup("test")
    (seen,), (truth,) = data.training, data.testing
    torch.testing.assert_close(truth.values[:, 0], truth.times.cos(), rtol=0, atol=1e-11)
    assert (seen.values - truth.values[:1000])[:, :6].std().item() == pytest.approx(0.1, rel=0.05)


def test_a_collision_in_the_truth_is_reported_with_its_time():
    data = ThreeBody(**PAIR, velocities=[[0, 0, 0]] * 2, horizon=2.0)
    with pytest.raises(ValueError, match=r"collide just after t = 1\.1"):  # free fall takes pi / sqrt(8)
        data.setup("fit")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"masses": (1, -1, 1)}, "positive"),
        ({"masses": (1, 1)}, "positions must be 2 lists"),
        ({"positions": [[0, 0, 0]] * 3}, "same place"),
        ({"test_horizon": 0.5}, "test_horizon"),
        ({"gravity": float("nan")}, "gravity"),
        ({"points": 1}, "points"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        ThreeBody(**settings)
