"""The state, beyond weights and optimiser, that a resumed run needs to continue exactly."""

import random
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_warn

from nodeflow.block import named_blocks
from nodeflow.callbacks.ranks import from_all_ranks
from nodeflow.lightning_internals import complete_restored_epoch, reopen_train_loader

_WARM_STEPS = "warm_steps"


class ExactResume(Callback):
    """Makes a run that resumes at an epoch boundary end with the weights of one that never stopped.

    Each epoch seeds the global generators from the run's seed, the epoch and the rank, so that shuffling,
    augmentation and dropout need no stored state and differ between ranks. Checkpoints also store each
    rank's warm-start step sizes.
    """

    seed = 0

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.seed = torch.initial_seed()
        self._first_epoch = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        complete_restored_epoch(trainer)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        entropy = [self.seed, trainer.current_epoch, trainer.global_rank]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        random.seed(seed)
        np.random.seed(seed)
        torch.manual_seed(seed)
        # Lightning opens the loader before this hook in a run's first epoch, and after it in the others.
        if self._first_epoch:
            reopen_train_loader(trainer)
        self._first_epoch = False

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        steps = {name: block.warm_step for name, block in named_blocks(pl_module).items()}
        checkpoint[_WARM_STEPS] = from_all_ranks(trainer, steps)

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        ranks = checkpoint.get(_WARM_STEPS, [{}])
        if _WARM_STEPS in checkpoint and trainer.state.fn == "fit" and len(ranks) != trainer.world_size:
            rank_zero_warn(
                f"The run resumes on {trainer.world_size} device(s) but was trained on {len(ranks)}, which "
                "changes its effective batch size. To keep that, set --trainer.devices as it was."
            )
        steps = ranks[trainer.global_rank % len(ranks)]
        for name, block in named_blocks(pl_module).items():
            block.warm_step = steps.get(name)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seed = state_dict["seed"]
