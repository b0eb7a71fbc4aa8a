"""Running the real command line from tests."""

from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from nodeflow import cli
from tests import stand_in_device

QUIET = [
    "--trainer.accelerator=cpu",
    "--trainer.enable_progress_bar=false",
    "--trainer.enable_model_summary=false",
    "--trainer.num_sanity_val_steps=0",
]
ON_STAND_IN = [
    f"--trainer.accelerator={{class_path: {__name__}.StandInAccelerator}}",
    f"--trainer.strategy={{class_path: {__name__}.StandInStrategy}}",
]


class StandInAccelerator(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's accelerator would refuse any other device."""


class StandInStrategy(SingleDeviceStrategy):
    def __init__(self):
        super().__init__(stand_in_device.current.device)


def run_cli(root, subcommand, *args):
    """Run a command in this process, with its runs under ``root``.

    The result has ``.model``, ``.datamodule``, ``.trainer`` (with ``.callback_metrics``) and ``.run_dir``.
    """
    return cli.run([subcommand, *QUIET, *args, f"--trainer.default_root_dir={root}"])


def read_events(run_dir):
    """Everything that a run wrote for TensorBoard."""
    return EventAccumulator(str(run_dir)).Reload()


def read_scalars(run_dir):
    """A run's TensorBoard scalars, as a list of values for each tag."""
    events = read_events(run_dir)
    return {tag: [event.value for event in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
