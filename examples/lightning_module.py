"""An ODEBlock in your own LightningModule, watched by the solver monitor.

Afterwards: tensorboard --logdir runs
"""

import logging
import warnings

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from sklearn.datasets import make_moons
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from nodeflow import ODEBlock, Solver
from nodeflow.callbacks import SolverMonitor


class Untangle(ODEBlock):
    def __init__(self) -> None:
        super().__init__(solver=Solver("rk23", rtol=1e-3, atol=1e-3, warm_start=True))
        self.net = nn.Sequential(nn.Linear(2, 32), nn.Tanh(), nn.Linear(32, 2))

    def dynamics(self, t: Tensor, z: Tensor) -> Tensor:
        return self.net(z)


class Moons(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.untangle, self.head = Untangle(), nn.Linear(2, 2)

    def forward(self, points: Tensor) -> Tensor:
        return self.head(self.untangle(points))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("val/acc", (self(batch[0]).argmax(1) == batch[1]).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.03)


def moons(count: int, seed: int) -> DataLoader:
    points, labels = make_moons(count, noise=0.08, random_state=seed)
    return DataLoader(TensorDataset(torch.tensor(points).float(), torch.tensor(labels)), batch_size=64)


def main(epochs: int = 10, log_dir: str = "runs") -> dict[str, Tensor]:
    lightning.seed_everything(0)
    logger = TensorBoardLogger(log_dir, name="moons")
    monitor = SolverMonitor()
    trainer = lightning.Trainer(max_epochs=epochs, logger=logger, callbacks=[monitor], log_every_n_steps=4)
    trainer.fit(Moons(), moons(1024, seed=0), moons(256, seed=1))
    return trainer.callback_metrics


if __name__ == "__main__":
    # Lightning's notices that do not apply: of its own use of torch, of workers, and of its cloud service.
    warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated", module="lightning")
    warnings.filterwarnings("ignore", ".* does not have many workers", module="lightning")
    notices = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    notices.addFilter(lambda record: "seamless cloud" not in record.getMessage())
    main()
