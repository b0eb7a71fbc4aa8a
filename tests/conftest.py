import os
import sys
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from nodeflow.ode import native
from nodeflow.ode.torch_internals import can_refuse_side_effects
from tests import stand_in_device
from tests.engines import EngineLog
from tests.fallbacks import listed_reason

# The tests are small and run side by side, where more threads only get in each other's way.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ["NODEFLOW_CACHE"] = str(Path(__file__).parents[1] / ".nodeflow_cache")

_NAMED_ENGINE = pytest.StashKey[tuple[str, EngineLog]]()

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if stand_in_device.AVAILABLE:
    stand_in_device.install()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def stand_in(monkeypatch):
    """A device that behaves as a GPU does: put tensors on its `device`, and count its `reads`."""
    if not stand_in_device.AVAILABLE:
        pytest.skip("needs a torch newer than 2.9, and a machine without an accelerator")
    monkeypatch.setattr(stand_in_device, "current", stand_in_device.StandIn())
    return stand_in_device.current


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """An empty working directory for a user's modules, which are forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # a test may rewrite a module within a second
    yield tmp_path
    for path in tmp_path.iterdir():
        if path.suffix == ".py":
            sys.modules.pop(path.stem, None)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


@pytest.fixture
def without_inductor(monkeypatch):
    monkeypatch.setattr("nodeflow.ode.integrator.CompiledField", lambda *_: None)


@pytest.fixture
def without_native(monkeypatch):
    def refuse(*_):
        raise native.Refusal("a test has turned it off")

    monkeypatch.setattr(native, "NativeSolve", refuse)


@pytest.fixture
def without_code_generation(monkeypatch):
    """The Inductor engine captures, splits and binds its graphs as ever, but runs them as they were traced.

    That takes tenths of a second, where Inductor's C++ takes seconds for each graph.
    """
    monkeypatch.setattr("nodeflow.ode.step.compiled.kernel.compile_with_inductor", lambda graph, *_: graph)


@pytest.fixture
def lone_thread(monkeypatch):
    """Beside a thread that an earlier test has left behind, a field that draws would never be compiled."""
    monkeypatch.setattr("nodeflow.ode.field.noise._is_only_thread", lambda: True)


@pytest.fixture
def only_engine(request, monkeypatch):
    """`only_engine(name)` sends what that engine hands on to the Python loop, and returns an `EngineLog`."""

    def choose(name):
        if name == "inductor" and not can_refuse_side_effects():
            pytest.skip("this torch cannot compile a step")
        if name != "python":
            request.getfixturevalue("without_inductor" if name == "native" else "without_native")
        return EngineLog(monkeypatch)

    return choose


@pytest.fixture(autouse=True)
def named_engine(request):
    """A test with `compiled-native` or `compiled-inductor` in its id gets that engine, and must use it."""
    for name in ("native", "inductor"):
        if f"compiled-{name}" in request.node.name:
            request.node.stash[_NAMED_ENGINE] = name, request.getfixturevalue("only_engine")(name)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Checks the named engine here, because a test whose fixture fails afterwards still counts as passed."""
    result = yield
    if _NAMED_ENGINE in item.stash:
        name, log = item.stash[_NAMED_ENGINE]
        if reason := listed_reason(name, item.name):
            log.assert_fell_back(name, reason)
        else:
            log.assert_ran(name)
    return result
