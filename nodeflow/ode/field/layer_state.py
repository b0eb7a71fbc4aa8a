"""The state that a field's layers keep between calls: buffers, random streams, modes and precision."""

import ctypes
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nodeflow.ode.field.function import Evaluate, autocast_dtype, without_autocast
from nodeflow.ode.torch_internals import mps_generator, own_buffers, runs_power_iteration

_LARGEST_STATISTIC = 2**16  # elements; a larger buffer is data, and too costly to copy at every step

_thread = threading.local()


def inside_a_field() -> bool:
    """Whether the caller is itself part of a field that is being solved or replayed."""
    return getattr(_thread, "depth", 0) > 0


class Snapshot:
    """The buffers of some modules at one moment."""

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._saved = [
            (module, name, buffer, buffer.detach().clone())
            for module in modules
            for name, buffer in own_buffers(module).items()
            if buffer is not None and _may_be_a_statistic(buffer)
        ]

    def restore(self) -> None:
        for module, name, buffer, value in self._saved:
            # Through .data, or autograd would refuse the graphs that hold BatchNorm's statistics unread.
            buffer.data.copy_(value)
            own_buffers(module)[name] = buffer


class Layers:
    """Makes a field a function of (t, z) for the length of one solve, and again when the solve is replayed.

    Args:
        surroundings: What the field can reach.
        device: Where the state is.
    """

    def __init__(self, surroundings: list[object], device: torch.device) -> None:
        self.modules = modules = [found for found in surroundings if isinstance(found, nn.Module)]
        training = [module for module in modules if module.training]
        self._modes = [(module, module.training) for module in modules]
        self._buffered = [module for module in training if own_buffers(module)]
        self.communicate = any(isinstance(module, nn.SyncBatchNorm) for module in training)

        self._device = device.type
        self.autocast_dtype = autocast_dtype(device.type)

        own_generators = [found for found in surroundings if isinstance(found, torch.Generator)]
        self._generators = [*_default_generators(device), *own_generators]
        self._streams_before = self._streams_after = self._streams()
        self._unmoved = _as_bytes(self._streams_before)
        # Spectral normalisation refines its weights in every call, so it is rewound as noise is.
        iterating = [module for module in self._buffered if runs_power_iteration(module)]
        self._iterations = Snapshot(iterating)
        self.noisy = bool(iterating)

    def snapshot(self) -> Snapshot:
        return Snapshot(self._buffered)

    def noise_appeared(self) -> bool:
        """Whether the field has just drawn random numbers for the first time."""
        if self.noisy:
            return False
        self.noisy = self._note_draw()
        return self.noisy

    def with_one_draw(self, evaluate: Evaluate) -> Evaluate:
        """`evaluate`, drawing the same random numbers in every call."""

        def rewound(t: Tensor, z: Tensor) -> Tensor:
            self._set_streams(self._streams_before)
            self._iterations.restore()
            slope = evaluate(t, z)
            self._note_draw()
            return slope

        return rewound

    @contextmanager
    def solving(self) -> Iterator[None]:
        """The forward pass. It uses up one draw, and if it fails it leaves the buffers as they were."""
        before = self.snapshot()
        try:
            with self.active():
                yield
        except BaseException:
            before.restore()
            raise
        if self.noisy:
            self._set_streams(self._streams_after)

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """The backward pass. It finds the layers in the forward pass's modes, and leaves no trace."""
        buffers, streams = self.snapshot(), self._streams()
        modes = [(module, module.training) for module, _ in self._modes]
        _set_modes(self._modes)
        try:
            with without_autocast(self._device):
                yield
        finally:
            _set_modes(modes)
            buffers.restore()
            self._set_streams(streams)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Where the field is evaluated: under the autocast of the forward pass, and on this thread."""
        device, dtype = self._device, self.autocast_dtype
        _thread.depth = getattr(_thread, "depth", 0) + 1
        try:
            with (
                # A cached cast would tie steps' graphs together, and sum their gradients in half precision.
                nullcontext() if dtype is None else torch.autocast(device, dtype, cache_enabled=False),
                # A step's nodes are known by their numbers, which each thread counts for itself. A field
                # that calls autograd would make some of them on the device's thread.
                nullcontext() if device == "cpu" else torch.autograd.set_multithreading_enabled(False),
            ):
                yield
        finally:
            _thread.depth -= 1

    def _streams(self) -> list[Tensor]:
        return [generator.get_state() for generator in self._generators]

    def _set_streams(self, streams: list[Tensor]) -> None:
        for generator, stream in zip(self._generators, streams, strict=True):
            generator.set_state(stream)

    def _note_draw(self) -> bool:
        streams = self._streams()
        drew = _as_bytes(streams) != self._unmoved
        if drew:
            self._streams_after = streams
        return drew


def _default_generators(device: torch.device) -> list[torch.Generator]:
    if device.type == "cuda" and torch.cuda.is_initialized():
        return [torch.default_generator, torch.cuda.default_generators[device.index]]
    if device.type == "mps" and torch.mps.is_available():
        return [torch.default_generator, mps_generator()]
    return [torch.default_generator]


def _as_bytes(streams: list[Tensor]) -> list[bytes]:
    # Several times quicker to compare than the tensors, and this happens at every step.
    return [ctypes.string_at(stream.data_ptr(), stream.numel()) for stream in streams]


def _set_modes(modes: list[tuple[nn.Module, bool]]) -> None:
    for module, training in modes:
        if module.training != training:
            module.training = training


def _may_be_a_statistic(buffer: Tensor) -> bool:
    return (
        not is_lazy(buffer)
        and buffer.layout == torch.strided
        and buffer.numel() <= _LARGEST_STATISTIC
        and buffer.is_contiguous()
        and not buffer.is_inference()
    )
