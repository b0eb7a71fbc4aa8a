"""The line about the model with which a run starts."""

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info
from torch.nn.parameter import is_lazy


class ModelSize(Callback):
    """Stands in for Lightning's summary, which has one row for a task's network and counts 0 FLOPs."""

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        parameters = [parameter for parameter in pl_module.parameters() if not is_lazy(parameter)]
        total = sum(parameter.numel() for parameter in parameters)
        trainable = sum(parameter.numel() for parameter in parameters if parameter.requires_grad)
        name = type(getattr(pl_module, "network", pl_module)).__name__
        frozen = f", and {total - trainable:,} frozen" if trainable < total else ""
        rank_zero_info(f"Trainable parameters of {name}: {trainable:,}{frozen}")
