from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

from nodeflow import Solver, SolverError
from nodeflow.checkpoint import CheckpointError
from nodeflow.data import ThreeBody, TrajectoryTable
from nodeflow.networks import Gravity, LotkaVolterra, WithNeuralTerm
from nodeflow.tasks import BacktrackingLBFGS, ODEFit
from tests.command_line import read_events, read_scalars, run_cli
from tests.equations import BlowUp, Spring, write_columns, write_springs

SILENT = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
pytestmark = pytest.mark.filterwarnings("ignore:The fit ended having seen only")


def fit(task, data, epochs=30):
    trainer = Trainer(accelerator="cpu", max_epochs=epochs, **SILENT)
    trainer.fit(task, data)
    return trainer


def spring_args(folder):
    return [
        "--config=equations.yaml",
        "--model.network=tests.equations.Spring",
        "--model.positive=[stiffness]",
        "--model.learn_initial_state=[v]",
        "--model.solver.rtol=1e-5",
        f"--data.path={write_springs(folder / 'springs.csv')}",
        "--data.id_column=run",
        "--data.state_names=[x, v]",
        "--data.initial_state={v: 0.5}",
        "--data.test_fraction=0.2",
    ]


@pytest.fixture(scope="module")
def springs(tmp_path_factory):
    root = tmp_path_factory.mktemp("springs")
    return root, run_cli(root, "fit", *spring_args(root))


def test_own_equations_are_fitted_to_partly_observed_trajectories(springs):
    _, run = springs
    scalars = read_scalars(run.run_dir)
    assert scalars["parameters/stiffness"][-1] == pytest.approx(4, abs=1e-3)
    assert scalars["initial_state/v/a"][-1] == pytest.approx(0, abs=1e-3)
    assert scalars["initial_state/v/=b"][-1] == pytest.approx(2, abs=1e-3)
    assert scalars["train/horizon"][0] < scalars["train/horizon"][-1] == 1
    assert run.trainer.current_epoch < 10
    assert "val/fit" in read_events(run.run_dir).Tags()["images"]


def test_the_test_scores_held_out_rows_and_draws_them(springs):
    root, _ = springs
    run = run_cli(root, "test", "--config=equations.yaml")
    assert 0 < run.trainer.callback_metrics["test/mse_unseen"] < 1e-6
    assert (run.run_dir / "test.png").exists()


def test_validation_draws_the_fit_under_any_logger(springs, tmp_path):
    logger = f"--trainer.logger={{class_path: CSVLogger, init_args: {{save_dir: {tmp_path}}}}}"
    run = run_cli(springs[0], "validate", "--config=equations.yaml", logger)
    assert Path(run.trainer.logger.log_dir, "val.png").exists()


def test_predictions_follow_the_closed_form_beyond_the_data(springs):
    root, _ = springs
    run = run_cli(
        root, "predict", "--config=equations.yaml", "--data.predict_step=0.5", "--data.predict_horizon=1"
    )
    rows = pd.read_csv(run.run_dir / "predictions.csv").set_index("run").loc["'=b"]
    assert rows["time"].tolist() == [1, 1.5, 2, 2.5, 3, 3.5, 4]
    np.testing.assert_allclose(rows["x"], np.sin(2 * (rows["time"] - 1)), atol=2e-3)
    np.testing.assert_allclose(rows["v"], 2 * np.cos(2 * (rows["time"] - 1)), atol=4e-3)


def test_a_checkpoint_keeps_the_fitted_starts_for_their_own_trajectories(springs):
    _, run = springs
    task = ODEFit.load_from_checkpoint(run.run_dir / "checkpoints/best.ckpt", network=Spring())
    known = run.datamodule.training[0]
    other = known.at(known.times + 1)
    assert task.fitted_parameters() == pytest.approx({"stiffness": 4}, abs=1e-3)
    assert task.rollout(known)[0].tolist() == pytest.approx([0, 2], abs=1e-3)
    assert task.rollout(other)[0].tolist() == [0, 0.5]


def test_a_resumed_fit_ends_where_an_unbroken_one_does(tmp_path):
    args = [*spring_args(tmp_path), "--model.optimizer.max_iter=2", "--trainer.logger=false"]
    whole = run_cli(tmp_path / "whole", "fit", *args, "--trainer.max_epochs=4")
    for epochs in (1, 3, 4):
        resumed = run_cli(
            tmp_path / "parts", "fit", *args, f"--trainer.max_epochs={epochs}", "--ckpt_path=last"
        )
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("gradient", ["aca", "adjoint", "naive"])
def test_each_gradient_method_finds_the_masses_from_far_away(gradient):
    data = ThreeBody(horizon=0.15, points=5)
    solver = Solver(rtol=1e-6, atol=1e-6, gradient=gradient)
    task = ODEFit(Gravity([3, 0.3, 2], **data.network_args), learn_initial_state=False, solver=solver)
    fit(task, data, epochs=1)
    assert list(task.fitted_parameters().values()) == pytest.approx([1.1, 1.1, 0.9], abs=1e-3)


def test_noisy_predators_and_prey_get_scipys_least_squares_fit(tmp_path):
    def solution(a, b, c, d, *start):
        def field(t, z):
            return [z[0] * (a - b * z[1]), z[1] * (d * z[0] - c)]

        return solve_ivp(field, (0, 9), start, t_eval=range(10), rtol=1e-9, atol=1e-9).y

    truth = np.array([0.6, 0.03, 0.8, 0.02, 25, 6])
    counts = solution(*truth) + np.random.default_rng(0).normal(0, 1.5, (2, 10))
    expected = least_squares(lambda p: (solution(*p) - counts).ravel(), truth, x_scale=truth).x
    data = TrajectoryTable(write_columns(tmp_path / "t.csv", time=range(10), hare=counts[0], lynx=counts[1]))
    task = ODEFit(LotkaVolterra(*truth[:4] * [0.5, 2, 0.5, 2]), solver=Solver(rtol=1e-5))
    fit(task, data)
    assert list(task.fitted_parameters().values()) == pytest.approx(expected[:4], rel=2e-3)


def test_a_neural_term_makes_up_for_the_damping_that_a_law_lacks(tmp_path):
    t = np.linspace(0, 4, 12)
    x, v = np.exp(-0.2 * t) * np.cos(t), -np.exp(-0.2 * t) * (0.2 * np.cos(t) + np.sin(t))
    data = TrajectoryTable(write_columns(tmp_path / "t.csv", time=t, x=x, v=v))
    settings = {"first_horizon": 1.0, "learn_initial_state": False, "solver": Solver("rk4", step_size=0.5)}
    hybrid = ODEFit(WithNeuralTerm(Spring(), width=4, **data.network_args), weight_penalty=1e-7, **settings)
    alone, helped = (
        fit(task, data, 1).callback_metrics["val/loss"] for task in (ODEFit(Spring(), **settings), hybrid)
    )
    assert helped < alone / 100
    assert list(hybrid.fitted_parameters()) == ["law.stiffness"]


def blow_up_data(folder):
    t = np.linspace(0, 0.9, 10)
    return TrajectoryTable(write_columns(folder / "t.csv", time=t, x=1 / (1 - t)))


@pytest.mark.parametrize(
    ("guess", "optimizer", "epochs"),
    [
        (0.5, partial(BacktrackingLBFGS, lr=5.0), 3),
        (0.5, partial(torch.optim.LBFGS, line_search_fn="strong_wolfe"), 3),
        (0.5, partial(torch.optim.Adam, lr=1.0, betas=(0.0, 0.0)), 2),
        (4.0, BacktrackingLBFGS, 10),
    ],
    ids=["our L-BFGS", "torch's L-BFGS", "Adam", "a guess that fails"],
)
def test_a_failed_solve_shortens_the_step_or_the_horizon(tmp_path, guess, optimizer, epochs):
    solver = Solver(max_steps=40)
    task = ODEFit(
        BlowUp(guess), learn_initial_state=False, first_horizon=1.0, optimizer=optimizer, solver=solver
    )
    attempts, solves = [], []
    task.rollout = lambda trajectory: attempts.append(1) or ODEFit.rollout(task, trajectory)
    task.network.register_solve_hook(lambda *_: solves.append(1))
    fit(task, blow_up_data(tmp_path), epochs)
    assert len(solves) < len(attempts)
    # Adam's steps are all of length 1 here: to 1.5, which fails, back to 1, and on from there.
    expected = [0, 2] if epochs == 2 else [1]
    assert any(task.fitted_parameters()["rate"] == pytest.approx(rate, abs=1e-3) for rate in expected)


class GuessingBlowUp(BlowUp):
    positive_parameters = ("rate",)

    def guess_parameters(self, times, values):
        self.rate.data.fill_(0.5)


def test_the_prior_is_centred_on_a_guess_from_the_data(tmp_path):
    settings = {"positive": ["rate"], "optimizer": partial(torch.optim.SGD, lr=0.0)}
    guessed, given = (
        fit(ODEFit(network, **settings), blow_up_data(tmp_path), 1).callback_metrics["train/loss"]
        for network in (GuessingBlowUp(1e-3), BlowUp(0.5))
    )
    assert guessed == given


def test_a_second_fit_on_other_data_learns_its_starts_and_prints_its_own_result(tmp_path, caplog):
    task, t = ODEFit(Spring(4.0), solver=Solver("rk4", step_size=0.1)), np.linspace(0, 1, 5)
    for start, noise in ((1.0, 0.0), (2.0, 0.01)):
        x = start * (np.cos(2 * t) + np.sin(2 * t)) + noise * (-1) ** np.arange(5)
        path = write_columns(tmp_path / "t.csv", time=t, x=x)
        caplog.clear()
        metrics = fit(
            task, TrajectoryTable(path, state_names=["x", "v"], initial_state={"v": 1}), 1
        ).callback_metrics
    assert metrics["initial_state/v"] == pytest.approx(4, abs=0.05)
    assert float(caplog.text.partition("initial_state/v")[2].split()[0]) == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("--model.learn_initial_state=false", r"fitted with learn_initial_state=\['v'\]"),
        ("--data.initial_state={v: 1.5}", "has not fitted"),
    ],
)
def test_a_resumed_fit_refuses_starts_that_it_would_not_learn(springs, tmp_path, change, message):
    path = springs[1].run_dir / "checkpoints/best.ckpt"
    with pytest.raises(CheckpointError, match=message):
        run_cli(tmp_path, "fit", f"--ckpt_path={path}", change)


@pytest.mark.parametrize("optimizer", ["BacktrackingLBFGS", "GaussNewton"])
def test_a_run_that_left_out_a_single_measurement_resumes_without_it(tmp_path, optimizer):
    table = write_springs(tmp_path / "springs.csv")
    flags = [
        *spring_args(tmp_path),
        "--data.initial_state={x: 1.0, v: 0.5}",
        "--model.learn_initial_state=true",
    ]
    flags.append(f"--model.optimizer=nodeflow.tasks.{optimizer}")
    stored = run_cli(tmp_path, "fit", *flags, "--trainer.max_epochs=1").run_dir / "checkpoints/last.ckpt"
    lone = pd.DataFrame({"run": "lone", "time": [0, 1], "x": [np.nan, 50]})
    pd.concat([pd.read_csv(table), lone]).to_csv(table, index=False)
    with pytest.warns(UserWarning, match=r"without the trajectories \['lone'\]"):
        run = run_cli(tmp_path, "fit", f"--ckpt_path={stored}", "--trainer.max_epochs=12")
    assert run.model.fitted_parameters()["stiffness"] == pytest.approx(4, abs=1e-3)


def test_a_network_that_is_no_ode_is_refused():
    with pytest.raises(TypeError, match="needs an ODEBlock"):
        ODEFit(torch.nn.Linear(1, 1))


def test_a_guess_that_cannot_be_solved_at_all_is_named_as_the_cause(tmp_path):
    with pytest.raises(SolverError, match="starting guess"):
        fit(ODEFit(BlowUp(100.0), solver=Solver(max_steps=10)), blow_up_data(tmp_path))


def test_the_loss_is_weighted_as_asked(tmp_path):
    data = TrajectoryTable(write_columns(tmp_path / "t.csv", time=[0, 2], x=[1, 7]))
    frozen = partial(torch.optim.SGD, lr=0.0)
    task = ODEFit(BlowUp(0.0), discount=0.5, relative_errors=True, optimizer=frozen)
    metrics = fit(task, data, 1).callback_metrics
    assert metrics["val/loss"] == pytest.approx(6**2 / 25 / 2)
    assert metrics["train/loss"] == pytest.approx(0.5**2 * 6**2 / 25 / 2)


def test_test_errors_are_summed_over_the_coordinates():
    data = ThreeBody(horizon=0.05, points=3)
    task = ODEFit(Gravity([1e-12] * 3), learn_initial_state=False)
    (metrics,) = Trainer(accelerator="cpu", **SILENT).test(task, data, verbose=False)
    (truth,) = data.testing
    coasting = truth.initial_state[:9] + truth.times[:, None] * truth.initial_state[9:]
    errors = (coasting - truth.values[:, :9]).square().sum(1)
    constant = (truth.values[:3, :9].mean(0) - truth.values[:, :9]).square().sum(1)
    expected = {"": errors, "_per_value": errors / 9, "_unseen": errors[3:], "_constant": constant}
    for suffix, values in expected.items():
        assert metrics[f"test/mse{suffix}"] == pytest.approx(values.mean().item(), rel=1e-5)


@pytest.mark.parametrize(
    ("network", "settings", "message"),
    [
        (Spring(), {"positive": ["k"]}, r"the parameters are \['stiffness'\]"),
        (LotkaVolterra(a=-1), {}, "a must start positive"),
        (BlowUp(), {"first_horizon": 0}, "first_horizon"),
        (BlowUp(), {"learn_initial_state": ["y"]}, "the state's names are"),
        (BlowUp(), {"weight_penalty": 0.1}, "this network has none"),
        (Spring(), {}, r"cannot take the state \['x'\]"),
    ],
)
def test_wrong_settings_are_refused(tmp_path, network, settings, message):
    with pytest.raises(ValueError, match=message):
        fit(ODEFit(network, **settings), blow_up_data(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize("masses", ["[1.1, 1.1, 0.9]", "[1.3, 0.7, 1.0]"])
def test_the_recipe_predicts_the_orbits_from_a_far_guess(tmp_path, masses):
    run_cli(
        tmp_path,
        "fit",
        "--config=three_body.yaml",
        f"--data.masses={masses}",
        "--model.network.masses=[3, 0.3, 2]",
    )
    assert run_cli(tmp_path, "test", "--config=three_body.yaml").trainer.callback_metrics["test/mse"] < 1e-8


def test_a_run_says_that_it_has_converged_where_it_drew_and_that_nothing_was_held_out(
    springs, tmp_path, caplog
):
    last = f"--ckpt_path={springs[1].run_dir / 'checkpoints/last.ckpt'}"
    with caplog.at_level("INFO", "lightning.pytorch"):
        run = run_cli(tmp_path, "fit", last, "--config=equations.yaml")
        run_cli(tmp_path, "test", last, "--data.test_fraction=0")
    assert f"Figure: {run.run_dir / 'val.png'}" in caplog.messages
    assert "has converged" in caplog.text and "Nothing was held out" in caplog.text
