import math

import pytest
import torch

from nodeflow import Solver
from nodeflow.data import ThreeBody
from nodeflow.networks import Gravity, GravityNODE, OrbitLSTM
from nodeflow.networks.physics.gravity import AugmentedPositions

TIME = torch.tensor(0.0)


def test_gravity_follows_scipys_orbits_of_four_bodies():
    masses, (positions, velocities) = [1.0, 0.5, 2.0, 0.1], torch.randn(2, 4, 3).tolist()
    data = ThreeBody(masses, positions, velocities, horizon=0.3, points=5)
    data.setup("test")
    block = Gravity(masses, **data.network_args)
    block.solver = Solver("dopri8", rtol=1e-11, atol=1e-11)
    (truth,) = data.testing
    states = block.trajectory(truth.initial_state, truth.times)
    torch.testing.assert_close(states[:, :12], truth.values[:, :12], rtol=0, atol=1e-8)


def test_a_guess_for_another_number_of_bodies_is_refused():
    with pytest.raises(ValueError, match="3 bodies"):
        Gravity([1.0, 2.0])


def test_augmented_positions_hold_the_gap_over_each_power_of_its_length():
    features = AugmentedPositions(2)(torch.tensor([3.0, 4, 1, 0, 0, 1]))
    gaps = [part / 5**power for power in range(4) for part in (3, 4, 0)]
    assert features.tolist() == pytest.approx([3, 4, 1, 0, 0, 1, *gaps])


def test_the_node_can_express_newtons_law():
    node, z = GravityNODE(bodies=2).double(), torch.randn(5, 12, dtype=torch.float64)
    node.symmetric.weight.data = z.new_tensor([[0, 0, 0, -math.e], [0, 0, 0, 2]])
    torch.testing.assert_close(node.dynamics(TIME, z), Gravity([2, math.e], bodies=2).dynamics(TIME, z))


def test_the_nodes_regression_finds_newtons_law_in_exact_positions():
    data, node = ThreeBody(), GravityNODE().double()
    data.setup("fit")
    (seen,) = data.training
    node.guess_parameters(seen.times, seen.values)
    elsewhere = torch.randn(18, dtype=torch.float64)
    expected = Gravity(data.masses.tolist(), **data.network_args).dynamics(TIME, elsewhere)
    torch.testing.assert_close(node.dynamics(TIME, elsewhere), expected, rtol=0, atol=1e-2)


def test_the_lstm_names_data_that_is_not_its_bodies_positions():
    with pytest.raises(ValueError, match="3 bodies, but the data has 2"):
        OrbitLSTM()(torch.zeros(1, 5, 2))
