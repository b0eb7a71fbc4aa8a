"""Evaluation on several processes that sees each sample once."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning_utilities import apply_to_collection
from torch.utils.data import DataLoader, DistributedSampler, IterableDataset

_LOADER_HOOKS = ("val_dataloader", "test_dataloader", "predict_dataloader")


class ShardEvaluation(Callback):
    """Divides the validation, test and prediction batches among the ranks, so each sample is seen once.

    Lightning's own sampler pads the data with repeats until the ranks divide it, which biases every metric.
    """

    def __init__(self) -> None:
        self._replaced: list[str] = []

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        data = getattr(trainer, "datamodule", None)
        if data is None or trainer.world_size == 1 or self._replaced:
            return
        self._replaced = [hook for hook in _LOADER_HOOKS if is_overridden(hook, data)]
        for hook in self._replaced:
            loaders = partial(_sharded, getattr(data, hook), trainer.global_rank, trainer.world_size)
            setattr(data, hook, loaders)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        while self._replaced:
            delattr(trainer.datamodule, self._replaced.pop())  # type: ignore[attr-defined]


def _sharded(make_loaders: Callable[[], Any], rank: int, world_size: int) -> Any:
    def shard(loader: DataLoader) -> DataLoader | Shard:
        if isinstance(loader.sampler, DistributedSampler) or isinstance(loader.dataset, IterableDataset):
            return loader  # it shards itself
        return Shard(loader, rank, world_size)

    return apply_to_collection(make_loaders(), DataLoader, shard)


class Shard:
    """One rank's consecutive share of a loader's batches.

    Batches stay whole where there are enough of them, because an adaptive solver makes a sample's result
    depend slightly on the rest of its batch. With fewer samples than ranks, every rank takes them all
    (``whole`` is True), so that means stay right and no rank is left out of a collective.
    """

    def __init__(self, loader: DataLoader, rank: int, world_size: int) -> None:
        self._loader = loader
        self._order = "sampler" if loader.batch_sampler is None else "batch_sampler"
        self._batches = list(getattr(loader, self._order))
        if len(self._batches) < world_size and loader.batch_sampler is not None:
            samples = [index for batch in self._batches for index in batch]
            if len(samples) >= world_size:
                self._batches = [_share(samples, part, world_size) for part in range(world_size)]
        self.whole = len(self._batches) < world_size
        if not self.whole:
            self._batches = _share(self._batches, rank, world_size)

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        kept = ("collate_fn", "num_workers", "pin_memory", "worker_init_fn", "multiprocessing_context")
        options = {name: getattr(self._loader, name) for name in kept}
        options[self._order] = self._batches
        batch_size = None if self._order == "sampler" else 1
        return iter(DataLoader(self._loader.dataset, batch_size, **options))


def _share(items: list[Any], part: int, parts: int) -> list[Any]:
    return items[len(items) * part // parts : len(items) * (part + 1) // parts]
