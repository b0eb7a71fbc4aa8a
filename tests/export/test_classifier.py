import json
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from torch import nn

from nodeflow import ODEBlock, Solver, solve
from nodeflow.export import ExportError, export_classifier
from tests.export.models import COARSE, Calling, Field, classifier, run_exported

RUNNERS = {
    "pt2": """
import torch
notes = {"classes": "", "preprocessing": ""}
module = torch.export.load(sys.argv[1], extra_files=notes).module()
run = lambda images: module(torch.from_numpy(images))
""",
    "onnx": """
sys.modules["torch"] = None
import onnxruntime
session = onnxruntime.InferenceSession(sys.argv[1], providers=["CPUExecutionProvider"])
notes = session.get_modelmeta().custom_metadata_map
assert session.get_inputs()[0].shape == ["batch", 3, "height", "width"], session.get_inputs()[0].shape
run = lambda images: session.run(["probabilities"], {"images": images})[0]
""",
}
PROGRAM = """
import json, sys, numpy
sys.modules.update(nodeflow=None, lightning=None, tests=None)  # which makes importing them fail
{}
print(json.dumps([notes, [run(numpy.float32(batch)).tolist() for batch in json.load(sys.stdin)]]))
"""


@pytest.mark.parametrize("kind", ["pt2", "onnx"])
def test_the_file_classifies_any_number_and_size_of_images_without_nodeflow(tmp_path, kind):
    if kind == "onnx":
        pytest.importorskip("onnxruntime")
    model, path = classifier(), tmp_path / f"model.{kind}"
    agreement = export_classifier(model, path)
    assert agreement.images == 256 and agreement.same_class > 250 and agreement.largest_difference < 0.02
    assert model.training and model.network.body.solver is COARSE and list(tmp_path.iterdir()) == [path]

    batches = [torch.rand(shape) for shape in [(1, 3, 8, 8), (70, 3, 8, 8), (2, 3, 30, 21), (3, 3, 5, 9)]]
    batches[1][0] *= 255
    command = [sys.executable, "-I", "-c", PROGRAM.format(RUNNERS[kind]), path]
    given = json.dumps([batch.tolist() for batch in batches])
    run = subprocess.run(command, input=given, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    notes, results = json.loads(run.stdout)
    assert json.loads(notes["classes"]) == model.classes and json.loads(notes["preprocessing"])["size"] == [
        8,
        8,
    ]
    assert torch.tensor(results[1].pop(0)).isnan().all()
    batches[1] = batches[1][1:]
    for batch, result in zip(batches, results, strict=True):
        torch.testing.assert_close(torch.tensor(result), model.classify(batch), atol=0.02, rtol=0)
    assert str(Path(__file__).parent).encode() not in contents(path)


def contents(path):
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def learned_end():
    block = Field()
    block.t_span = (0.0, nn.Parameter(torch.tensor(0.7)))
    return classifier(body=block)


def closure():
    linear = nn.Linear(4, 4)
    return classifier(
        body=Calling(lambda z, block, _: block(z), ODEBlock(lambda t, z: linear(z), COARSE), linear)
    )


def two_intervals(z, block):
    return block.trajectory(block(z), [1.0, 0.6, -0.5]).mean(0)


MODELS = {
    "no block": lambda: classifier(body=nn.Identity()),
    "fixed steps": lambda: classifier(Solver("midpoint", step_size=0.5, gradient="adjoint")),
    "compiled": lambda: classifier(Solver("heun_euler", 3e-2, 3e-2, compile=True)),
    "per sample": lambda: classifier(Solver("heun_euler", 3e-2, 3e-2, per_sample=True)),
    "stiff method": lambda: classifier(Solver("rodas5p", 1e-2, 1e-2)),
    "auto with a jump": lambda: classifier(Solver("auto", 1e-1, 1e-1, jump_times=(0.5,))),
    "float64": lambda: classifier().double(),
    "learned end": learned_end,
    "closure": closure,
    "two intervals": lambda: classifier(body=Calling(two_intervals, Field())),
}


@pytest.mark.usefixtures("without_native", "without_inductor")
@pytest.mark.parametrize(
    "name", [name if name == "per sample" else pytest.param(name, marks=pytest.mark.slow) for name in MODELS]
)
def test_other_solvers_and_blocks_are_exported_too(tmp_path, name):
    model, images = MODELS[name](), torch.rand(5, 3, 8, 8)
    export_classifier(model, tmp_path / "model.pt2", torch.rand(16, 3, 8, 8))
    found = run_exported(tmp_path / "model.pt2", images)
    torch.testing.assert_close(found, model.classify(images), atol=0.01, rtol=0)


@pytest.mark.slow
def test_a_faster_field_gets_more_steps(tmp_path):
    def steps(rate):
        block = ODEBlock(lambda t, z: -rate * z, COARSE)
        return export_classifier(classifier(body=block), tmp_path / "model.pt2").steps["body"]

    assert steps(0.1) <= 3 < steps(3.0)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (ODEBlock(lambda t, z: -1e5 * z, Solver("rodas5p", 1e-2, 1e-2)), "up to 200 explicit steps"),
        (
            Calling(lambda z: solve(lambda t, z: -z, z, [0, 1], COARSE).z[-1]),
            "cannot be recorded.*fixed steps",
        ),
        (Calling(lambda z: z if z.sum() > 0 else -z), "cannot be recorded"),
        (Calling(lambda z: torch.stack(list(z))), "cannot be recorded"),
        (Calling(lambda z: z + torch.randn_like(z)), "randomness"),
        (Calling(lambda z: z * torch.nan), "not finite"),
    ],
)
def test_a_refused_export_says_why_and_leaves_the_old_file(tmp_path, body, message):
    (path := tmp_path / "model.pt2").write_bytes(b"older")
    with pytest.raises(ExportError, match=message):
        export_classifier(classifier(body=body), path, torch.rand(4, 3, 8, 8))
    assert path.read_bytes() == b"older" and list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_an_export_that_disagrees_with_the_original_is_refused(tmp_path):
    # One implicit step over several turns ends far from the solution that explicit steps find.
    turning = ODEBlock(lambda t, z: 6 * torch.cat([z[:, 2:], -z[:, :2]], 1))
    model = classifier(Solver("rodas5p", 1e-2, 1e-2, step_size=1.0), turning)
    with pytest.raises(ExportError, match="do not reproduce this model"):
        export_classifier(model, tmp_path / "model.pt2", torch.rand(8, 3, 8, 8))
    assert not list(tmp_path.iterdir())


def test_without_the_extra_onnx_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(ExportError, match=r"\.\[onnx\].*onnxscript"):
        export_classifier(classifier(), tmp_path / "model.onnx")
