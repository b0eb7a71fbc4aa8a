import pytest
import torch

from nodeflow import cli

pytestmark = pytest.mark.filterwarnings(r"error:(?s).*Changing class_path")
ADAM = "--model.optimizer=torch.optim.Adam"


@pytest.mark.parametrize(
    ("args", "expected"),
    [
        (["--config=digits.yaml", ADAM], (1e-3, 0)),
        (["--config=digits.yaml", ADAM, "--model.optimizer.lr=0.05"], (0.05, 0)),
        (["--config=digits.yaml", "--config={model: {init_args: {optimizer: Adam}}}"], (1e-3, 0)),
        (["--config=lotka_volterra.yaml", "--data=nodeflow.data.ThreeBody", ADAM], (1e-3, 0)),
        (["--config=digits.yaml", "--model.optimizer=SGD"], (0.1, 5e-4)),
        (
            ["--config=digits.yaml", ADAM, "--model.optimizer.lr=0.05", "--model.optimizer=AdamW"],
            (1e-3, 0.01),
        ),
    ],
)
def test_only_another_class_starts_from_its_defaults(args, expected):
    task = cli.build(["fit", *args, "--trainer.fast_dev_run=1"]).model
    settings = task.make_optimizer([torch.zeros(1, requires_grad=True)]).defaults
    assert (settings["lr"], settings["weight_decay"]) == expected


def test_an_overlay_may_ask_to_keep_the_arguments():
    task = cli.build(
        ["fit", "--config=digits.yaml", "--config=resnet18.yaml", "--trainer.fast_dev_run=1"]
    ).model
    assert task.network.stem[0].out_channels == 8
