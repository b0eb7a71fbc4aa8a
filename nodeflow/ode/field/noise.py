"""Making a field draw the same random numbers in every call of a solve, without disturbing other threads."""

import ctypes
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from nodeflow.ode.torch_internals import (
    OperationMode,
    arguments_by_name,
    generator_identity,
    in_custom_function,
    mps_generator,
    saved_tensors_are_hooked,
    spelt_out,
)

R = TypeVar("R")


class Noise:
    """Watches the random generators that a field may use, and repeats its draw once one of them advances.

    From then on, each call of the field starts from the same random state. A single thread rewinds the
    generators. If there are other threads, they may have made the draw, so the field gets copies instead.

    Attributes:
        is_active: Whether the field's calls must go through `repeated`.
    """

    def __init__(self, generators: list[torch.Generator], depth: Callable[[], int]) -> None:
        self._generators = list({generator_identity(each): each for each in generators}.values())
        self._depth, self._began_as_only_thread = depth, _is_only_thread()
        self._before = states_of(self._generators)
        self._seen = _as_bytes(self._before)
        self._start: list[Tensor] | None = None  # the states from which every call draws, once they are known
        self._drawn = self._needs_originals = self._closed = self.is_active = False

    @property
    def uses_copies(self) -> bool:
        return self.is_active and not self._needs_originals and (self._start is None or not _is_only_thread())

    def has_moved(self) -> bool:
        return _as_bytes(states_of(self._generators)) != self._seen

    def detect(self) -> bool:
        """Return True the first time that a generator is found to have advanced."""
        if self.is_active or self._closed or not self.has_moved():
            return False
        self.is_active, self._seen = True, _as_bytes(states_of(self._generators))
        if self._began_as_only_thread and _is_only_thread():
            self._start, self._drawn = self._before, True
        return True

    def first_draw_is_valid(self, call: Callable[[], object]) -> bool:
        """Whether the `call` that first drew got the numbers that later calls will. This may rerun it."""
        if self._start is not None:
            return True
        self._start = self._before
        copies = self._on_copies(call)[1]
        # If the copies end where the originals did, no other thread got any of these numbers.
        if self._needs_originals or _as_bytes(states_of(copies)) == self._seen:
            return True
        self._start = None
        return not self._drawn

    def repeated(self, call: Callable[[], R]) -> R:
        """Run `call` with the solve's random numbers, and leave the generators as they were."""
        if self.uses_copies:
            result = self._on_copies(call)[0]
            if not self._needs_originals:
                return result
        assert self._start is not None
        current = states_of(self._generators)
        set_states(self._generators, self._start)
        try:
            return call()
        finally:
            set_states(self._generators, current)

    def close(self) -> None:
        """End the forward pass. A field that has not drawn so far will not draw in the backward pass."""
        self.is_active, self._closed = self._drawn, True

    def _on_copies(self, call: Callable[[], R]) -> tuple[R, list[torch.Generator]]:
        copies = [torch.Generator(generator.device) for generator in self._generators]
        set_states(copies, self._start or self._before)
        depth, has_graph = self._depth(), torch.is_grad_enabled()

        def copy_of(wanted: torch.Generator | torch.device | None) -> torch.Generator | None:
            self._drawn = True
            if self._start is None:
                for copy, generator in zip(copies, self._generators, strict=True):
                    seed = torch.empty((), dtype=torch.int64, device=generator.device)
                    copy.manual_seed(int(seed.random_(generator=generator)))
                self._start = states_of(copies)
            # An inner solve or a checkpoint repeats this draw later, by rewinding the originals.
            rewinds = self._depth() > depth or (has_graph and _in_a_checkpoint())
            self._needs_originals |= rewinds or wanted is None
            for copy, generator in zip(copies, self._generators, strict=True):
                if _matches(generator, wanted):
                    return copy
            return wanted if isinstance(wanted, torch.Generator) else None

        with _Redirected(copy_of):
            return call(), copies


class _Redirected(OperationMode):
    """Gives this thread's random operations other generators.

    Args:
        choose: Returns the generator to use. It gets the one that the operation names, or else the
            operation's device, or None if the operation accepts no generator.
    """

    supports_higher_order_operators = True

    def __init__(self, choose: Callable[[Any], torch.Generator | None]) -> None:
        super().__init__()
        self._choose = choose

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in getattr(func, "tags", ()):
            return func(*args, **kwargs)
        named = arguments_by_name(func, args, kwargs)
        if "generator" in named:
            tensors = (x.device for x in args if isinstance(x, Tensor))
            device = named.get("device") or next(tensors, torch.device("cpu"))
            generator = self._choose(named["generator"] or device)
            if (place := list(named).index("generator")) < len(args):
                return func(*args[:place], generator, *args[place + 1 :], **kwargs)
            return func(*args, **kwargs | {"generator": generator})
        if parts := spelt_out(func):
            with self:
                return parts(*args, **kwargs)
        if named.get("dropout_p", named.get("dropout")) != 0 and named.get("train") is not False:
            self._choose(None)
        return func(*args, **kwargs)


def default_generators(device: torch.device) -> list[torch.Generator]:
    if device.type == "cuda" and torch.cuda.is_initialized():
        return [torch.default_generator, torch.cuda.default_generators[device.index]]
    if device.type == "mps" and torch.mps.is_available():
        return [torch.default_generator, mps_generator()]
    return [torch.default_generator]


def states_of(generators: list[torch.Generator]) -> list[Tensor]:
    return [generator.get_state() for generator in generators]


def set_states(generators: list[torch.Generator], states: list[Tensor]) -> None:
    for generator, state in zip(generators, states, strict=True):
        generator.set_state(state)


def _is_only_thread() -> bool:
    return threading.active_count() == 1


def _in_a_checkpoint() -> bool:
    return saved_tensors_are_hooked() or in_custom_function()


def _matches(generator: torch.Generator, wanted: torch.Generator | torch.device | None) -> bool:
    if isinstance(wanted, torch.Generator):
        return generator_identity(generator) == generator_identity(wanted)
    return wanted is not None and generator.device.type == wanted.type  # the default ones come first


def _as_bytes(states: list[Tensor]) -> list[bytes]:
    # Bytes are several times quicker to compare than tensors, and the comparison is made at every step.
    return [ctypes.string_at(state.data_ptr(), state.numel()) for state in states]
