"""The two kinds of file: writing one, and opening it as its user will."""

import json
import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram

from nodeflow.export.errors import ExportError

Runner = Callable[[Tensor], Tensor]

_ONNX_PACKAGES = ("onnx", "onnxscript", "onnxruntime")


def check_output(path: Path) -> None:
    """Refuse at once what could not be written at the end."""
    if path.suffix not in (".pt2", ".onnx"):
        raise ExportError(f"The output must end in .pt2 (for torch) or .onnx (for ONNX Runtime); got {path}.")
    if path.is_dir():
        raise ExportError(f"The output names a file, but {path} is a folder.")
    if path.suffix == ".onnx" and (missing := [name for name in _ONNX_PACKAGES if not find_spec(name)]):
        raise ExportError(
            f'ONNX is an extra: pip install ".[onnx]" in the checkout, or pip install {" ".join(missing)}'
        )


def write(model: nn.Module, example: Tensor, notes: Mapping[str, Any], path: Path) -> Runner:
    """Record `model` for any number and size of images, write it with `notes`, and open the file again."""
    texts = {name: json.dumps(value) for name, value in notes.items()}
    with _quietly():
        program = torch.export.export(
            model, (example,), dynamic_shapes=[dict.fromkeys((0, 2, 3), Dim.DYNAMIC)]
        )
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)  # the author's paths and source lines
        if path.suffix == ".onnx":
            return _write_onnx(program, texts, path)
        torch.export.save(program, path, extra_files=texts)
        return torch.export.load(path).module()


def _write_onnx(program: ExportedProgram, notes: dict[str, str], path: Path) -> Runner:
    import onnxruntime

    converted = torch.onnx.export(
        program, input_names=["images"], output_names=["probabilities"], verbose=False
    )
    assert converted is not None
    shape: Any = converted.model.graph.inputs[0].shape
    converted.rename_axes({shape[0].value: "batch", shape[2].value: "height", shape[3].value: "width"})
    converted.model.metadata_props.update(notes)
    converted.save(path, external_data=False)
    session = onnxruntime.InferenceSession(path.read_bytes(), providers=["CPUExecutionProvider"])
    return lambda images: torch.from_numpy(session.run(None, {"images": images.contiguous().numpy()})[0])


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence the exporters, whose warnings concern their internals. The file is checked afterwards."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
