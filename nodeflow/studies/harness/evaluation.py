"""Building and testing a recipe's model inside the study's own process."""

import warnings
from collections.abc import Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

from nodeflow import ODEBlock, cli
from nodeflow.block import named_blocks
from nodeflow.cli.lightning_cli import NodeflowCLI
from nodeflow.lightning_internals import hide_missing_callback_warning
from nodeflow.tasks import Classifier

# Several devices would each start the whole study again, and logging would add to the run's own curves.
QUIETLY_ON_ONE_DEVICE = (
    "--trainer.devices=1",
    "--trainer.num_nodes=1",
    "--trainer.strategy=auto",
    "--trainer.logger=false",
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
)


def require_recipe(recipe: Sequence[str]) -> None:
    if not any(arg.partition("=")[0] in ("-c", "--config", "--ckpt_path") for arg in recipe):
        raise ValueError("This study needs a model: add, for instance, --config digits.yaml.")


def require_blocks(model: nn.Module) -> dict[str, ODEBlock]:
    if not (blocks := named_blocks(model)):
        raise ValueError(
            "This study needs a model with an ODEBlock. For a ResNet, train NODE18 as one Euler step: "
            "--model.solver.method euler --model.solver.step_size 1."
        )
    return blocks


def build(subcommand: str, recipe: Sequence[str]) -> NodeflowCLI:
    require_recipe(recipe)
    return cli.build([subcommand, *recipe, *QUIETLY_ON_ONE_DEVICE])


def evaluate(built: NodeflowCLI) -> dict[str, float]:
    """Test the checkpoint. The first entry is the task's own score, and lower is better."""
    checkpoint = built.command.checkpoint
    with warnings.catch_warnings():
        # A checkpoint from another study holds that study's History, which testing does not need.
        hide_missing_callback_warning("History")
        metrics, *_ = built.trainer.test(
            built.model, datamodule=built.datamodule, ckpt_path=checkpoint, verbose=False
        )
    if "test/acc" in metrics:
        score = {"error_percent": 100 * (1 - metrics["test/acc"])}
    elif name := next((name for name in ("mse", "loss") if f"test/{name}" in metrics), None):
        score = {name: metrics[f"test/{name}"]}
    else:
        raise ValueError(f"The task must log test/acc, test/mse or test/loss, but logs {sorted(metrics)}.")
    return score | {"nfe": metrics.get("test/nfe/forward", 0.0)}


def classify(built: NodeflowCLI) -> tuple[list[int], list[int]]:
    """The predicted and the true class of every test sample."""
    require_classifier(built.model)
    predicted: list[int] = []
    labels: list[int] = []

    def note_labels(trainer: Trainer, task: LightningModule, batch: Any, *indices: int) -> None:
        labels.extend(batch[1].tolist())

    built.trainer.callbacks.append(LambdaCallback(on_test_batch_start=note_labels))  # type: ignore[attr-defined]
    with built.model.register_forward_hook(lambda _, __, logits: predicted.extend(logits.argmax(1).tolist())):
        evaluate(built)
    return predicted, labels


def require_classifier(task: LightningModule) -> None:
    if not isinstance(task, Classifier):
        raise ValueError(f"This study compares classifiers, but the recipe's task is {type(task).__name__}.")
