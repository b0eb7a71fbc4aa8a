"""Equations with inputs, against SciPy from one row to the next."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn

from nodeflow import ODEBlock, Solver, SolverError
from nodeflow.data import TrajectoryTable
from nodeflow.networks import WithNeuralTerm
from nodeflow.tasks.fitting.simulation import simulator
from nodeflow.tasks.fitting.simulation.equations import check_equations
from nodeflow.tasks.fitting.simulation.simulator import Simulator
from tests.equations import Drug

THETA, NAN = np.array([0.7, 1.3]), np.nan
ROWS = pd.DataFrame(
    [
        ("a", 1.0, 2.0, 1.0, 0.0, 3.0, 1.0),
        ("a", 1.5, NAN, NAN, NAN, NAN, 1.0),
        ("a", 1.7, NAN, -9.0, 2.0, NAN, NAN),
        ("a", 2.5, NAN, 4.0, NAN, 1.0, 1.0),
        ("a", 3.0, NAN, NAN, 1.0, 5.0, 1.0),
        ("b", 0.0, 0.5, 2.0, 1.0, NAN, NAN),
        ("b", 0.1, 0.5, 7.0, NAN, NAN, NAN),
        ("b", 0.9, 0.5, NAN, NAN, 2.0, 1.0),
        ("b", 2.0, 0.5, NAN, NAN, NAN, 1.0),
        ("c", 4.0, 1.0, 3.0, 1.0, NAN, 1.0),
    ],
    columns=["id", "time", "size", "valve", "wind", "dose", "y"],
)


class Tank(ODEBlock):
    def __init__(self):
        super().__init__()
        self.leak, self.gain = (nn.Parameter(torch.tensor(x)) for x in THETA)

    def start(self, u):
        return [self.gain * u["size"], 0.0]

    def dynamics(self, t, z, u):
        level, spilt = z[[0, 1]]
        return torch.stack(
            [self.gain * u["valve"] - self.leak * level + u["dose"], u["wind"] * level - t * spilt]
        )

    def jump(self, t, z, u):
        z[0] += self.leak * u["dose"] * t
        return z

    def observe(self, t, z, u):
        return self.gain * z.sum() + u["valve"]


class BranchingTank(Tank):
    def dynamics(self, t, z, u):
        return super().dynamics(t, z, u) if z[0] < 1e9 else 0 * z


class FillingTank(Tank):
    def dynamics(self, t, z, u):
        slope = torch.zeros(2)
        slope[0], slope[1] = super().dynamics(t, z, u)
        return slope

    def start(self, u):
        return torch.tensor(super().start(u))


def reference(leak, gain):
    observed = []
    for _, rows in ROWS.groupby("id"):
        winds, rows = rows.dropna(subset="wind"), rows.assign(valve=rows["valve"].ffill())
        z = np.array([gain * rows["size"].iloc[0], 0])
        for row, later in pairwise([*rows.itertuples(), None]):
            observed.append(gain * z.sum() + row.valve)
            z = z + [leak * np.nan_to_num(row.dose) * row.time, 0]  # noqa: RUF005

            def field(t, z, valve=row.valve, knots=winds["time"].to_numpy(), wind=winds["wind"].to_numpy()):  # noqa: B008
                return [gain * valve - leak * z[0], np.interp(t, knots, wind) * z[0] - t * z[1]]

            if later:
                z = solve_ivp(field, (row.time, later.time), z, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return np.array(observed)


@pytest.fixture(scope="module")
def expected():
    differences = [(reference(*THETA + step) - reference(*THETA - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    return np.column_stack([reference(*THETA), *differences])


@pytest.fixture
def data(tmp_path):
    ROWS.to_csv(tmp_path / "t.csv", index=False)
    conditions = {"covariates": ["size"], "inputs": {"valve": "hold", "wind": "linear"}, "impulses": ["dose"]}
    table = TrajectoryTable(tmp_path / "t.csv", id_column="id", **conditions)
    table.arrange_for(has_start=True, has_observe=True)
    return table


def sensitivities(network, trajectories, lengths=None):
    theta, starts = torch.tensor(THETA), torch.zeros(len(trajectories), 3, 0, dtype=torch.float64)
    with torch.no_grad():
        found = Simulator(network, trajectories[0]).sensitivities(
            trajectories, theta, theta.diag().sign(), starts, lengths
        )
    return found[..., 0].numpy()


@pytest.mark.parametrize(
    ("kind", "settings", "engine"),
    [
        (Tank, {"method": "auto", "compile": True}, "native"),
        pytest.param(Tank, {"method": "rodas5p", "compile": True}, "native", marks=pytest.mark.slow),
        (FillingTank, {"compile": True}, "native"),
        pytest.param(
            Tank, {"method": "rk4", "step_size": 0.05, "compile": True}, "native", marks=pytest.mark.slow
        ),
        (BranchingTank, {"method": "auto", "compile": True}, "python"),
    ],
)
def test_values_and_sensitivities_are_scipys(data, expected, kind, settings, engine):
    network = kind()
    network.solver = Solver(rtol=1e-8, atol=1e-8, **settings)
    np.testing.assert_allclose(sensitivities(network, data.training), expected, rtol=2e-6, atol=2e-6)
    assert network.stats.engine == engine


def test_without_a_compiler_the_result_is_the_same(data, expected, monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")
    network = Tank()
    network.solver = Solver("auto", 1e-8, 1e-8, compile=True)
    np.testing.assert_allclose(sensitivities(network, data.training), expected, rtol=2e-6, atol=2e-6)
    assert network.stats.engine == "python"


@pytest.mark.slow
def test_many_trajectories_go_in_groups_and_may_stop_early(data, expected, monkeypatch):
    monkeypatch.setattr(simulator, "_MOST_VALUES_AT_ONCE", 8)
    used = [0, 1, 5, 6, 7, 9]
    found = sensitivities(Tank(), data.training, np.array([2, 3, 1]))
    np.testing.assert_allclose(found[used], expected[used], rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    "settings", [{"compile": True}, pytest.param({"gradient": "adjoint"}, marks=pytest.mark.slow)], ids=str
)
def test_gradients_flow_back_through_impulses_and_inputs(data, expected, settings):
    network, trajectories = Tank(), data.training
    network.solver = Solver(rtol=1e-7, atol=1e-7, **settings)
    values = Simulator(network, trajectories[0]).values(
        trajectories, [one.initial_state for one in trajectories]
    )
    gradient = torch.autograd.grad(torch.cat(values).sum(), [network.leak, network.gain])
    assert gradient == pytest.approx(expected[:, 1:].sum(0), rel=1e-5)


def test_no_sample_leaks_across_a_change_of_a_held_input(data):
    class Counter(Tank):
        def dynamics(self, t, z, u):
            return torch.stack([u["valve"], 0 * t])

    network = Counter()
    network.solver = Solver("heun_euler", rtol=1e3, atol=1e3)  # any step stands, so only stops can be exact
    level = sensitivities(network, data.training)[8, 0] - 7
    assert level == pytest.approx(1.3 * (1.3 * 0.5 + 2 * 0.1 + 7 * 1.9 + 0.7 * 2 * 0.9), rel=1e-13)


def test_a_neural_term_takes_over_its_laws_inputs(data, expected):
    network, first = WithNeuralTerm(Tank(), state_scale=[1, 1]).double(), data.training[0]
    (values,) = Simulator(network, first).values([first], [first.initial_state])
    np.testing.assert_allclose(values.detach()[:, 0], expected[:5, 0], rtol=1e-4)


def test_a_failure_names_the_trajectory_and_its_own_time(data):
    class Bursting(Tank):
        def dynamics(self, t, z, u):
            return 0 * z + torch.where(u["valve"] > 5, (0.5 - t).log(), 0)

    with pytest.raises(SolverError, match=r"^In trajectory 'b' at time 0.(5|4999)"):
        sensitivities(Bursting(), data.training)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"observe": lambda self, t, z, u: z}, r"observe returns 2 values, but must give 1: .*\['y'\]"),
        ({"jump": lambda self, t, z, u: z[:1]}, "jump returns 1 values, but must give 2"),
        ({"jump": None}, "needs a method jump"),
        ({"dynamics": lambda self, t, z, u: z * u["Size"]}, r"asks for 'Size', but u has \['size'"),
        ({"dynamics": Drug.start}, "dynamics"),
    ],
)
def test_equations_that_do_not_match_the_table_are_refused(data, methods, message):
    with pytest.raises(ValueError, match=message):
        check_equations(type("Wrong", (Tank,), methods)(), data, data.training[0])
