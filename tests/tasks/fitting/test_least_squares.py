"""Gauss-Newton and its report, against SciPy's fit of closed forms."""

import threading

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from scipy import stats
from scipy.optimize import least_squares, minimize
from torch import nn

from nodeflow import ODEBlock, Solver, SolverError
from nodeflow.data import TrajectoryTable
from nodeflow.tasks import BacktrackingLBFGS, GaussNewton, ODEFit, heartbeat
from nodeflow.tasks.fitting.simulation.simulator import Simulator
from tests.equations import DRUG_COLUMNS, BlowUp, Drug, Spring, concentrations, drug_trial, write_columns
from tests.tasks.fitting.test_ode_fit import SILENT

NATIVE = Solver(rtol=1e-8, atol=1e-10, max_steps=2000, compile=True)


def fit(network, data, **settings):
    task = ODEFit(network, **{"optimizer": GaussNewton, "solver": NATIVE} | settings)
    Trainer(accelerator="cpu", max_epochs=30, limit_val_batches=0, **SILENT).fit(task, data)
    return task


def fit_trial(folder, rows, network=None, **settings):
    rows.to_csv(folder / "trial.csv", index=False)
    task = fit(network or Drug(), TrajectoryTable(folder / "trial.csv", **DRUG_COLUMNS), **settings)
    report = task.report()
    return task, report.table.set_index("name"), " ".join(report.notes)


def by_scipy(residuals, guess):
    found = least_squares(residuals, guess, "3-point", ftol=1e-13, xtol=1e-13, gtol=1e-13)
    variance = 2 * found.cost / (len(found.fun) - len(guess))
    return found.x, variance * np.linalg.inv(found.jac.T @ found.jac)


def trial_errors(rows, scale=lambda x: x):
    seen = rows["conc"].notna()
    return lambda x: scale(concentrations(rows, *x)[seen]) - scale(rows["conc"][seen].to_numpy())


def assert_agrees(table, values, covariance):
    np.testing.assert_allclose(table["value"], values, rtol=1e-4)
    np.testing.assert_allclose(table["standard_error"], np.sqrt(covariance.diagonal()), rtol=1e-3)


def test_values_errors_intervals_and_band_are_scipys(tmp_path):
    rows = drug_trial()
    task, table, _ = fit_trial(tmp_path, rows)
    values, covariance = by_scipy(trial_errors(rows), [0.2, 0.5])
    assert_agrees(table, values, covariance)
    quantile = stats.t.ppf(0.975, rows["conc"].count() - 2)
    factors = np.exp(quantile * np.sqrt(covariance.diagonal()) / values)
    np.testing.assert_allclose(table[["lower", "upper"]].T, [values / factors, values * factors], rtol=1e-4)
    assert task.network.stats.engine == "native"

    steps = 1e-6 * np.eye(2)
    slopes = (
        np.array([concentrations(rows, *values + h) - concentrations(rows, *values - h) for h in steps])
        / 2e-6
    )
    half_widths = torch.cat([half for _, half in task.uncertainty().band(task.data.training)])[:, 0]
    np.testing.assert_allclose(
        half_widths, quantile * np.sqrt((slopes * (covariance @ slopes)).sum(0)), rtol=1e-3
    )


def test_a_relative_error_fits_the_logarithms(tmp_path):
    rows = drug_trial(noise=0, relative=0.1)
    _, table, notes = fit_trial(tmp_path, rows, noise={"conc": "5%"})
    assert_agrees(table, *by_scipy(trial_errors(rows, np.log), [0.2, 0.5]))
    assert 7 < float(notes.partition("conc ")[2].partition("%")[0]) < 13


@pytest.mark.parametrize("optimizer", [GaussNewton, BacktrackingLBFGS])
@pytest.mark.parametrize(
    ("settings", "note"), [({"bounds": {"rate": (0.3, None)}}, "At a bound"), ({"fixed": ["rate"]}, "")]
)
def test_a_parameter_that_is_held_has_no_error(tmp_path, optimizer, settings, note):
    rows, network = drug_trial(), Drug(0.5 if note else 0.3)
    _, table, notes = fit_trial(tmp_path, rows, network, optimizer=optimizer, first_horizon=1.0, **settings)
    assert_agrees(table.loc[["volume"]], *by_scipy(lambda x: trial_errors(rows)([0.3, *x]), [0.5]))
    assert table.loc["rate", "value"] == pytest.approx(0.3) and table.loc["rate"].isna().sum() == 3
    assert note in notes


@pytest.mark.parametrize("bounds", [{}, {"volume": (1, 2)}], ids=["free", "one at a bound"])
def test_parameters_that_the_data_cannot_see_are_named_and_spoil_no_other(tmp_path, bounds):
    class Redundant(Drug):
        def __init__(self):
            super().__init__()
            self.share, self.unused = nn.Parameter(torch.tensor(0.8)), nn.Parameter(torch.tensor(1.0))

        def jump(self, t, z, u):
            return z + self.share * u["dose"]

    rows = drug_trial()
    _, table, notes = fit_trial(tmp_path, rows, Redundant(), bounds=bounds)
    values, covariance = by_scipy(trial_errors(rows), [0.2, 0.5])
    assert_agrees(table.loc[["rate"]], values[:1], covariance[:1, :1])
    assert "cannot tell apart: volume, share." in notes and "do not depend on: unused." in notes
    assert table.drop(index="rate", columns="value").isna().all(axis=None)
    assert table["value"].between(0.1, 10).all()


class Decays(ODEBlock):
    def __init__(self):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(0.3))

    def dynamics(self, t, z):
        return -self.rate * z


@pytest.mark.parametrize("subjects", [3, pytest.param(120, marks=pytest.mark.slow)], ids=["dense", "sparse"])
def test_learned_starts_have_errors_too(tmp_path, subjects):
    random, time, ids = (
        np.random.default_rng(0),
        np.tile([0, 1, 2.5], subjects),
        np.arange(subjects).repeat(3),
    )
    x = random.uniform(1, 3, subjects)[ids] * np.exp(-0.6 * time) + random.normal(0, 0.05, len(ids))
    task = fit(
        Decays(), TrajectoryTable(write_columns(tmp_path / "t.csv", id=ids, time=time, x=x), id_column="id")
    )
    table = task.report().table
    assert_agrees(table, *by_scipy(lambda p: p[1:][ids] * np.exp(-p[0] * time) - x, np.ones(1 + subjects)))
    assert table["name"][1] == "initial_state/x/0"


@pytest.mark.parametrize("noise", [{"x": 0.01, "y": "0.2"}, {"x": "fit"}], ids=str)
def test_each_column_has_its_own_noise_level(tmp_path, noise):
    time, levels = np.linspace(0, 3, 20), np.array([[0.01], [0.2]])
    seen = np.exp(-np.outer([0.6, 0.7], time)) + levels * np.random.default_rng(0).normal(size=(2, 20))
    path = write_columns(tmp_path / "t.csv", time=time, x=seen[0], y=seen[1])
    task = fit(
        Decays(),
        TrajectoryTable(path, initial_state={"x": 1, "y": 1}),
        learn_initial_state=False,
        noise=noise,
    )

    def unlikeliness(rate):
        squares = np.square(np.exp(-rate * time) - seen).sum(1)
        return np.log(squares).sum() if len(noise) == 1 else np.log(squares @ levels[:, 0] ** -2)

    best = minimize(unlikeliness, [0.6], method="Nelder-Mead", options={"xatol": 1e-9}).x[0]
    assert task.fitted_parameters()["rate"] == pytest.approx(best, rel=1e-4)


def test_further_starts_escape_a_local_minimum_and_are_counted_repeatably(tmp_path):
    time = np.linspace(0, 12, 60)
    path = write_columns(tmp_path / "t.csv", time=time, x=np.cos(2 * time) + 0.01 * np.sin(50 * time))

    def search(**settings):
        data = TrajectoryTable(path, state_names=["x", "v"], initial_state={"x": 1, "v": 0})
        settings |= {"learn_initial_state": False, "first_horizon": 1.0, "bounds": {"stiffness": (1, 20)}}
        task = fit(Spring(16.0), data, **settings)
        counts = [note for note in task.report().notes if "starts reached the best fit" in note]
        return task.fitted_parameters()["stiffness"], counts

    alone, many = search(), search(multistart=12)
    assert abs(alone[0] - 4) > 1 and alone[1] == []
    assert many[0] == pytest.approx(4, abs=0.01) and 0 < int(many[1][0].partition(" of 12")[0]) < 12
    assert search(multistart=12) == many


def test_a_guess_that_fails_far_out_is_fitted_on_its_first_rows(tmp_path):
    time = np.linspace(0, 0.9, 10)
    data = TrajectoryTable(write_columns(tmp_path / "t.csv", time=time, x=1 / (1 - time)))
    task = fit(BlowUp(4.0), data, learn_initial_state=False, first_horizon=1.0)
    assert task.fitted_parameters()["rate"] == pytest.approx(1, rel=1e-6)
    with pytest.raises(SolverError, match=r"starting guess fails at once.*t=0.01"):
        fit(BlowUp(100.0), data, learn_initial_state=False)


@pytest.mark.slow
def test_a_fit_that_cannot_reach_the_last_rows_says_why(tmp_path):
    class Ending(Decays):
        def dynamics(self, t, z):
            return -self.rate * z * (6.5 - t).sqrt()

    data = TrajectoryTable(write_columns(tmp_path / "t.csv", time=range(10), x=0.5 ** np.arange(10)))
    with pytest.raises(SolverError, match=r"cannot take in more rows.*non-finite at t=6.[45]"):
        fit(Ending(), data, learn_initial_state=False)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": {"k": (0, 1)}}, r"bounds has 'k', but the parameters are \['rate', 'volume'\]"),
        ({"bounds": {"rate": (1, 1)}}, "list it in fixed"),
        ({"bounds": {"rate": (1, 2)}}, "rate starts at 0.5, outside its bounds"),
        ({"fixed": ["rate", "volume"]}, "nothing to fit"),
        ({"noise": {"conc": "high"}}, "must be like 0.5"),
        ({"noise": {"dose": 1}}, r"the measured columns are \['conc'\]"),
        ({"noise": {"conc": "5%"}}, r"'conc' is 0 at time .* of trajectory '0'.*'5% \+ 0.1'"),
        ({"learn_initial_state": ["x"]}, "start method gives the start"),
        ({"multistart": 2, "optimizer": torch.optim.Adam}, "multistart needs Gauss-Newton"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, settings, message):
    rows = drug_trial()
    rows.loc[0, "conc"] = 0
    with pytest.raises(ValueError, match=message):
        fit_trial(tmp_path, rows, **settings)


def test_a_subclass_with_its_own_rollout_is_fitted_through_it(tmp_path):
    class Doubled(ODEFit):
        def rollout(self, trajectory):
            return 2 * super().rollout(trajectory)

    path = write_columns(tmp_path / "t.csv", time=[0, 1], x=[2, 2 * np.exp(-0.5)])
    task = Doubled(Decays(), optimizer=GaussNewton, learn_initial_state=False)
    Trainer(accelerator="cpu", max_epochs=1, **SILENT).fit(
        task, TrajectoryTable(path, initial_state={"x": 1})
    )
    assert task.fitted_parameters()["rate"] == pytest.approx(0.5, rel=1e-3)


def test_a_long_step_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(heartbeat, "QUIET_SECONDS", 0.001)
    asked = threading.Event()
    with heartbeat.Heartbeat().beating(lambda: asked.set() or "solving"):
        asked.wait()
    assert "s: solving" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"conc": "10%"}], ids=["constant", "relative"])
def test_the_intervals_hold_the_truth_as_often_as_they_say(tmp_path, noise, monkeypatch):
    monkeypatch.setattr(ODEFit, "run_folder", tmp_path)
    network, simulators, held = Drug(), [], []

    def traced_once(task, example):  # a trace takes far longer than a fit
        simulators[:] = simulators or [Simulator(network, example)]
        return simulators[0]

    monkeypatch.setattr(ODEFit, "_simulator", traced_once)
    for seed in range(200):
        rows = drug_trial(seed, *((0, 0.1) if noise else (0.5, 0)))
        rows.to_csv(tmp_path / "trial.csv", index=False)
        network.load_state_dict(Drug().state_dict())
        fit(network, TrajectoryTable(tmp_path / "trial.csv", **DRUG_COLUMNS), noise=noise)
        table = pd.read_csv(tmp_path / "parameters.csv", index_col="name")
        held.append((table["lower"] < [0.2, 0.5]) & (table["upper"] > [0.2, 0.5]))
    shares = pd.DataFrame(held).mean()
    print(shares.to_dict())
    assert shares.between(0.9, 0.99).all()
