"""A user's own block, network, task and data, small enough to train in a fraction of a second."""

from pathlib import Path

import torch
from lightning.pytorch import Callback, LightningDataModule, Trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from nodeflow import ODEBlock
from nodeflow.tasks import Classifier
from tests.command_line import run_cli

RECIPE = Path(__file__).with_suffix(".yaml")


class Flow(ODEBlock):
    def __init__(self, width: int = 4, norm: bool = False, dropout: float = 0.0) -> None:
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(width, width),
            nn.BatchNorm1d(width) if norm else nn.Identity(),
            nn.Dropout(dropout),
            nn.Tanh(),
        )

    def dynamics(self, t, z):
        return self.net(z)


class Net(nn.Module):
    def __init__(
        self, num_classes: int = 2, width: int = 4, norm: bool = False, dropout: float = 0.0
    ) -> None:
        super().__init__()
        self.stem = nn.Linear(2, width)
        self.first = Flow(width, norm, dropout)
        self.second = Flow(width, norm, dropout)
        self.head = nn.Linear(width, num_classes)

    def forward(self, x):
        return self.head(self.second(self.first(self.stem(x))))


class OwnTask(Classifier):
    def __init__(self, network: nn.Module, scale: float = 1.0, column: str = "", **kwargs) -> None:
        super().__init__(network, **kwargs)
        self.save_hyperparameters(ignore="network", logger=False)

    def forward(self, x):
        return self.hparams.scale * self.network(x)


class Blobs(LightningDataModule):
    """Points around a polygon's corners. Training shuffles, and adds noise, from the global generator."""

    def __init__(
        self, count: int = 16, held_out: int = 13, batch_size: int = 8, num_classes: int = 3
    ) -> None:
        super().__init__()
        self.count, self.held_out, self.batch_size = count, held_out, batch_size
        self.classes = [f"corner {index}" for index in range(num_classes)]
        self.network_args = {"num_classes": num_classes, "in_channels": 2}

    def _loader(self, count, seed, shuffle=False):
        labels = torch.arange(count) % len(self.classes)
        angles = labels * 2 * torch.pi / len(self.classes)
        noise = torch.randn(count, 2, generator=torch.Generator().manual_seed(seed))
        points = 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.5 * noise
        return DataLoader(TensorDataset(points, labels), batch_size=self.batch_size, shuffle=shuffle)

    def train_dataloader(self):
        return self._loader(self.count, 1, shuffle=True)

    def val_dataloader(self):
        return self._loader(self.held_out, 2)

    def test_dataloader(self):
        return self._loader(self.held_out, 3)

    def predict_dataloader(self):
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch, dataloader_idx):
        points, labels = batch
        return (points + 0.1 * torch.randn_like(points) if self.trainer.training else points), labels


class Crash(Callback):
    """Breaks off a run in the middle of its third epoch."""

    class Error(Exception):
        pass

    def on_train_batch_start(self, trainer, task, batch, batch_idx):
        if (trainer.current_epoch, batch_idx) == (2, 1):
            raise self.Error


def run_tiny(root, subcommand, *args):
    return run_cli(root, subcommand, "--config", RECIPE, *args)


def own_trainer(root, *callbacks, **options):
    """A Trainer as a user would make it, without the command line."""
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    defaults = quiet | {
        "accelerator": "cpu",
        "max_epochs": 1,
        "log_every_n_steps": 1,
        "default_root_dir": root,
    }
    return Trainer(callbacks=list(callbacks), **defaults | options)


def assert_same_weights(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)
