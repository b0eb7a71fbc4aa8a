"""The safety of compiled code: bounds, interrupts, memory, threads and the cache on disk."""

import copy
import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from nodeflow import ODEBlock, Solver, solve
from nodeflow.ode.native import engine
from nodeflow.ode.native.runtime import build
from tests.ode.native.comparison import assert_as_python
from tests.ode.reference import Mlp, assert_same, gradients

TABLE = torch.arange(5.0, dtype=torch.float64)


@pytest.mark.parametrize("speed", [3.0, -7.0, 1e30])
@pytest.mark.parametrize(
    "look_up",
    [lambda i: TABLE[i], lambda i: TABLE.gather(0, i), lambda i: TABLE.index_add(0, i, TABLE[1:2])[:1]],
)
def test_an_index_that_leaves_its_table_raises_as_in_torch(look_up, speed):
    def field(t, z):
        return look_up((t * speed).long().view(1)) + 0 * z

    assert_as_python(field, torch.ones(1), [0, 0.5 / abs(speed)], [], method="euler", step_size=0.25)
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        solve(field, torch.ones(1), [0, 3], Solver("euler", step_size=0.25, compile=True))


def test_integers_divided_by_zero_raise_as_in_torch():
    with pytest.raises(RuntimeError, match="ZeroDivision"):
        solve(lambda t, z: z + 1 // (2 - t).long(), torch.ones(1), [0, 2], Solver(compile=True))


def test_no_text_of_the_user_s_reaches_the_source(monkeypatch):
    sources, load = [], build.load
    monkeypatch.setattr(build, "load", lambda *units: sources.extend(units) or load(*units))
    field = torch.nn.ParameterDict({'secret"); abort(); //': torch.ones(7)})
    secret = next(iter(field))
    assert_as_python(lambda t, z: z * field[secret] * 0.987654, torch.ones(7), [0, 1], [field[secret]])
    assert sources and not any(word in unit.source for unit in sources for word in ("secret", "987654"))


def test_ctrl_c_stops_a_long_solve(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    solver = Solver(max_step=1e-9, max_steps=10**12, compile=True)
    assert solve(lambda t, z: z.sin(), torch.ones(500), [0, 1e-8], solver).stats.engine == "native"
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        solve(lambda t, z: z.sin(), torch.ones(500), [0, 1], solver)


def test_pauses_change_nothing(monkeypatch):
    monkeypatch.setattr(engine, "_WORK_BETWEEN_PAUSES", 0)
    field, z0 = Mlp(), torch.randn(2, 3, requires_grad=True)
    assert_as_python(field, z0, [0, 1, 3], [z0, *field.parameters()])


@pytest.mark.parametrize("ending", ["backward", "dropped", "no_grad"])
def test_memory_is_freed_without_the_garbage_collector(ending, monkeypatch):
    solves, make = [], engine.CompiledSolve
    monkeypatch.setattr(
        engine, "CompiledSolve", lambda *args: solves.append(weakref.ref(m := make(*args))) or m
    )
    gc.disable()
    try:
        with torch.set_grad_enabled(ending != "no_grad"):
            z = solve(Mlp(), torch.randn(2, 3), [0, 1], Solver(compile=True)).z
        assert (solves[0]() is None) == (ending == "no_grad")
        z.sum().backward() if ending == "backward" else (z := None)
        assert solves[0]() is None
    finally:
        gc.enable()


def test_threads_solve_one_block_at_once():
    block, starts = ODEBlock(Mlp(3, 11), Solver(compile=True)), torch.randn(40, 2, 3)

    def run(z0):
        solution = block.solve(z0, [0, 2, 5])
        assert solution.stats.engine == "native"
        return solution.z, gradients(solution.z, list(block.parameters()))

    with ThreadPoolExecutor(4) as pool:
        assert_same(list(pool.map(run, starts)), list(map(run, starts)), 0)


def test_a_block_that_has_run_can_be_copied_and_pickled():
    block, z0 = ODEBlock(Mlp(), Solver(compile=True)), torch.randn(2, 3)
    expected = block(z0)
    for twin in (copy.deepcopy(block), pickle.loads(pickle.dumps(block))):
        assert_same(twin(z0), expected, 0)
        assert twin.stats.engine == "native"


def test_without_a_compiler_the_log_names_the_remedy(monkeypatch, caplog):
    monkeypatch.setenv("CXX", "no-such-compiler")
    assert_as_python(lambda t, z: -z, torch.ones(1), [0, 1], [], engine="python")
    assert "no C++ compiler" in caplog.text


UNIT = build.Unit('extern "C" __attribute__((visibility("default"))) int answer() { return 42; }', "-O0")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NODEFLOW_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(build, "_loaded", {})
    return tmp_path / "cache" / "native"


def load_afresh():
    build._loaded.clear()
    assert build.load(UNIT)[0].answer() == 42


def test_the_cache_is_private_and_is_used(cache):
    load_afresh()
    (library,) = cache.iterdir()
    built = library.stat().st_mtime_ns
    load_afresh()
    assert library.stat().st_mtime_ns == built and cache.stat().st_mode & 0o077 == 0


def test_other_flags_make_another_library(cache, monkeypatch):
    load_afresh()
    monkeypatch.setenv("CXX", f"{build.find_compiler().command[0]} -DOTHER")
    load_afresh()
    assert len(list(cache.iterdir())) == 2


def test_what_a_killed_build_or_a_full_disk_left_is_replaced(cache):
    library = cache / f"{build._key(UNIT, build.find_compiler())}.so"
    (cache / "building-1-x").mkdir(parents=True)
    library.write_bytes(b"\x7fELF")
    load_afresh()
    assert list(cache.iterdir()) == [library]


@pytest.mark.parametrize("fault", ["unwritable", "shared"])
def test_a_cache_that_cannot_be_written_or_trusted_is_left_alone(cache, fault):
    if fault == "shared":
        cache.mkdir(parents=True)
        cache.chmod(0o777)
    else:
        cache.parent.write_text("a file, where a folder would be")
    load_afresh()
    assert not list(cache.glob("*"))


def test_two_processes_build_at_once_without_importing_torch_s_compiler(cache):
    program = (
        "import sys, torch, nodeflow;"
        "z0 = torch.ones(1, requires_grad=True);"
        "s = nodeflow.solve(lambda t, z: -z, z0, [0, 1], nodeflow.Solver(compile=True));"
        "s.z[-1].sum().backward();"
        "print(s.stats.engine, round(z0.grad.item(), 3), 'sympy' in sys.modules)"
    )
    ranks = [
        subprocess.Popen([sys.executable, "-c", program], stdout=subprocess.PIPE, env=os.environ)
        for _ in "ab"
    ]
    assert [rank.communicate()[0].split() for rank in ranks] == [[b"native", b"0.368", b"False"]] * 2
    assert sorted(path.suffix for path in cache.iterdir()) == [".so", ".so"]
