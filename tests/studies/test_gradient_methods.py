import pandas as pd
import pytest

from nodeflow.studies.harness import training
from nodeflow.studies.harness.history import History

ONLY_ACA = ["--methods=[aca]", "--settings=[equal]"]


def test_each_method_trains_with_its_own_gradient(study, tiny, fits, tmp_path):
    fixed = ["--model.solver.step_size=0.5", "--model.solver.graph_budget_mb=0"]
    table = study("gradient-methods", *tiny, *fixed, "--settings=[equal]").set_index("method")
    # Four blocks of two (anode: four) steps with two stages each.
    assert table["nfe_forward"].to_dict() == {"aca": 16, "adjoint": 16, "naive": 16, "anode": 32}
    assert table["nfe_backward"].drop("adjoint").to_dict() == {"aca": 16, "naive": 0, "anode": 32}
    assert table["nfe_backward"]["adjoint"] == fits[1].trainer.callback_metrics["nfe/backward"] > 16
    assert table["saved_mb"]["anode"] == 2 * table["saved_mb"]["aca"] > 0
    epochs = pd.read_csv(tmp_path / "gradient-methods-epochs.csv")
    assert epochs["epoch"].tolist() == [1, 2] * 4
    assert epochs["val/acc"][1] == pytest.approx(fits[0].trainer.callback_metrics["val/acc"])


def test_the_papers_solvers_share_the_run_that_is_the_same(study, tiny, fits):
    brief = ["--trainer.max_epochs=1", "--trainer.limit_train_batches=1", "--trainer.limit_test_batches=1"]
    table = study("gradient-methods", *tiny, *brief, "--methods=[aca, naive]")
    solvers = [fit.model.network.stages.stage1.body.solver for fit in fits]
    assert [(solver.gradient, solver.method, solver.rtol) for solver in solvers] == [
        ("aca", "heun_euler", 1e-2),
        ("naive", "heun_euler", 1e-2),
        ("naive", "dopri5", 1e-5),
    ]
    assert len(table) == 4


def test_an_interrupted_study_keeps_its_runs_and_epochs(study, tiny, fits, tmp_path, monkeypatch):
    def interrupt(self, trainer, task):
        if len(fits) == 1 and trainer.current_epoch == 1:
            raise InterruptedError

    args = ["gradient-methods", *tiny, *ONLY_ACA, "--seeds=2"]
    with monkeypatch.context() as patch, pytest.raises(InterruptedError):
        patch.setattr(History, "on_train_epoch_start", interrupt)
        study(*args)
    assert study(*args)["runs"].tolist() == [2]
    assert len(fits) == 2
    assert fits[1].command.checkpoint is not None
    assert pd.read_csv(tmp_path / "gradient-methods-epochs.csv")["epoch"].tolist() == [1, 2, 1, 2]


def test_only_settings_that_change_the_result_make_another_run(tiny, tmp_path):
    flags = ([], ["--trainer.log_every_n_steps=1"], ["--trainer.gradient_clip_val=1"])
    plain, logged, clipped = (training.Run("run", [*tiny, *flag], tmp_path).folder for flag in flags)
    assert plain == logged != clipped


def test_a_method_that_fails_is_left_out(study, tiny, fits, monkeypatch):
    def fit(args, succeed=training.fit):
        if any("adjoint-seed0" in arg for arg in args):
            raise ChildProcessError
        succeed(args)

    monkeypatch.setattr(training, "fit", fit)
    with pytest.warns(UserWarning, match="adjoint .* is left out"):
        table = study("gradient-methods", *tiny, "--methods=[aca, adjoint]", "--settings=[equal]")
    assert table["runs"].tolist() == [1, 0]
