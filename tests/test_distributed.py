"""Runs with two real processes, on the CPU with gloo."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Callback
from torch import nn

from nodeflow import ODEBlock, Solver
from nodeflow.callbacks import SolverMonitor
from nodeflow.checkpoint import read_checkpoint
from nodeflow.tasks import BacktrackingLBFGS, Task
from tests.command_line import read_scalars
from tests.processes import TIMEOUT, TWO_RANKS, on_two_ranks
from tests.tiny import RECIPE, Blobs, Crash, own_trainer, run_tiny

GRADIENTS = ["aca", "adjoint", "naive"]
SPEEDS = (1.0, 12.0)  # of each rank's data, so that they need different numbers of steps
WARM_STEPS = {"unequal": (0.5, 2**-10), "one cold": (2**-10, None), "both cold": (None, None)}


class Swirl(ODEBlock):
    def __init__(self, collective=False):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor([[-0.1, 1.0], [-1.0, -0.2]]))
        self.norm = CpuSyncBatchNorm(2, affine=False) if collective else nn.Identity()

    def dynamics(self, t, z, speed):
        return speed * torch.tanh(self.norm(z) @ self.weight)


class CpuSyncBatchNorm(nn.SyncBatchNorm):
    """torch's own runs on GPUs only. This one has collectives in forward and backward as well."""

    def forward(self, z):
        return z - 0.1 * AllReduce.apply(z.mean(0))


class AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx, value):
        dist.all_reduce(total := value.clone())
        return total

    @staticmethod
    def backward(ctx, gradient):
        return AllReduce.apply(gradient)


class Spin(Task):
    def training_step(self, speed, batch_idx):
        return self.network(torch.tensor([[1.0, 0.5], [0.2, -1.0]]), speed).sum()

    def on_after_backward(self):
        self.gradient = self.network.weight.grad.tolist()


def spin(rank, root, solver, collective=False, optimizer=lambda weights: torch.optim.SGD(weights, lr=0.0)):
    task = Spin(Swirl(collective), solver, optimizer)
    if collective:  # DistributedDataParallel refuses any SyncBatchNorm on the CPU
        nn.parallel.DistributedDataParallel._passing_sync_batchnorm_handle = lambda self, module: None
    grids = []
    task.network.register_solve_hook(lambda block, stats, times: grids.append(times.tolist()))
    trainer = own_trainer(root, SolverMonitor(), devices=2, strategy="ddp")
    trainer.fit(task, [SPEEDS[rank]] * 2)
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    return {
        "gradient": task.gradient,
        "grids": grids,
        "metrics": metrics,
        "weight": task.network.weight.tolist(),
    }


def spin_in_every_way(rank, root):
    results = {}
    for gradient in GRADIENTS:
        solver = Solver("rk23", rtol=1e-3, atol=1e-3, gradient=gradient)
        results[gradient, "apart"] = spin(rank, root, solver)
        results[gradient, "asked"] = spin(rank, root, replace(solver, sync_steps=True))
        results[gradient, "collective"] = spin(
            rank, root, replace(solver, graph_budget_mb=0), collective=True
        )
    search = lambda weights: torch.optim.LBFGS(weights, max_iter=3, line_search_fn="strong_wolfe")  # noqa: E731
    results["lbfgs"] = spin(rank, root, Solver("rk4", step_size=0.25), optimizer=search)
    backtracking = lambda weights: BacktrackingLBFGS(weights, max_iter=3)  # noqa: E731
    results["backtracking"] = spin(rank, root, Solver("rk4", step_size=0.25), optimizer=backtracking)
    for name, steps in WARM_STEPS.items():
        results[name] = swirl_in_step(rank, warm_step=steps[rank])
    results["unequal intervals"] = swirl_in_step(rank, end=1.0 + rank)
    return results


def swirl_in_step(rank, warm_step=None, end=1.0):
    block = Swirl()
    block.solver = Solver("rk23", rtol=1e-3, atol=1e-3, warm_start=True, sync_steps=True)
    block.warm_step = warm_step
    try:
        return block.solve(torch.ones(1, 2), [0, end], SPEEDS[rank]).step_times.tolist()
    except ValueError as error:
        return str(error)


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    results = on_two_ranks(spin_in_every_way, tmp_path_factory.mktemp("ranks"))
    assert all(isinstance(result, dict) for result in results), results
    return results


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_ranks_with_unequal_steps_get_the_mean_of_their_own_gradients(ranks, gradient):
    slow, fast = (rank[gradient, "apart"] for rank in ranks)
    assert len(fast["grids"][0]) > 2 * len(slow["grids"][0])
    alone, counts = Spin(Swirl(), Solver("rk23", rtol=1e-3, atol=1e-3, gradient=gradient)), []
    for speed in SPEEDS:
        alone.training_step(speed, 0).backward()
        counts.append(alone.network.stats.nfe_forward)
    for rank in (slow, fast):
        torch.testing.assert_close(torch.tensor(rank["gradient"]), alone.network.weight.grad / 2)
        assert rank["metrics"]["nfe/forward"] == sum(counts) / 2
        assert rank["metrics"]["nfe/forward_slowest_rank"] == max(counts)


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize("reason", ["asked", "collective"])
def test_ranks_agree_on_their_steps(ranks, gradient, reason):
    slow, fast = (rank[gradient, reason] for rank in ranks)
    assert slow["grids"] == fast["grids"]
    assert len(slow["grids"][0]) > 2 * len(ranks[0][gradient, "apart"]["grids"][0])


def test_ranks_that_agree_on_steps_start_from_the_shortest_warm_step_or_else_cold(ranks):
    assert all(ranks[0][name] == ranks[1][name] for name in WARM_STEPS)
    assert ranks[0]["unequal"][1] == 2**-10
    assert ranks[0]["one cold"] == ranks[0]["both cold"]


def test_ranks_that_cannot_take_the_same_steps_all_say_so(ranks):
    assert all("intervals are 1 to 2 long" in rank["unequal intervals"] for rank in ranks)


@pytest.mark.parametrize("search", ["lbfgs", "backtracking"])
def test_ranks_make_the_same_line_search(ranks, search):
    slow, fast = (rank[search] for rank in ranks)
    assert slow["weight"] == fast["weight"] != Swirl().weight.tolist()
    assert len(slow["grids"]) == len(fast["grids"]) > 2


class CountedBlobs(Blobs):
    def prepare_data(self):
        with Path(self.trainer.default_root_dir, "prepared").open("a") as file:
            file.write("x")


def evaluate(rank, root, *args):
    results = {}
    for held_out in (
        1,
        5,
        19,
    ):  # fewer samples than ranks, fewer batches than ranks, and unequal batch counts
        flags = [f"--data.held_out={held_out}", *args]
        metrics = run_tiny(root, "test", *flags).trainer.callback_metrics
        output = run_tiny(
            root, "predict", *flags, "--output", root / f"{held_out}-{len(args)}.csv"
        ).config.predict.output
        if rank == 0:
            results[held_out] = float(metrics["test/loss"]), float(metrics["test/acc"]), output.read_text()
    return results


def test_metrics_and_predictions_count_each_sample_once(tmp_path):
    run_tiny(tmp_path, "fit", "--model.solver.step_size=0.5")
    shared, _ = on_two_ranks(evaluate, tmp_path, *TWO_RANKS)
    for held_out, (loss, accuracy, predictions) in evaluate(0, tmp_path).items():
        assert shared[held_out][:2] == pytest.approx((loss, accuracy), rel=1e-5)
        rows = [
            [line.rpartition(",")[0] for line in text.splitlines()]
            for text in (predictions, shared[held_out][2])
        ]
        assert rows[0] == rows[1] and len(rows[0]) == 1 + held_out


def crash_and_resume(rank, root):
    flags = [*TWO_RANKS, "--trainer.max_epochs=4", "--model.network.dropout=0.2", "--model.network.norm=true"]
    flags += [
        f"--data={__name__}.CountedBlobs",
        "--data.count=32",
        "--data.held_out=19",
        "--model.solver.sync_steps=false",
    ]
    straight = run_tiny(root / "straight", "fit", *flags)
    with pytest.raises(Crash.Error):
        run_tiny(root, "fit", *flags, "--trainer.callbacks+=tests.tiny.Crash")
    resumed = run_tiny(root, "fit", *flags, "--ckpt_path=last")
    return [[weight.tolist() for weight in run.model.parameters()] for run in (straight, resumed)]


def test_two_ranks_prepare_data_once_and_resume_exactly(tmp_path):
    for straight, resumed in on_two_ranks(crash_and_resume, tmp_path):
        assert straight == resumed
    assert (tmp_path / "straight/prepared").read_text() == "x"
    first, second = read_checkpoint(tmp_path / "tiny/version_0/checkpoints/last.ckpt")["warm_steps"]
    assert first != second


class SpoilOneRank(Callback):
    def __init__(self, rank: int):
        self.rank = rank

    def on_train_batch_start(self, trainer, task, batch, batch_idx):
        if (trainer.current_epoch, trainer.global_rank) == (1, self.rank):
            task.network.second.net[0].bias.data[0] = torch.nan


def fail(rank, root, *args):
    run_tiny(root, "fit", *TWO_RANKS, f"--trainer.callbacks+={__name__}.SpoilOneRank", *args)


@pytest.mark.parametrize(("failing", "agreed"), [(0, False), (1, False), (1, True)])
def test_a_failure_on_one_rank_stops_both_with_its_message(tmp_path, failing, agreed):
    flags = [f"--trainer.callbacks.rank={failing}", f"--model.solver.sync_steps={str(agreed).lower()}"]
    for message in on_two_ranks(fail, tmp_path, *flags):
        assert (
            "Error: In block second, train epoch 1, batch 0, rank " + ("" if agreed else str(failing))
            in message
        )
    assert read_checkpoint(tmp_path / "tiny/version_0/checkpoints/last.ckpt")["epoch"] == 0


def test_the_script_starts_its_own_ranks(tmp_path):
    script = Path(__file__).parents[1] / "train.py"
    command = [sys.executable, script, "fit", "--config", RECIPE, "--trainer.accelerator=cpu", *TWO_RANKS]
    command.append("--trainer.log_every_n_steps=2")  # epochs end with and without batches left to log
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert "nfe=" in done.stdout
    (run,) = (tmp_path / "runs/tiny").iterdir()
    assert "nfe/forward_slowest_rank" in read_scalars(run)
