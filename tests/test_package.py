import re
import subprocess
import sys
import tomllib
from pathlib import Path

import nodeflow


def test_importing_and_solving_load_torch_alone():
    program = (
        "import sys, torch, nodeflow;"
        "nodeflow.solve(lambda t, z: -z, torch.ones(1), [0, 1]);"
        "print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    heavy = {"lightning", "torchvision", "matplotlib", "scipy", "pandas", "torch._dynamo"}
    assert heavy & set(loaded.split()) == set()


def test_the_version_needs_no_torch_and_is_stated_once():
    program = "import sys, nodeflow; print(nodeflow.__version__, 'torch' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert re.fullmatch(r"\d+\.\d+\.\d+ False\n", done.stdout)
    settings = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text("utf-8"))
    assert "version" not in settings["project"]
    assert settings["tool"]["hatch"]["version"]["path"] == "nodeflow/__init__.py"


def test_a_bare_import_offers_every_name_even_to_the_compiler():
    program = (
        "import nodeflow, torch;"
        "assert {*nodeflow.__all__, 'ode'} <= set(dir(nodeflow)) and not hasattr(nodeflow, 'solv');"
        "print(torch.compile(lambda z: z + len(nodeflow.Solver.__name__), backend='eager')(torch.ones(())));"
        "assert nodeflow.block.ODEBlock is nodeflow.ODEBlock and nodeflow.compat.odeint is nodeflow.odeint"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert done.stdout == "tensor(7.)\n"


def test_one_module_holds_all_of_torch_s_private_api():
    private = re.compile(
        r"\btorch(\.\w+)*\.(_[A-Za-z]|experimental)|from torch\S* import .*\b_"
        r"|(?<!self)\._(parameters|buffers|modules|\w+_hooks|version|cdata|sequence_nr|base)\b"
    )
    files = Path(nodeflow.__file__).parent.rglob("*.py")
    assert [file.name for file in files if private.search(file.read_text("utf-8"))] == ["torch_internals.py"]
