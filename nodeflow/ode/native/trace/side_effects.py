"""Detecting a field's side effects on Python objects, which compiled code would not repeat."""

import dis
import random
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from itertools import chain
from operator import is_
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from nodeflow.ode.field.reach import is_library, names_in
from nodeflow.ode.gradients.bindings import MISSING, read_variable, write_variable
from nodeflow.ode.torch_internals import own_buffers, own_modules, own_parameters

_INERT = (Tensor, bool, int, float, str, type(None))
_LONGEST_COPY = 4096
_LONGEST_SEARCH = 64  # a longer container holds data, and no objects with a state of their own
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "DELETE_ATTR", "DELETE_GLOBAL", "DELETE_DEREF")
_MUTATORS = frozenset(("append", "appendleft", "extend", "insert", "add", "update", "setdefault", "remove"))
_MUTATORS |= {"pop", "popleft", "clear", "register_buffer", "register_parameter", "add_module", "setattr"}


class _Code(NamedTuple):
    names: frozenset[str]  # of the globals and attributes that it uses
    assigns: frozenset[str]  # the globals, attributes and closure variables that it can rebind
    mutates: bool  # whether it can change a container


class PythonState:
    """A snapshot of the objects that the field's code could change. Other threads may change the rest."""

    def __init__(self, reachable_objects: Sequence[object], roots: Iterable[object]) -> None:
        callables = (x for x in reachable_objects if isinstance(x, (nn.Module, MethodType, FunctionType)))
        roots = [*roots, *callables]
        self._functions = {x: None for x in roots if type(x) is FunctionType and not is_library(x)}
        known = -1
        while len(self._functions) > known:  # each method that is found may use further names
            known, self._code = len(self._functions), _read_code(*(f.__code__ for f in self._functions))
            # Pairs of check and undo.
            self._watched: list[tuple[Callable[[], bool], Callable[[], object]]] = []
            self._seen: set[int] = set()
            for found in (*roots, *self._functions):
                self._watch(found)
        self._other_threads_time = _other_threads_time() if self._watched else 0.0

    def undo_changes(self, made_by_field: bool) -> bool:
        """Return whether anything has changed. Undo the changes unless another thread may have made them."""
        undos = [undo for is_unchanged, undo in self._watched if not is_unchanged()]
        if undos and (made_by_field or _other_threads_time() <= self._other_threads_time + 1e-5):
            for undo in undos:
                undo()
        return bool(undos)

    def _watch(self, found: Any) -> None:
        if id(found) in self._seen or isinstance(found, _INERT):
            return
        self._seen.add(id(found))
        if isinstance(found, (MethodType, BuiltinMethodType)):
            self._watch(found.__self__)
        elif isinstance(found, (list, dict, set, deque, tuple)):
            self._watch_container(found)
        elif isinstance(found, partial):
            self._watch((found.args, found.keywords))
        elif isinstance(found, (ModuleType, random.Random, np.random.RandomState, np.random.Generator)):
            self._watch_stream(found)
        elif isinstance(found, np.ndarray):
            if self._code.mutates and found.size <= _LONGEST_COPY:
                self._watch_value(found.tobytes, partial(np.copyto, found, found.copy()))
        else:
            self._watch_object(found)

    def _watch_object(self, found: Any) -> None:
        names, kind = self._code.names, found if isinstance(found, type) else type(found)
        if type(found) is FunctionType and found in self._functions:
            for name in names_in(found.__code__):
                self._watch_variable(found.__globals__, name, name)
            for name, cell in zip(found.__code__.co_freevars, found.__closure__ or (), strict=True):
                self._watch_variable(cell, "cell_contents", name)
            self._watch(found.__defaults__)
        methods, slots, shared = _members(kind, names)
        self._functions |= methods
        for name in slots:
            self._watch_variable(found, name, name)
        for name in shared:
            self._watch_variable(kind, name, name)
        if type(attributes := getattr(found, "__dict__", None)) is dict:
            for name in names & attributes.keys() | self._code.assigns:
                self._watch_variable(attributes, name, name)
        if isinstance(found, nn.Module) and self._code.mutates:
            self._watch([own(found) for own in (own_buffers, own_parameters, own_modules)])

    def _watch_variable(self, owner: Any, key: str, name: str) -> None:
        value = read_variable(owner, key)
        if name in self._code.assigns:
            undo = partial(write_variable, owner, key, value)
            self._watched.append((lambda: read_variable(owner, key) is value, undo))
        if value is not MISSING:
            self._watch(value)

    def _watch_container(self, found: Any) -> None:
        if self._code.mutates and not isinstance(found, tuple):
            if (length := len(found)) > _LONGEST_COPY:
                self._watch_value(found.__len__, partial(_truncate, found, length))
            else:
                copy = found.copy()
                self._watched.append((partial(_hold_the_same, found, copy), partial(_refill, found, copy)))
        for item in _items(found) if len(found) <= _LONGEST_SEARCH else ():
            self._watch(item)

    def _watch_stream(self, found: Any) -> None:
        if found is np and "random" in self._code.names:
            found = np.random
        if found is random or isinstance(found, random.Random):
            self._watch_value(found.getstate, partial(found.setstate, found.getstate()))
        elif isinstance(found, np.random.Generator):
            bits = found.bit_generator
            self._watch_value(lambda: repr(bits.state), partial(setattr, bits, "state", bits.state))
        elif found is np.random or isinstance(found, np.random.RandomState):
            state: Callable[[], Any] = found.get_state  # its last items give the position in the stream
            self._watch_value(lambda: state()[2:], partial(found.set_state, state()))

    def _watch_value(self, read: Callable[[], object], undo: Callable[[], object]) -> None:
        value = read()
        self._watched.append((lambda: read() == value, undo))


@lru_cache(maxsize=1024)
def _read_code(*codes: CodeType) -> _Code:
    names = frozenset(name for code in codes for name in names_in(code))
    instructions = [instruction for code in codes for instruction in _instructions(code)]
    assigns = frozenset(x.argval for x in instructions if x.opname in _STORES)
    assigns |= names if "setattr" in names else set()
    subscripts = any(x.opname in ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR") for x in instructions)
    return _Code(names, assigns, bool(assigns or subscripts or names & _MUTATORS))


def _instructions(code: CodeType) -> list[dis.Instruction]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return list(chain(dis.get_instructions(code), *map(_instructions, inner)))


@lru_cache(maxsize=1024)
def _members(kind: type, names: frozenset[str]) -> tuple[dict[FunctionType, None], list[str], list[str]]:
    """The members of `kind` that are in `names`, split into Python methods, slots and other attributes."""
    found = {name: vars(base)[name] for base in reversed(kind.__mro__) for name in names & vars(base).keys()}
    functions = (getattr(x, "fget", None) or getattr(x, "__func__", x) for x in found.values())
    methods = {f: None for f in functions if type(f) is FunctionType and not is_library(f)}
    slots = [name for name, x in found.items() if type(x).__name__ == "member_descriptor"]
    return methods, slots, [name for name, x in found.items() if not hasattr(x, "__get__")]


def _other_threads_time() -> float:
    """The processor time that other threads have had."""
    return time.process_time() - time.thread_time() if threading.active_count() > 1 else 0.0


def _items(container: Any) -> Any:
    if isinstance(container, dict):
        return list(container.values())
    return () if isinstance(container, set) else list(container)


def _hold_the_same(container: Any, copy: Any) -> bool:
    return len(container) == len(copy) and all(map(is_, _items(container), _items(copy)))


def _refill(container: Any, copy: Any) -> None:
    container.clear()
    (container.update if isinstance(container, dict | set) else container.extend)(copy)


def _truncate(container: Any, length: int) -> None:
    while len(container) > length and not isinstance(container, set):
        container.popitem() if isinstance(container, dict) else container.pop()
