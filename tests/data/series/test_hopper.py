import sys

import numpy as np
import pytest
import torch

from nodeflow.data import Hopper
from nodeflow.data.series import hopper_simulation
from nodeflow.data.series.hopper_simulation import load_or_simulate, simulate


@pytest.fixture
def simulations(monkeypatch):
    """Random walks in place of the physics; the list gains the result of each simulation."""
    made = []

    def walk(count):
        made.append(np.random.default_rng(0).normal(size=(count, 200, 14)).cumsum(1).astype(np.float32))
        return made[-1]

    monkeypatch.setattr(hopper_simulation, "simulate", walk)
    return made


def hopper(root, **settings):
    data = Hopper(root, sequences=20, **settings)
    data.setup("fit")
    return data


def test_the_simulation_is_what_dm_control_gives_step_by_step(monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    physics = pytest.importorskip("dm_control.suite").load("hopper", "stand").physics
    sequences, random = simulate(2), np.random.RandomState(123)
    np.testing.assert_allclose(sequences[0, 0, :3], [0.34823, 0.14307, -1.09259], atol=1e-5)
    for sequence in sequences:
        with physics.reset_context():
            physics.data.qpos[:] = [*random.uniform(0, 0.5, 2), *random.uniform(-2, 2, 5)]
            physics.data.qvel[:] = random.uniform(-5, 5, 7)
        for state in sequence:
            np.testing.assert_allclose(state, [*physics.data.qpos, *physics.data.qvel], atol=1e-4)
            physics.step()


def test_a_missing_simulator_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dm_control", None)
    with pytest.raises(ImportError, match=r"\.\[mujoco\]"):
        load_or_simulate(tmp_path, 5)


@pytest.mark.parametrize("length", [0, 50, 5000])
def test_the_cache_is_reused_unless_it_was_cut_short(tmp_path, simulations, length):
    load_or_simulate(tmp_path, 5)
    load_or_simulate(tmp_path, 5)
    assert len(simulations) == 1
    (cache,) = (tmp_path / "hopper").iterdir()
    cache.write_bytes(cache.read_bytes()[:length])
    np.testing.assert_array_equal(load_or_simulate(tmp_path, 5), simulations[1])


def test_an_interrupted_write_leaves_nothing_behind(tmp_path, simulations, monkeypatch):
    def interrupted(path, array):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupted)
    with pytest.raises(KeyboardInterrupt):
        load_or_simulate(tmp_path, 5)
    assert not list((tmp_path / "hopper").iterdir())


def test_validation_comes_out_of_the_training_sequences(tmp_path, simulations):
    data = hopper(tmp_path, val_fraction=0.25)
    ids = [[int(series.id) for series in split] for split in (data.training, data.validation, data.testing)]
    assert ids == [list(range(12)), list(range(12, 16)), list(range(16, 20))]


def test_a_shorter_simulation_is_refused_because_its_test_was_trained_on(tmp_path, simulations):
    state = hopper(tmp_path).state_dict()
    hopper(tmp_path).load_state_dict(state)
    with pytest.raises(ValueError, match="trained with sequences 20"):
        Hopper(tmp_path, sequences=10).load_state_dict(state)


def test_training_masks_are_redrawn_and_test_masks_are_not(tmp_path, simulations):
    data = hopper(tmp_path, observed=0.2)
    data.training = data.training[:1]
    for loader, fixed in ((data.train_dataloader, False), (data.test_dataloader, True)):
        (first,), (second,) = loader(), loader()
        assert torch.equal(first.observed, second.observed) == fixed
        assert (first.observed.sum(1) == 20).all() and first.target.all()


def test_errors_are_in_the_published_scale(tmp_path, simulations):
    data = hopper(tmp_path)
    (batch,), (raw,) = data.test_dataloader(), simulations
    published = (data.testing[0].values - raw.min((0, 1))) / raw.max((0, 1))
    np.testing.assert_allclose(
        batch.values[0].diff(dim=0) * batch.unit, np.diff(published, axis=0), atol=1e-6
    )


def test_extrapolation_shows_the_first_half_and_scores_the_second(tmp_path, simulations):
    (batch,) = hopper(tmp_path, extrapolate=True).test_dataloader()
    assert batch.observed[:, :50].any() and not batch.observed[:, 50:].any()
    assert batch.target[:, 50:].all() and not batch.target[:, :50].any()


@pytest.mark.parametrize("setting", [{"observed": 10}, {"sequences": 2}, {"val_fraction": 1.0}])
def test_a_wrong_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Hopper(**setting)
