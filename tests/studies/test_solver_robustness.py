import pytest

from tests.command_line import run_cli

GRID = [
    "--fixed_methods=[euler, rk4]",
    "--step_sizes=[0.5]",
    "--adaptive_methods=[rk23]",
    "--tolerances=[1e-1, 1e-3]",
]


def test_a_network_trained_as_one_euler_step_scores_as_under_the_test_command(study, tiny, tmp_path):
    root = tmp_path / "runs"
    run_cli(root, "fit", *tiny, "--model.solver.method=euler", "--model.solver.step_size=1")
    files = set(root.rglob("*"))
    table = study("solver-robustness", "--config=digits.yaml", "--trainer.default_root_dir", root, *GRID)
    assert set(root.rglob("*")) == files
    assert table["method"].tolist() == ["as trained", "euler", "rk4", "rk23", "rk23"]
    assert table["nfe"][1:3].tolist() == [8, 32]
    assert table["nfe"][4] > table["nfe"][3]
    for row, flags in {0: [], 2: ["--model.solver.method=rk4", "--model.solver.step_size=0.5"]}.items():
        accuracy = run_cli(root, "test", "--config=digits.yaml", *flags).trainer.callback_metrics["test/acc"]
        assert table["error_percent"][row] == pytest.approx(100 - 100 * accuracy)
    assert table["increase"].tolist() == pytest.approx(
        (table["error_percent"] - table["error_percent"][0]).tolist()
    )


def test_a_solver_that_fails_leaves_a_gap(study, trained):
    args = ["--ckpt_path", trained.run_dir / "checkpoints" / "best.ckpt", "--model.solver.max_steps=30"]
    with pytest.warns(UserWarning, match="failed"):
        table = study(
            "solver-robustness",
            *args,
            "--step_sizes=[]",
            "--adaptive_methods=[heun_euler]",
            "--tolerances=[1e-7, 0.1]",
        )
    assert table["error_percent"].isna().tolist() == [False, True, False]
