"""Regression with a model of your own: where will a pendulum be in one second? See README.md beside this."""

from pathlib import Path

import numpy as np
import torch
from lightning import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from nodeflow import ODEBlock, solve
from nodeflow.tasks import Task


class Flow(ODEBlock):
    """The network. It moves its input along a learned field, from t = 0 to t = 1."""

    def __init__(self, features: int, width: int = 32) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(features, width), nn.Tanh(), nn.Linear(width, features))

    def dynamics(self, t, z):
        return self.net(z)


class Regression(Task):
    """The loss and the predictions. Task brings the solver, the optimiser and checkpoints."""

    def loss(self, batch, name):
        inputs, targets = batch
        loss = nn.functional.mse_loss(self(inputs), targets)
        self.log(name, loss, prog_bar=True, batch_size=len(inputs), sync_dist=True)
        return loss

    def training_step(self, batch, batch_idx):
        return self.loss(batch, "train/loss")

    def validation_step(self, batch, batch_idx):
        self.loss(batch, "val/loss")  # the lowest picks best.ckpt

    def test_step(self, batch, batch_idx):
        self.loss(batch, "test/loss")

    def predict_step(self, batch, batch_idx):
        inputs, _ = batch
        return torch.cat([inputs, self(inputs)], dim=1)

    def write_predictions(self, outputs: list[torch.Tensor], path: Path) -> None:
        header = "angle,velocity,next_angle,next_velocity"
        np.savetxt(path, torch.cat(outputs), fmt="%.4f", delimiter=",", header=header, comments="")


class Swings(LightningDataModule):
    """The data: a pendulum's angle and velocity, and the same a second later."""

    def __init__(self, batch_size: int = 64) -> None:
        super().__init__()
        self.batch_size = batch_size
        self.network_args = {"features": 2}  # goes to the network's constructor

    def loader(self, count, seed, shuffle=False):
        start = 4 * torch.rand(count, 2, generator=torch.Generator().manual_seed(seed)) - 2
        end = solve(lambda t, z: torch.stack([z[:, 1], -z[:, 0].sin()], dim=1), start, [0, 1]).z[-1]
        return DataLoader(TensorDataset(start, end), batch_size=self.batch_size, shuffle=shuffle)

    def train_dataloader(self):
        return self.loader(1024, seed=0, shuffle=True)

    def val_dataloader(self):
        return self.loader(128, seed=1)

    def test_dataloader(self):
        return self.loader(128, seed=2)

    def predict_dataloader(self):
        return self.loader(10, seed=3)
