"""Simulating the falling Hopper, and keeping the result."""

import os
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from rich.progress import track

STEPS, STEP_SECONDS = 200, 0.005
JOINTS = ("rootx", "rootz", "rooty", "waist", "hip", "knee", "ankle")
COLUMNS = [*JOINTS, *(f"{joint}_velocity" for joint in JOINTS)]

_LOWEST_START = [0.0] * 2 + [-2.0] * 5 + [-5.0] * 7
_HIGHEST_START = [0.5] * 2 + [2.0] * 5 + [5.0] * 7
_CHUNK = 100


def simulate(count: int) -> np.ndarray:
    """Positions and velocities [count, STEPS, 14] of a Hopper that is thrown and left to itself."""
    os.environ.setdefault("MUJOCO_GL", "disable")  # Nothing is rendered, and a server has no screen.
    try:
        import mujoco.rollout
        from dm_control import suite
    except ImportError as error:
        raise ImportError(
            f'Simulating the Hopper needs dm_control: pip install ".[mujoco]" in the checkout. ({error})'
        ) from error
    physics = suite.load("hopper", "stand").physics
    model = physics.model.ptr
    # The seed and the order of the draws are those of Rubanova et al. (2019).
    starts = np.random.RandomState(123).uniform(_LOWEST_START, _HIGHEST_START, (count, len(COLUMNS)))
    sequences = np.empty((count, STEPS, len(COLUMNS)), np.float32)
    sequences[:, 0] = starts
    for first in track(range(0, count, _CHUNK), "Simulating the Hopper"):
        # MuJoCo's state begins with the time.
        states = np.pad(starts[first : first + _CHUNK], ((0, 0), (1, 0)))
        states, _ = mujoco.rollout.rollout(model, mujoco.MjData(model), states, nstep=STEPS - 1)
        sequences[first : first + _CHUNK, 1:] = states[..., 1:]
    return sequences


def load_or_simulate(root: Path, count: int) -> np.ndarray:
    """The sequences from the cache under `root`, which is made anew if it is missing or cut short."""
    path = root / "hopper" / f"sequences_{count}.npy"
    with suppress(FileNotFoundError, EOFError, ValueError):
        cached = np.load(path, mmap_mode="r")
        if cached.shape == (count, STEPS, len(COLUMNS)):
            return cached
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(dir=path.parent, prefix=".partial-")
    except OSError as error:
        raise OSError(f"The Hopper cannot be stored ({error}). Choose another --data.root.") from error
    with scratch:
        sequences, partial = simulate(count), Path(scratch.name, path.name)
        np.save(partial, sequences)
        partial.replace(path)
    return sequences
