import importlib
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import pytest
import torch

import nodeflow
from nodeflow.main import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
JOBS = ("images", "time-series", "physics", "blocks")  # whose Python needs their commands
FOLDERS = ("benchmarks", "configs", "nodeflow", "tests")


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def follow(page, commands):
    """Do what a reader does: save the blocks that name a file, and run the others. Returns Python's names."""
    namespace = {"__name__": "__main__"}
    for language, text in blocks(page):
        if name := re.match(r"# (\w+\.\w+)\n", text):
            Path(name[1]).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "sh" and commands:
            for program, *args in (shlex.split(line, comments=True) for line in text.splitlines()):
                {"nodeflow": main, "cp": lambda paths: shutil.copy(*paths)}[program](args)
    return namespace


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in JOBS and "python" in dict(blocks(page))],
    ids=lambda page: page.name,
)
def test_the_python_snippets_run_in_order(page, own_folder):
    follow(page, commands=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("images", "model.pt2"),
        ("time-series", "filled.csv"),
        ("physics", "curves.csv"),
        ("getting-started", "runs"),
    ],
)
def test_a_job_runs_as_its_page_says(name, result, own_folder):
    follow(ROOT / f"docs/{name}.md", commands=True)
    assert Path(result).exists()


def test_the_regression_runs_as_its_page_says(own_folder):
    model = follow(ROOT / "docs/blocks.md", commands=True)["model"]
    assert model(torch.tensor([[1.0, 0.0]]))[0].tolist() == pytest.approx([0.60, -0.75], abs=0.1)
    header, *rows = Path("predictions.csv").read_text("utf-8").splitlines()
    assert (header, len(rows)) == ("angle,velocity,next_angle,next_velocity", 10)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_api_reference_has_every_public_name_once():
    found = pkgutil.walk_packages(nodeflow.__path__, "nodeflow.")
    modules = [nodeflow, *(importlib.import_module(m.name) for m in found if not m.name.endswith("__main__"))]
    public = {getattr(module, name) for module in modules for name in getattr(module, "__all__", ())}
    text = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/api").glob("*.md"))
    listed = [pkgutil.resolve_name(name) for name in re.findall(r"^::: (\S+)", text, re.MULTILINE)]
    assert set(listed) == public, "Give each public name a line `::: nodeflow.NAME` in docs/api/."
    assert len(listed) == len(public)


def test_the_files_and_folders_that_the_architecture_names_exist():
    tree = [
        path.as_posix() for path in [*ROOT.glob("*.py"), *(p for f in FOLDERS for p in (ROOT / f).rglob("*"))]
    ]
    for name in re.findall(
        r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    ):
        assert any(f"/{name}" in path for path in tree), name
