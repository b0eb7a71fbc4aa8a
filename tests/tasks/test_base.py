from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver
from nodeflow.checkpoint import CheckpointError, read_checkpoint
from nodeflow.tasks import BacktrackingLBFGS, Classifier, OneCycle, Task
from tests.command_line import run_cli
from tests.processes import CONTEXT, TIMEOUT
from tests.tiny import Blobs, Net, OwnTask, assert_same_weights, own_trainer, run_tiny

FORMAT_1 = Path(__file__).parents[1] / "checkpoint" / "format_1"
POINTS = torch.linspace(-2, 2, 10).view(5, 2)


def outputs_of(task):
    with torch.no_grad():
        return type(task).__name__, task.eval()(POINTS.to(task.dtype)).tolist()


def load_and_run(path, overrides):
    return outputs_of(Task.load_from_checkpoint(path, weights_only=True, **overrides))


def in_a_new_process(function, *args):
    with CONTEXT.Pool(1) as pool:
        return pool.apply_async(function, args).get(TIMEOUT)


def test_the_solver_goes_to_every_block_and_none_leaves_them_their_own():
    solver, network = Solver("rk23"), Net()
    network.first.solver = Solver("tsit5")
    assert Classifier(network).network.first.solver.method == "tsit5"
    Classifier(network, solver=solver)
    assert network.first.solver == network.second.solver == solver


def test_a_users_own_classes_are_rebuilt_in_a_new_process(tmp_path):
    own = ["--model:keep=tests.tiny.OwnTask", "--model.scale=3", "--model.column=Sepal.Length"]
    run = run_tiny(tmp_path, "fit", *own, "--model.network.norm=true", "--trainer.precision=64-true")
    path = run.run_dir / "checkpoints/last.ckpt"
    assert in_a_new_process(load_and_run, path, {}) == outputs_of(run.model)
    assert_same_weights(run_cli(tmp_path, "test", "--ckpt_path", path).model, run.model)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:nodeflow cannot compile")
def test_a_checkpoint_saved_with_compile_on_loads_with_it_off(tmp_path):
    run = run_tiny(tmp_path, "fit", "--model.solver.compile=true", "--model.solver.step_size=0.5")
    _, expected = outputs_of(run.model)
    eager = {"solver": Solver("heun_euler", step_size=0.5)}
    _, loaded = in_a_new_process(load_and_run, run.run_dir / "checkpoints/last.ckpt", eager)
    torch.testing.assert_close(torch.tensor(loaded), torch.tensor(expected))


def test_a_task_made_in_python_stores_its_plain_arguments_and_asks_for_the_rest(tmp_path):
    task, trainer = OwnTask(Net(3), 2.0, solver=Solver("rk23", rtol=0.1)), own_trainer(tmp_path)
    trainer.fit(task, Blobs())
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(CheckpointError, match=r"network=MyNetwork\(\)"):
        OwnTask.load_from_checkpoint(tmp_path / "own.ckpt")
    assert outputs_of(OwnTask.load_from_checkpoint(tmp_path / "own.ckpt", network=Net(3))) == outputs_of(task)


def saved(task, folder):
    trainer = own_trainer(folder)
    trainer.fit(task, Blobs())
    trainer.save_checkpoint(folder / "own.ckpt")
    return folder / "own.ckpt"


def test_a_task_made_in_python_stores_its_public_path_and_numpys_numbers(tmp_path):
    path = saved(Classifier(nn.Linear(2, 3), label_smoothing=np.float64(0.25)), tmp_path)
    assert read_checkpoint(path)["nodeflow"]["config"]["model"]["class_path"] == "nodeflow.tasks.Classifier"
    assert Task.load_from_checkpoint(path, network=nn.Linear(2, 3)).label_smoothing == 0.25


def test_a_solver_that_could_not_be_stored_is_asked_for(tmp_path):
    solver = Solver("rk23", norm=lambda error: error.abs().max())
    path = saved(Classifier(Net(3), solver=solver), tmp_path)
    with pytest.raises(CheckpointError, match="lacks solver"):
        Task.load_from_checkpoint(path, network=Net(3))
    assert Task.load_from_checkpoint(path, network=Net(3), solver=solver).network.first.solver == solver


def test_resuming_with_other_optimiser_settings_is_not_silent(tmp_path):
    run_tiny(tmp_path, "fit", "--trainer.max_epochs=1")
    with pytest.warns(UserWarning, match=r"changes to model\.optimizer are ignored"):
        run_tiny(tmp_path, "fit", "--ckpt_path=last", "--model.optimizer.lr=0.123")
    with pytest.raises(CheckpointError, match=r"cannot resume with torch\.optim\.Adamax"):
        run_tiny(tmp_path, "fit", "--ckpt_path=last", "--model.optimizer:discard=torch.optim.Adamax")


def test_a_line_search_refuses_accumulated_gradients(tmp_path):
    task = Classifier(nn.Linear(2, 3), optimizer=BacktrackingLBFGS)
    with pytest.raises(ValueError, match="accumulate_grad_batches"):
        own_trainer(tmp_path, accumulate_grad_batches=2).fit(task, Blobs())


def test_a_plateau_schedule_does_not_wait_for_a_loss_to_rise(tmp_path):
    task = Classifier(
        nn.Linear(2, 3), scheduler=partial(torch.optim.lr_scheduler.ReduceLROnPlateau, mode="max")
    )
    task.monitor, task.monitor_mode = "val/loss", "min"
    with pytest.raises(ValueError, match="use mode min"):
        own_trainer(tmp_path).fit(task, Blobs())


@pytest.mark.filterwarnings("error:A resumed run keeps")
def test_the_first_format_still_opens(tmp_path):
    """Never regenerate these files: they stand for the checkpoints that users have."""
    task = Classifier.load_from_checkpoint(FORMAT_1 / "last.ckpt", solver=Solver("rk4", step_size=0.5)).eval()
    logits = task(torch.linspace(-1, 1, 64).view(1, 1, 8, 8))
    assert logits[0, :3].tolist() == pytest.approx([0.19008, -0.11139, -0.0259], abs=1e-4)
    short = ["--trainer.max_epochs=2", "--trainer.limit_val_batches=1"]
    resumed = run_cli(
        tmp_path, "fit", "--config", FORMAT_1 / "config.yaml", "--ckpt_path", FORMAT_1 / "last.ckpt", *short
    )
    assert resumed.trainer.global_step == 4


@pytest.mark.parametrize("accumulate", [1, 2])
def test_one_cycle_spans_the_run(tmp_path, accumulate):
    rates = []

    def optimizer(weights):
        sgd = torch.optim.SGD(weights, lr=0.5)
        sgd.register_step_pre_hook(lambda sgd, *_: rates.append(sgd.param_groups[0]["lr"]))
        return sgd

    task = Classifier(nn.Linear(2, 3), optimizer=optimizer, scheduler=partial(OneCycle, warmup=0.4))
    own_trainer(tmp_path, max_epochs=5, accumulate_grad_batches=accumulate).fit(task, Blobs())
    assert len(rates) == 10 // accumulate
    assert (rates[0], rates[4 // accumulate - 1], rates[-1]) == pytest.approx((0.02, 0.5, 2e-6))


@pytest.mark.parametrize(("interval", "moves"), [("epoch", 1), ("step", 2)])
def test_other_schedules_move_at_the_chosen_interval(tmp_path, interval, moves):
    halve, trainer = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5), own_trainer(tmp_path)
    trainer.fit(Classifier(nn.Linear(2, 3), scheduler=halve, scheduler_interval=interval), Blobs())
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1e-3 * 0.5**moves


class Hamiltonian(ODEBlock):
    def __init__(self):
        super().__init__()
        self.stiffness = nn.Parameter(torch.tensor(1.0))

    def dynamics(self, t, z):
        with torch.enable_grad():
            z = z if z.requires_grad else z.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.stiffness * z.square().sum() / 2, z, create_graph=True)
        return torch.stack([slope[:, 1], -slope[:, 0]], 1)


def test_a_field_that_calls_autograd_works_in_every_stage(tmp_path):
    task, data, trainer = Classifier(Hamiltonian()), Blobs(num_classes=2), own_trainer(tmp_path)
    trainer.fit(task, data)
    angle = task.network.stiffness.detach()
    assert angle != 1
    rotation = torch.tensor([[angle.cos(), -angle.sin()], [angle.sin(), angle.cos()]])
    for stage, run in (("val", trainer.validate), ("test", trainer.test)):
        points, labels = getattr(data, f"{stage}_dataloader")().dataset.tensors
        exact = nn.functional.cross_entropy(points @ rotation, labels)
        assert run(task, data, verbose=False)[0][f"{stage}/loss"] == pytest.approx(exact.item(), rel=1e-3)
    torch.testing.assert_close(
        torch.cat(trainer.predict(task, data)), (points @ rotation).softmax(1), rtol=0, atol=1e-3
    )
