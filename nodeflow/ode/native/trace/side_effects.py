"""Noticing that a field changes Python objects, which compiled code would not do again."""

from collections import deque
from collections.abc import Iterable, Sequence
from functools import lru_cache, partial
from operator import is_
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor, nn

from nodeflow.ode.field.reach import is_library, names_in
from nodeflow.ode.torch_internals import own_buffers

_ABSENT = object()
_INERT = (Tensor, ModuleType, FunctionType, MethodType, bool, int, float, str, type(None))
_LONGEST_COPY = 64  # of a longer container, only the length is watched


class PythonState:
    """The variables, attributes and containers that the code around a field names, as they are now.

    Whatever else it can reach is left alone, since it may belong to another thread.
    """

    def __init__(self, surroundings: Sequence[object], roots: Iterable[object]) -> None:
        functions = [x for x in surroundings if type(x) is FunctionType and not is_library(x)]
        self._names = _all_names(*(function.__code__ for function in functions))
        self._variables: list[tuple[Any, str, Any]] = []  # an owner, a name in it, and the value
        self._containers: list[tuple[Any, int, Any]] = []  # each with its length and a copy
        self._seen: set[int] = set()
        for function in functions:
            self._watch_names(function.__globals__, _all_names(function.__code__))
            for found in (*(function.__closure__ or ()), *(function.__defaults__ or ())):
                self._watch(found)
        for found in surroundings:
            if isinstance(found, MethodType | nn.Module):
                self._watch(found.__self__ if isinstance(found, MethodType) else found)
        for root in roots:
            self._watch(root)

    def undo_changes(self) -> bool:
        """Put everything back, and say whether anything had changed."""
        changed = False
        for owner, name, value in self._variables:
            if _read(owner, name) is not value:
                changed = True
                _write(owner, name, value)
        for container, length, copy in self._containers:
            if len(container) != length or not all(map(is_, _items(container), _items(copy))):
                changed = True
                _refill(container, length, copy)
        return changed

    def _watch(self, found: Any) -> None:
        if isinstance(found, _INERT) or id(found) in self._seen:
            return
        self._seen.add(id(found))
        if isinstance(found, CellType):
            self._watch_names(found, ["cell_contents"])
        elif isinstance(found, list | dict | set | deque | tuple):
            short = len(found) <= _LONGEST_COPY
            if not isinstance(found, tuple):
                self._containers.append((found, len(found), found.copy() if short else ()))
            for item in _items(found) if short else ():
                self._watch(item)
        elif isinstance(found, partial):
            self._watch((found.args, found.keywords))
        elif isinstance(found, type):
            self._watch_names(found, self._names & vars(found).keys())
        elif isinstance(attributes := getattr(found, "__dict__", None), dict):
            self._watch_names(attributes, self._names)
            if isinstance(found, nn.Module) and isinstance(buffers := own_buffers(found), dict):
                self._watch(buffers)

    def _watch_names(self, owner: Any, names: Iterable[str]) -> None:
        for name in names:
            value = _read(owner, name)
            self._variables.append((owner, name, value))
            if value is not _ABSENT:
                self._watch(value)


@lru_cache(maxsize=1024)
def _all_names(*codes: CodeType) -> frozenset[str]:
    return frozenset(name for code in codes for name in names_in(code))


def _read(owner: Any, name: str) -> Any:
    if isinstance(owner, dict | type):
        return (owner if isinstance(owner, dict) else vars(owner)).get(name, _ABSENT)
    try:
        return owner.cell_contents
    except ValueError:  # a variable that has no value yet
        return _ABSENT


def _write(owner: Any, name: str, value: Any) -> None:
    if isinstance(owner, dict):
        owner.pop(name) if value is _ABSENT else owner.update({name: value})
    else:
        delattr(owner, name) if value is _ABSENT else setattr(owner, name, value)


def _items(container: Any) -> Any:
    return (
        container.values() if isinstance(container, dict) else () if isinstance(container, set) else container
    )


def _refill(container: Any, length: int, copy: Any) -> None:
    if length <= _LONGEST_COPY:
        container.clear()
        (container.update if isinstance(container, dict | set) else container.extend)(copy)
    elif not isinstance(container, set):
        while len(container) > length:
            container.popitem() if isinstance(container, dict) else container.pop()
