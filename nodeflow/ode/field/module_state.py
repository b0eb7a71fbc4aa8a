"""The state that a field's modules keep between calls: buffers, random streams, modes and precision."""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from nodeflow.ode.field.function import Evaluate, autocast_dtype, without_autocast
from nodeflow.ode.field.noise import Noise, default_generators
from nodeflow.ode.torch_internals import outside_func_transforms, own_buffers, runs_power_iteration, unwrapped

_LARGEST_STATISTIC = 2**16  # elements; a larger buffer is data, and too costly to copy at every step

_thread = threading.local()


def field_depth() -> int:
    """How many nested solves or replays are calling their field on this thread. It is 0 outside any."""
    return getattr(_thread, "depth", 0)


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
        with outside_func_transforms():
            for module, name, buffer, value in self._saved:
                # BatchNorm's graph saves these buffers, and autograd would refuse it after a visible change.
                unwrapped(buffer).data.copy_(unwrapped(value))
                own_buffers(module)[name] = buffer


_NO_BUFFERS = Snapshot([])


class ModuleState:
    """Makes a field a function of (t, z) for the length of one solve, and again when the solve is replayed.

    Args:
        reachable_objects: What the field can reach.
        device: Where the state is.
        isolated: Buffers change only in accepted steps. Otherwise every call of the field changes them.
        fresh_noise: Each call draws new random numbers.
    """

    def __init__(
        self,
        reachable_objects: list[object],
        device: torch.device,
        isolated: bool = True,
        fresh_noise: bool = False,
    ) -> None:
        self.isolated, self.fresh_noise = isolated, fresh_noise
        self._device = device.type
        self.autocast_dtype = autocast_dtype(device.type)
        self.inspect(reachable_objects)
        watched = [*default_generators(device), *self._own_generators]
        self.noise = Noise(watched if torch.is_grad_enabled() or not fresh_noise else [], field_depth)
        # Spectral normalisation refines its weights in every call, so it is rewound as noise is.
        self._iterations = Snapshot(self._iterating) if isolated else _NO_BUFFERS
        self.noisy = bool(self._iterating) and isolated

    def inspect(self, reachable_objects: list[object]) -> None:
        self.modules = modules = [found for found in reachable_objects if isinstance(found, nn.Module)]
        training = [module for module in modules if module.training]
        self._modes = [(module, module.training) for module in modules]
        self._buffered = [module for module in training if own_buffers(module)]
        self._iterating = [module for module in self._buffered if runs_power_iteration(module)]
        self._own_generators = [found for found in reachable_objects if isinstance(found, torch.Generator)]
        self.has_collectives = any(isinstance(module, nn.SyncBatchNorm) for module in training)

    def snapshot(self) -> Snapshot:
        """What to restore if the calls that follow turn out to be no part of the solution."""
        return Snapshot(self._buffered) if self._buffered and self.isolated else _NO_BUFFERS

    def can_repeat(self) -> bool:
        """Whether the calls so far would give the same results again."""
        may_have_drawn = self.fresh_noise and (self._own_generators or self.noise.has_moved())
        return not (may_have_drawn or (self._iterating and not self.isolated))

    def noise_appeared(self) -> bool:
        """Whether the field may just have drawn random numbers for the first time."""
        if self.fresh_noise or not self.noise.detect():
            return False
        self.noisy = True
        return True

    def with_repeatable_noise(self, slope: Tensor, again: Callable[[], Tensor]) -> Tensor:
        """Return the first noisy `slope`, or evaluate it `again` if later calls draw other numbers."""
        buffers = self.snapshot()

        def rewound() -> Tensor:
            self._iterations.restore()
            return again()

        if not self.noise.first_draw_is_valid(rewound):
            slope = self.noise.repeated(rewound)
        buffers.restore()
        return slope

    def with_one_draw(self, evaluate: Evaluate) -> Evaluate:
        """`evaluate`, drawing the same random numbers in every call."""

        def rewound(t: Tensor, z: Tensor) -> Tensor:
            self._iterations.restore()
            return self.noise.repeated(partial(evaluate, t, z)) if self.noise.is_active else evaluate(t, z)

        return rewound

    @contextmanager
    def solving(self) -> Iterator[None]:
        """The forward pass. It advances the random streams once, and restores the buffers if it fails."""
        before = self.snapshot()
        try:
            with self.active():
                yield
        except BaseException:
            before.restore()
            raise
        self.noise.close()

    @contextmanager
    def replaying(self, repeats: bool = True) -> Iterator[None]:
        """The backward pass. It finds the modules in the modes that they had in the forward pass.

        Calls that repeat those of the forward pass never change the buffers. New ones, as the adjoint makes,
        change them unless the field is `isolated`.
        """
        buffers = Snapshot(self._buffered) if repeats else self.snapshot()
        modes = [(module, module.training) for module, _ in self._modes]
        _set_modes(self._modes)
        try:
            with without_autocast(self._device):
                yield
        finally:
            _set_modes(modes)
            buffers.restore()

    @contextmanager
    def active(self) -> Iterator[None]:
        """The context for calls of the field: the forward pass's autocast, and autograd on this thread."""
        device, dtype = self._device, self.autocast_dtype
        if not (self.isolated or torch.is_grad_enabled()):
            dtype = None  # there is no backward pass, so the caller's autocast and its cache can stay
        _thread.depth = field_depth() + 1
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
