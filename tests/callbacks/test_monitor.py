import pytest
import torch
from lightning.pytorch import Callback, LightningModule
from lightning.pytorch.loggers import TensorBoardLogger

from nodeflow import ODEBlock, Solver, SolverError
from nodeflow.callbacks import SolverMonitor
from nodeflow.checkpoint import read_checkpoint
from nodeflow.tasks import Classifier
from tests.command_line import read_events, read_scalars
from tests.tiny import Blobs, Net, own_trainer, run_tiny

FOUR_RK4_STEPS = Solver("rk4", step_size=0.25, graph_budget_mb=0)


class Decay(LightningModule):
    """Anyone's LightningModule. A batch is the rate of a decay, which one block solves ``uses`` times."""

    def __init__(self, solver, uses=1, growing_horizon=False):
        super().__init__()
        self.start = torch.nn.Parameter(torch.ones(1))
        self.block = ODEBlock(lambda t, z, rate: -rate * z.sin(), solver)
        self.uses, self.growing_horizon = uses, growing_horizon

    def training_step(self, rate, batch_idx):
        t = [0.0, 10.0**batch_idx if self.growing_horizon else 1.0]
        return sum(self.block.trajectory(self.start, t, rate)[-1].sum() for _ in range(self.uses))

    validation_step = test_step = training_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.0)


def logged_trainer(root, *callbacks, **options):
    return own_trainer(root, *callbacks, logger=TensorBoardLogger(root, "", ""), **options)


def test_batches_backward_and_stages_are_counted_apart(tmp_path):
    model, trainer = Decay(FOUR_RK4_STEPS), logged_trainer(tmp_path, SolverMonitor())
    trainer.fit(model, [1.0, 1.0], [1.0, 1.0, 1.0])
    assert trainer.progress_bar_metrics["nfe"] == 16
    (tested,) = trainer.test(model, [1.0], verbose=False)
    scalars = read_scalars(tmp_path)
    assert (
        scalars["nfe/forward"]
        == scalars["nfe/backward"]
        == scalars["per_block/block/nfe/forward"]
        == [16, 16]
    )
    assert (scalars["steps/accepted"], scalars["steps/rejected"]) == ([4, 4], [0, 0])
    assert (scalars["val/nfe/forward"], scalars["val/steps/accepted"]) == ([16], [4])
    assert scalars["per_block/block/test/nfe/forward"] == [tested["test/nfe/forward"]] == [16]
    assert not {"val/nfe/backward", "steps/per_sample_max"} & scalars.keys()
    assert min(scalars["time/forward_ms"] + scalars["time/backward_ms"] + scalars["memory/saved_mb"]) > 0
    assert not model.block._solve_hooks


def test_a_block_used_twice_counts_twice(tmp_path):
    trainer = own_trainer(tmp_path, SolverMonitor())
    trainer.fit(Decay(FOUR_RK4_STEPS, uses=2), [1.0])
    assert trainer.callback_metrics["nfe/forward"] == trainer.callback_metrics["nfe/backward"] == 32


def test_a_point_is_the_mean_of_the_batches_since_the_last(tmp_path):
    model, rates = Decay(Solver("rk23", first_step=1.0)), [1.0, 30.0, 5.0]
    logged_trainer(tmp_path, SolverMonitor(), log_every_n_steps=2).fit(model, rates)
    a, b, c = (model.block.solve(model.start, [0.0, 1.0], rate).stats for rate in rates)
    scalars = read_scalars(tmp_path)
    assert scalars["nfe/forward"] == [(a.nfe_forward + b.nfe_forward) / 2, c.nfe_forward]
    rejected = a.rejected + b.rejected
    assert rejected > 0
    assert scalars["steps/rejection_rate"][0] == pytest.approx(
        rejected / (rejected + a.accepted + b.accepted)
    )


def test_per_sample_steps_are_logged_as_their_mean_and_maximum(tmp_path):
    model, rates = Decay(Solver(per_sample=True)), torch.tensor([1.0, 30.0, 5.0])
    model.start, batches = torch.nn.Parameter(torch.ones(3)), torch.utils.data.DataLoader(rates, batch_size=3)
    logged_trainer(tmp_path, SolverMonitor()).fit(model, batches, batches)
    scalars, alone = read_scalars(tmp_path), ODEBlock(model.block.func)
    for prefix in ("val/", "", "per_block/block/"):
        start = torch.ones(1, requires_grad=prefix != "val/")  # steps that serve a gradient may be shorter
        steps = [alone.solve(start, [0, 1], rate).stats.accepted for rate in rates]
        assert scalars[f"{prefix}steps/per_sample_mean"] == pytest.approx([sum(steps) / 3])
        assert scalars[f"{prefix}steps/per_sample_max"] == [max(steps)]
    events = read_events(tmp_path)
    assert sum(events.Histograms("step_size_log10/block")[-1].histogram_value.bucket) == sum(steps)
    assert events.Images("step_times/block")


def test_tensorboard_gets_histograms_a_figure_the_settings_and_a_layout(tmp_path):
    logged_trainer(tmp_path, SolverMonitor()).fit(Classifier(Net(3), solver=FOUR_RK4_STEPS), Blobs())
    events = read_events(tmp_path)
    sizes = events.Histograms("step_size_log10/second")[-1].histogram_value
    assert 0.22 < 10**sizes.min < 0.25 < 10**sizes.max < 0.28
    assert sum(sizes.bucket) > 0 == sum(sizes.bucket) % 4
    assert events.Images("step_times/first")[-1].step == 2
    settings = events.Tensors("solver/fit/text_summary")[0].tensor_proto.string_val[0].decode()
    assert "`first, second`" in settings and "`method` | `rk4`" in settings
    assert "custom_scalars__config__" in events.Tags()["tensors"]


def test_stiffening_dynamics_give_one_warning(tmp_path):
    with pytest.warns(UserWarning, match="NFE of block has grown") as shown:
        own_trainer(tmp_path, SolverMonitor()).fit(Decay(Solver()), [1.0, 2.0, 200.0, 200.0])
    assert sum("has grown" in str(warning.message) for warning in shown) == 1


def test_a_longer_horizon_is_not_taken_for_stiffness(tmp_path, recwarn):
    own_trainer(tmp_path, SolverMonitor()).fit(Decay(FOUR_RK4_STEPS, growing_horizon=True), [1.0, 1.0])
    assert not any("has grown" in str(warning.message) for warning in recwarn)


def test_the_budget_ends_the_run_with_validation_and_checkpoints(tmp_path):
    run = run_tiny(tmp_path, "fit", "--monitor.nfe_budget=3")
    assert run.trainer.state.finished and "val/acc" in run.trainer.callback_metrics
    assert read_checkpoint(run.run_dir / "checkpoints/last.ckpt")["global_step"] == 1


@pytest.mark.parametrize("gradient", ["aca", "adjoint", "naive"])
def test_a_failure_names_the_block_the_epoch_and_the_batch(tmp_path, gradient):
    class Spoil(Callback):
        def on_train_batch_start(self, trainer, task, batch, batch_idx):
            if (trainer.current_epoch, batch_idx) == (1, 1):
                task.network.second.net[0].weight.data[0, 0] = torch.nan

    trainer = own_trainer(tmp_path, SolverMonitor(), Spoil(), max_epochs=2)
    with pytest.raises(SolverError, match=r"^In block second, train epoch 1, batch 1: "):
        trainer.fit(Classifier(Net(3), solver=Solver("rk23", gradient=gradient)), Blobs())


def test_a_network_without_blocks_logs_nothing(tmp_path):
    trainer = own_trainer(tmp_path, SolverMonitor())
    trainer.fit(Classifier(torch.nn.Linear(2, 3)), Blobs())
    assert not any("nfe" in name for name in trainer.callback_metrics)


@pytest.mark.parametrize("setting", [{"warn_growth": 1.0}, {"nfe_budget": 0}])
def test_senseless_guards_are_refused(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        SolverMonitor(**setting)
