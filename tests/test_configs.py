"""Every shipped config, through the real entry point."""

from importlib.util import find_spec

import pytest
import torch

from nodeflow.block import ODEBlock, named_blocks
from nodeflow.cli.configs import Config, shipped_names
from nodeflow.ode.gradients.tangent import AutogradTangent
from tests.command_line import ON_STAND_IN, run_cli
from tests.image_fixtures import write_mnist_files, write_split_folders
from tests.processes import TWO_RANKS, on_two_ranks

NARROW = "--model.network.width=2 --data.batch_size=4"
CIFAR = f"{NARROW} --data.root=DATA/cifar10"
HOPPER = "--data.root=DATA --data.sequences=10 --model.network.width=8"
ORBITS = "--data.points=30 --data.horizon=0.1"
ONE_CPU = "--trainer.accelerator=cpu --trainer.devices=1 --trainer.strategy=auto"
HARES = "--data.path=DATA/hares.csv --data.time_column=year"

# For each config, what makes its run tiny. An overlay's line starts with its recipe. DATA is `data` below.
TINY = {
    "350_epochs.yaml": f"cifar.yaml {CIFAR}",
    "cifar.yaml": CIFAR,
    "cifar100.yaml": f"{NARROW} --data.root=DATA/cifar100",
    "digits.yaml": NARROW,
    "epidemic.yaml": "",
    "equations.yaml": f"{HARES} --model.network=nodeflow.networks.LotkaVolterra",
    "fashion_mnist.yaml": f"{NARROW} --data.root=DATA/mnist",
    "gru_d.yaml": "series.yaml",
    "hopper.yaml": HOPPER,
    "hopper_quick.yaml": HOPPER,
    "image_folder.yaml": CIFAR,
    "lotka_volterra.yaml": HARES,
    "mnist.yaml": f"{NARROW} --data.root=DATA/mnist",
    "multi_gpu.yaml": f"digits.yaml {NARROW} {ONE_CPU}",
    "ode_rnn.yaml": "series.yaml",
    "resnet18.yaml": f"cifar.yaml {CIFAR}",
    "resnet50.yaml": f"cifar.yaml {CIFAR}",
    "resnet101.yaml": f"cifar.yaml {CIFAR}",
    "rnn.yaml": "series.yaml",
    "series.yaml": "",
    "short.yaml": f"cifar.yaml {CIFAR}",
    "three_body.yaml": ORBITS,
    "three_body_lstm.yaml": ORBITS,
    "three_body_lstm_aug.yaml": ORBITS,
    "three_body_node.yaml": ORBITS,
    "three_body_paper.yaml": f"three_body.yaml {ORBITS}",
}
# One recipe for each task.
FROM_CHECKPOINT = ["digits.yaml", "lotka_volterra.yaml", "series.yaml", "three_body_lstm.yaml"]
OTHER_NETWORKS = [
    "gru_d.yaml",
    "hopper.yaml",
    "mnist.yaml",
    "ode_rnn.yaml",
    "resnet18.yaml",
    "rnn.yaml",
    "three_body_node.yaml",
]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    write_split_folders(root / "cifar10", 10)
    write_split_folders(root / "cifar100", 100, train=2)
    write_mnist_files(root / "mnist")
    (root / "hares.csv").write_text("year,hare,lynx\n0,30,4\n1,47,6\n2,70,10\n3,77,35\n4,36,59\n5,21,42\n")
    return root


def command(name, data, batches=1):
    if name.startswith("hopper") and find_spec("dm_control") is None:
        pytest.skip("needs the mujoco extra")
    words = [word.replace("DATA", str(data)) for word in TINY[name].split()]
    recipe = [words.pop(0)] if words and words[0].endswith(".yaml") else []
    limits = [f"--trainer.limit_{stage}_batches={batches}" for stage in ("train", "val", "test", "predict")]
    one_epoch = ["--trainer.max_epochs=1", "--trainer.check_val_every_n_epoch=1"]
    return [*(f"--config={config}" for config in [*recipe, name]), *words, *limits, *one_epoch]


@pytest.mark.parametrize("name", shipped_names())
def test_a_shipped_config_trains(name, data, tmp_path):
    args = command(name, data)
    if name not in FROM_CHECKPOINT:
        run = run_cli(tmp_path, "fit", *args, "--trainer.fast_dev_run=true")
    else:
        run = run_cli(tmp_path, "fit", *args)
        best = ["--ckpt_path", run.run_dir / "checkpoints/best.ckpt", "--trainer.limit_predict_batches=1"]
        run_cli(tmp_path, "predict", *best)
        assert len((run.run_dir / "predictions.csv").read_text().splitlines()) > 1
    assert run.trainer.global_step == 1
    assert run.trainer.callback_metrics[run.model.monitor].isfinite()


def fit_test_and_predict(rank, root, args):
    args.append("--trainer.enable_progress_bar=true")  # which reads the metrics on rank 0 alone
    weights = [weight.tolist() for weight in run_cli(root, "fit", *args).model.parameters()]
    run_cli(root, "test", *args)
    run_cli(root, "predict", *args)
    return weights


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name, line in TINY.items() if ".yaml" not in line])
def test_a_shipped_recipe_runs_on_two_ranks(name, data, tmp_path):
    first, second = on_two_ranks(
        fit_test_and_predict, tmp_path, [*command(name, data, batches=2), *TWO_RANKS]
    )
    assert isinstance(first, list) and first == second, (first, second)
    assert len(list(tmp_path.glob("*/*/predictions.csv"))) == 1


def count_surplus_reads(stand_in, monkeypatch):
    """For each solve of a block from now on, its reads beyond one for each attempt and gradient check."""
    surplus, checks, solve, measure = [], [], ODEBlock._solve, AutogradTangent.measure
    monkeypatch.setattr(AutogradTangent, "measure", lambda *args: checks.append(1) or measure(*args))

    def counted(block, problem):
        before = stand_in.reads - len(checks)
        solution = solve(block, problem)
        surplus.append(
            stand_in.reads - len(checks) - before - solution.stats.accepted - solution.stats.rejected
        )
        return solution

    monkeypatch.setattr(ODEBlock, "_solve", counted)
    return surplus


@pytest.mark.parametrize(
    "name",
    [*FROM_CHECKPOINT, "three_body.yaml", *(pytest.param(n, marks=pytest.mark.slow) for n in OTHER_NETWORKS)],
)
def test_a_recipe_runs_on_another_device_as_on_the_cpu(name, data, tmp_path, stand_in, monkeypatch):
    args = command(name, data)
    if Config.find(name).class_at(["model"]) == "nodeflow.tasks.ODEFit":  # the stand-in is slow
        args += ["--model.solver={method: rk23, rtol: 1.0e-2, atol: 1.0e-2}", "--model.optimizer.max_iter=1"]
    monkeypatch.setattr(torch.Tensor, "is_mps", True, raising=False)  # both runs do without optional float64
    on_cpu = run_cli(tmp_path / "cpu", "fit", *args)
    stand_in.has_float64 = on_cpu.model.needs_float64  # what does not need it gets an Apple machine's GPU
    surplus_reads = count_surplus_reads(stand_in, monkeypatch)
    args += ON_STAND_IN
    on_device = run_cli(tmp_path, "fit", *args)
    assert stand_in.reads > 0 and bool(surplus_reads) == bool(named_blocks(on_cpu.model))
    assert max(surplus_reads, default=0) <= 2  # the output times, and the estimate of the first step
    torch.testing.assert_close(on_device.model.state_dict(), on_cpu.model.state_dict(), rtol=1e-3, atol=1e-4)
    run_cli(tmp_path, "test", *args)
    run_cli(tmp_path, "predict", *args)
    assert len((on_device.run_dir / "predictions.csv").read_text().splitlines()) > 1
