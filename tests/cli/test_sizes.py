import pytest
import yaml
from torch import nn

from nodeflow import cli
from nodeflow.tasks import Classifier
from tests.tiny import RECIPE, assert_same_weights, run_tiny


class Demanding(nn.Linear):
    def __init__(self, in_channels: int, num_classes: int) -> None:
        super().__init__(in_channels, num_classes)


class Untyped(nn.Linear):
    def __init__(self, in_channels, *, num_classes):
        super().__init__(in_channels, num_classes)


class Wrapper(nn.Sequential):
    def __init__(self, inner: nn.Module) -> None:
        super().__init__(inner)


class OtherName(nn.Linear):
    def __init__(self, classes: int) -> None:
        super().__init__(2, classes)


DEMANDING = f"--model.network={__name__}.Demanding"


@pytest.mark.parametrize(
    ("args", "shape"),
    [
        ([f"--config={{model: {{init_args: {{network: {{class_path: {__name__}.Demanding}}}}}}}}"], (3, 2)),
        ([DEMANDING, "--data.num_classes=5"], (5, 2)),
        ([DEMANDING, "--model.network.num_classes=7"], (7, 2)),
        ([f"--model.network={__name__}.Untyped"], (3, 2)),
        ([f"--model.network={__name__}.Wrapper", f"--model.network.inner={__name__}.Demanding"], (3, 2)),
    ],
)
def test_required_sizes_come_from_the_data_unless_given(args, shape):
    task = cli.build(["fit", "-c", RECIPE, *args, "--trainer.fast_dev_run=1"]).model
    assert next(task.network.parameters()).shape == shape


def test_such_a_network_resumes_is_evaluated_loads_and_repeats(tmp_path):
    first = run_tiny(tmp_path, "fit", DEMANDING, "--trainer.max_epochs=1")
    on_other_data = ["-c", first.run_dir / "config.yaml", "--data.num_classes=4", "--trainer.fast_dev_run=1"]
    assert cli.build(["fit", *on_other_data]).model.network.out_features == 4
    run = run_tiny(tmp_path, "fit", DEMANDING, "--ckpt_path=last", "--trainer.max_epochs=2")
    assert run.trainer.global_step == 4
    assert "test/acc" in run_tiny(tmp_path, "test", DEMANDING).trainer.callback_metrics
    assert (run_tiny(tmp_path, "predict").run_dir / "predictions.csv").is_file()
    assert_same_weights(Classifier.load_from_checkpoint(run.run_dir / "checkpoints/last.ckpt"), run.model)


def test_the_printed_config_has_the_sizes(capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.build(["fit", "-c", RECIPE, "--print_config", DEMANDING])
    network = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["network"]
    assert network["init_args"] == {"in_channels": 2, "num_classes": 3}


def test_a_size_that_the_data_lacks_is_asked_for(fail):
    message = fail("fit", "-c", RECIPE, f"--model.network={__name__}.OtherName")
    assert "Give --model.network.classes VALUE" in message and "num_classes, in_channels" in message
