"""Equations with inputs through the command line."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from benchmarks.fitting.with_nodeflow import arguments
from tests.command_line import read_scalars, run_cli
from tests.equations import DRUG_COLUMNS, concentrations, drug_trial

# From SciPy's least_squares over solve_ivp: the values, and their standard errors.
PUBLISHED = {
    "flu": ([1.66923, 0.44345], [0.02571, 0.01557]),
    "pinene": (
        [5.9258e-5, 2.9634e-5, 2.0473e-5, 2.7447e-4, 3.9979e-5],
        [4.74e-7, 4.59e-7, 2.9e-6, 2.17e-5, 7.84e-6],
    ),
    "theoph": ([1.49067, 0.080119, 0.4848], [0.1752, 0.008841, 0.02355]),
    "phenobarb": ([0.0049406, 0.99933], [0.0002822, 0.02801]),
    "tclab": ([0.0065904, 0.061595, 0.0050608], [8.97e-6, 2.667e-4, 5.88e-6]),
}


def assert_as_published(run, name):
    table = pd.read_csv(run.run_dir / "parameters.csv")
    assert list(table) == ["name", "value", "standard_error", "lower", "upper"]
    np.testing.assert_allclose(table["value"], PUBLISHED[name][0], rtol=2e-4)
    np.testing.assert_allclose(table["standard_error"], PUBLISHED[name][1], rtol=5e-3)
    assert run.model.network.stats.engine == "native"


def test_the_outbreak_is_fitted_with_no_file_to_bring(tmp_path, caplog):
    run = run_cli(tmp_path, "fit", "--config=epidemic.yaml")
    assert_as_published(run, "flu")
    assert "standard error" in caplog.text and (run.run_dir / "val.png").exists()
    scalars = read_scalars(run.run_dir)
    assert (
        scalars["parameters/beta"][-1] == pytest.approx(1.669, abs=1e-3) and min(scalars["nfe/forward"]) > 0
    )


@pytest.mark.parametrize(
    "flags",
    [
        "--model.optimizer.max_iter=2 --model.optimizer.history_size=5 --model.optimizer.lr=0.1",
        "--model.optimizer.max_iter=1 --model.solver.step_size=0.5",
        "--model.optimizer.max_iter=1 --model.solver.gradient=adjoint",
        "--model.optimizer=torch.optim.Adam",
    ],
)
def test_the_first_releases_flags_still_fit_the_pelts(tmp_path, flags):
    quick = ["--model.solver.compile=false", "--model.solver.rtol=1e-3", "--trainer.fast_dev_run=1"]
    run = run_cli(tmp_path, "fit", "--config=lotka_volterra.yaml", *quick, *flags.split())
    assert run.model.fitted_parameters()["a"] != 1


def test_new_doses_are_predicted_from_a_table_without_measurements(tmp_path):
    drug_trial(noise=0).to_csv(tmp_path / "trial.csv", index=False)
    columns = {name: value for name, value in DRUG_COLUMNS.items() if name != "value_columns"}
    settings = {"model": {"init_args": {"network": "tests.equations.Drug"}}, "data": {"init_args": columns}}
    (tmp_path / "drug.yaml").write_text(yaml.safe_dump(settings))
    configs = ["--config=equations.yaml", f"--config={tmp_path / 'drug.yaml'}"]
    fitted = run_cli(
        tmp_path, "fit", *configs, f"--data.path={tmp_path / 'trial.csv'}", "--trainer.logger=false"
    )
    assert pd.read_csv(fitted.run_dir / "parameters.csv")["name"].tolist() == ["rate", "volume"]

    plan = pd.DataFrame({"id": "new", "time": range(9), "weight": 3, "dose": [7, None, None] * 3})
    plan.dropna().to_csv(tmp_path / "plan.csv", index=False)
    grid = ["--data.predict_step=1", "--data.predict_horizon=2"]
    run = run_cli(tmp_path, "predict", *configs, f"--data.path={tmp_path / 'plan.csv'}", *grid)
    predicted = pd.read_csv(run.run_dir / "predictions.csv")
    np.testing.assert_allclose(predicted["conc"], concentrations(plan, 0.2, 0.5), rtol=1e-5)


def published_table(name):
    path = Path(os.environ.get("NODEFLOW_TABLES", ""), f"{name}.csv")
    if not path.is_file():
        pytest.skip(f"needs {name}.csv in the folder that NODEFLOW_TABLES names")
    return path


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLISHED)
def test_a_published_table_gets_scipys_fit(tmp_path, name):
    assert_as_published(run_cli(tmp_path, "fit", *arguments(name, published_table(name))), name)


@pytest.mark.slow
def test_the_stiff_problem_reaches_its_fit_and_names_what_is_not_determined(tmp_path):
    run = run_cli(tmp_path, "fit", *arguments("boehm", published_table("boehm")))
    table = pd.read_csv(run.run_dir / "parameters.csv")
    assert 48 * run.trainer.callback_metrics["val/loss"] < 1070.5
    assert table["name"][table["standard_error"].isna()].tolist() == ["out_ab", "in_aa"]
