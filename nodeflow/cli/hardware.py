"""What `auto` means for a run's accelerator and devices."""

import os
from typing import Any

from lightning.pytorch.accelerators import CUDAAccelerator, MPSAccelerator
from lightning.pytorch.utilities import rank_zero_info

from nodeflow.checkpoint.settings import precision_name
from nodeflow.tasks import Task

_PROCESS_COUNTS = ("WORLD_SIZE", "SLURM_NTASKS", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE")  # set by launchers


def choose_hardware(options: dict[str, Any], task: Task) -> dict[str, Any]:
    """The Trainer's `accelerator` and `devices`, given all its `options`."""
    accelerator, devices = options["accelerator"], options["devices"]
    needs_float64 = task.needs_float64 or precision_name(options["precision"]) == "64-true"
    if needs_float64 and accelerator in ("auto", "gpu", "mps") and MPSAccelerator.is_available():
        if accelerator != "auto":
            raise ValueError(
                "This run needs float64, which Apple's GPUs lack. Give --trainer.accelerator cpu."
            )
        rank_zero_info("This run needs float64, which Apple's GPUs lack, so it uses the CPU.")
        accelerator = "cpu"
    # Lightning would take every GPU, and so multiply the batch size.
    if devices == "auto" and not _asks_for_several(options):
        devices = 1
        if accelerator in ("auto", "gpu", "cuda") and (count := CUDAAccelerator.auto_device_count()) > 1:
            rank_zero_info(f"Using one of {count} GPUs. For all of them, add --config multi_gpu.yaml.")
    return {"accelerator": accelerator, "devices": devices}


def _asks_for_several(options: dict[str, Any]) -> bool:
    launched = any(os.environ.get(name, "1") != "1" for name in _PROCESS_COUNTS)
    return launched or options["strategy"] != "auto" or options["num_nodes"] > 1
