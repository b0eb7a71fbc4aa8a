"""Precision, accumulation and clipping in a Trainer, and on a real GPU."""

from functools import partial

import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader

from nodeflow import Solver
from nodeflow.callbacks import SolverMonitor
from nodeflow.tasks import Classifier
from tests.tiny import Blobs, Net, own_trainer, run_tiny

GRADIENTS = ["aca", "adjoint", "naive"]
BATCH = next(iter(Blobs(held_out=8).val_dataloader()))


def one_update(root, solver, batches=(BATCH,), **options):
    """What one step of plain SGD at rate 1 does to the weights: minus the gradient that the optimiser saw."""
    torch.manual_seed(0)
    task = Classifier(Net(3), solver=solver, optimizer=partial(torch.optim.SGD, lr=1.0))
    before = nn.utils.parameters_to_vector(task.parameters()).detach()
    own_trainer(root, SolverMonitor(), **options).fit(task, DataLoader(list(batches), batch_size=None))
    return nn.utils.parameters_to_vector(task.parameters()).detach() - before


def scaled_float16(scale):
    """Lightning's GPU plugin on the CPU's autocast and scaler; by itself it would switch to bf16 here."""
    return MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=scale))


def relative_error(update, reference):
    return (update - reference).norm() / reference.norm()


@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize(
    ("precision", "bound"), [("64-true", 1e-5), ("bf16-mixed", 5e-2), ("16-mixed", 1e-2)]
)
def test_each_precision_gives_the_float32_update_to_its_own_accuracy(tmp_path, gradient, precision, bound):
    solver = Solver(
        "rk23", rtol=1e-2, atol=1e-2, max_step=0.25, first_step=0.25, gradient=gradient, graph_budget_mb=0
    )
    options = {"plugins": scaled_float16(2.0**12)} if precision == "16-mixed" else {"precision": precision}
    assert 0 < relative_error(one_update(tmp_path, solver, **options), one_update(tmp_path, solver)) < bound


@pytest.mark.parametrize("gradient", ["aca", "naive", "adjoint"])
def test_an_overflow_under_the_gradient_scaler_skips_the_step_and_is_no_failure(tmp_path, gradient):
    plugin = scaled_float16(2.0**30)
    assert not one_update(
        tmp_path, Solver("rk23", rtol=1e-2, atol=1e-2, gradient=gradient), plugins=plugin
    ).any()
    assert plugin.scaler.get_scale() == 2.0**29


@pytest.mark.parametrize("gradient", GRADIENTS)
def test_accumulated_halves_give_the_whole_batch_s_update(tmp_path, gradient):
    solver = Solver("rk4", step_size=0.5, gradient=gradient)
    halves = zip(*(tensor.chunk(2) for tensor in BATCH), strict=True)
    accumulated = one_update(tmp_path, solver, halves, accumulate_grad_batches=2)
    torch.testing.assert_close(accumulated, one_update(tmp_path, solver))


def test_clipping_shortens_the_unscaled_gradient(tmp_path):
    free = one_update(tmp_path, Solver("rk4", step_size=0.5))
    clipped = one_update(
        tmp_path, Solver("rk4", step_size=0.5), gradient_clip_val=0.1, plugins=scaled_float16(2.0**12)
    )
    assert relative_error(clipped, 0.1 * free / free.norm()) < 1e-2


@pytest.mark.cuda
@pytest.mark.parametrize("gradient", GRADIENTS)
@pytest.mark.parametrize(("precision", "bound"), [("32-true", 1e-3), ("64-true", 1e-3), ("bf16-mixed", 5e-2)])
def test_a_gpu_gives_the_cpu_s_update(tmp_path, gradient, precision, bound):
    solver = Solver(
        "rk23", rtol=1e-2, atol=1e-2, max_step=0.25, first_step=0.25, gradient=gradient, graph_budget_mb=0
    )
    on_gpu = one_update(tmp_path, solver, accelerator="cuda", devices=1, precision=precision)
    assert relative_error(on_gpu, one_update(tmp_path, solver)) < bound


@pytest.mark.cuda
def test_a_gpu_trains_in_float16_and_the_cpu_opens_its_checkpoint(tmp_path):
    gpu = ["--trainer.accelerator=cuda", "--trainer.devices=1", "--trainer.precision=16-mixed"]
    run_tiny(tmp_path, "fit", *gpu, "--trainer.max_epochs=20")
    assert (
        run_tiny(tmp_path, "test", "--trainer.precision=32-true").trainer.callback_metrics["test/acc"] > 0.8
    )
