"""From C++ source to a loaded library, through a cache on disk."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

from nodeflow.ode.native.refusal import Refusal

_HEADERS = Path(__file__).parents[1] / "cpp"
_FLAGS = (
    *("-std=c++17", "-fPIC", "-pipe", "-w", "-fvisibility=hidden", "-fno-strict-aliasing", "-fwrapv"),
    *("-fno-math-errno", "-fno-trapping-math", "-ffp-contract=off"),
)
# In vectors of eight doubles, GCC 12 compiles some shuffles wrongly: (0, 1, 6, 3, 4, 5, 6, 7) is one.
_NARROW, _WIDE = "-mprefer-vector-width=256", "-mprefer-vector-width=512"
_FOR_THIS_CPU = (("-march=native", _NARROW), ("-mcpu=native",), ())
_ABANDONED_AFTER = 24 * 3600  # seconds, after which the folder of a killed build is removed

_loaded: dict[str, ctypes.CDLL] = {}


class Compiler(NamedTuple):
    command: tuple[str, ...]
    identity: str  # a digest of all that decides a library, apart from its source


class Unit(NamedTuple):
    source: str
    optimisation: str
    without_doubles: bool = False  # if so, the compiler can safely use its widest vectors


def find_compiler() -> Compiler:
    found = _compiler(os.environ.get("CXX"), os.environ.get("PATH"))
    if found is None:
        raise Refusal("there is no C++ compiler (install g++ or clang++, or name one in CXX)")
    return found


def is_loaded(unit: Unit) -> bool:
    return _key(unit, find_compiler()) in _loaded


def load(*units: Unit) -> list[ctypes.CDLL]:
    """The library of each unit. Those that are not in the cache are built side by side."""
    compiler = find_compiler()
    keys = {_key(unit, compiler): unit for unit in units}
    if missing := keys.keys() - _loaded.keys():
        with ThreadPoolExecutor() as pool:
            libraries = pool.map(lambda key: _obtain(key, keys[key], compiler), missing)
            _loaded.update(zip(missing, libraries, strict=True))
    return [_loaded[key] for key in keys]


def cache_folder() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    return Path(os.path.expanduser(os.environ.get("NODEFLOW_CACHE") or f"{home}/nodeflow"), "native")  # noqa: PTH111


@cache
def _compiler(named: str | None, path: str | None) -> Compiler | None:
    candidates = [shlex.split(named)] if named and named.strip() else [["c++"], ["g++"], ["clang++"]]
    libc, version = platform.libc_ver()
    vector_math = ["-DVECTOR_MATH"] * (libc == "glibc" and [*map(int, version.split(".")[:2])] >= [2, 35])
    for name, *options in candidates if os.name == "posix" else ():
        for cpu in _FOR_THIS_CPU if (program := shutil.which(name, path=path)) else ():
            command = (str(program), *options, *_FLAGS, *cpu, *vector_math)
            # The predefined macros give the compiler's version and every feature of the CPU.
            macros = _run([*command, "-dM", "-E", "-x", "c++", os.devnull])
            if macros.returncode == 0 and macros.stdout:
                headers = [file.read_text(encoding="utf-8") for file in sorted(_HEADERS.rglob("*.h"))]
                return Compiler(
                    command, _digest(*command, *sorted(macros.stdout.splitlines()), version, *headers)
                )
    return None


def _key(unit: Unit, compiler: Compiler) -> str:
    return _digest(compiler.identity, *map(str, unit))


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode(errors="replace")).hexdigest()


def _obtain(key: str, unit: Unit, compiler: Compiler) -> ctypes.CDLL:
    """Load a library from the user's cache, or from a temporary folder if that cache cannot be used."""
    for find_folder in (cache_folder, _temporary_folder):
        try:
            library = _private(find_folder()) / f"{key}.so"
            if not _is_whole(library):
                _build(unit, compiler, library)
            return ctypes.CDLL(str(library))
        except OSError as error:
            fault = error
    raise Refusal(f"its code cannot be built and loaded ({fault})")


def _private(folder: Path) -> Path:
    """Create and return `folder`. Code is loaded from it, so refuse it if other users can write to it."""
    if str(folder).startswith("~"):
        raise FileNotFoundError("there is no home folder")
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder.mkdir(mode=0o700, exist_ok=True)
    folder = folder.resolve()
    own, around = folder.stat(), folder.parent.stat()
    replaceable = around.st_uid not in (0, os.geteuid()) or around.st_mode & 0o1002 == 0o002
    if own.st_uid != os.geteuid() or own.st_mode & 0o022 or replaceable:
        raise PermissionError(f"others can write to {folder}")
    return folder


@cache
def _temporary_folder() -> Path:
    folder, process = tempfile.mkdtemp(prefix="nodeflow-"), os.getpid()
    atexit.register(lambda: shutil.rmtree(folder, ignore_errors=True) if os.getpid() == process else None)
    return Path(folder, "native")


def _is_whole(library: Path) -> bool:
    """Each library ends with a checksum, since loading a damaged one would crash the process."""
    content = library.read_bytes() if library.is_file() else b""
    return content[-32:] == _checksum(library, content[:-32])


def _checksum(library: Path, content: bytes) -> bytes:
    return hashlib.sha256(library.name.encode() + content).digest()


def _build(unit: Unit, compiler: Compiler, library: Path) -> None:
    """Build in a temporary folder and then rename, so that no other process sees a partial library."""
    for old in library.parent.glob("building-*"):
        if time.time() - int(old.name.split("-")[1]) > _ABANDONED_AFTER:
            shutil.rmtree(old, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=f"building-{int(time.time())}-", dir=library.parent) as folder:
        built = Path(folder, library.name)
        options = [unit.optimisation, "-shared", f"-I{_HEADERS}", "-o", str(built), "-x", "c++", "-", "-lm"]
        options += [_WIDE] * (unit.without_doubles and _NARROW in compiler.command)
        done = _run([*compiler.command, *options], unit.source, {**os.environ, "TMPDIR": folder})
        if done.returncode:
            lines = done.stderr.splitlines() or [f"status {done.returncode}"]
            raise OSError(next((line for line in lines if "error" in line), lines[-1]))
        content = built.read_bytes()
        built.write_bytes(content + _checksum(library, content))
        built.chmod(0o700)
        built.replace(library)


def _run(
    command: Sequence[str], source: str = "", env: dict[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, input=source, env=env, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
