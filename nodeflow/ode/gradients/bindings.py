"""The variables that a field reads, with the values that they had when its solve ended."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from operator import setitem
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

from torch import Tensor, nn

from nodeflow.ode.field.reach import names_in
from nodeflow.ode.torch_internals import own_modules, own_parameters

MISSING = object()
_MOST_CACHED = 1024  # entries of one dict; a longer one holds data
_MODULE_INTERNALS = frozenset(vars(nn.Module()))
_WITHOUT_GETTERS = ("builtins", "torch.nn.modules.", "nodeflow.block")


class Binding(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], None]
    value: Any


class Cache(NamedTuple):
    """Tensors that a context may drop when it ends, as `parametrize.cached()` and Pyro's modules do.

    Attributes:
        entries: The variables that hold them, or hold dicts of them.
        flags: The variables beside them that may record whether the context is open.
    """

    entries: list[Binding]
    flags: list[Binding]

    def was_dropped(self) -> bool:
        return any(_was_dropped(binding.value, binding.read()) for binding in self.entries)


def inputs_of(reachable_objects: list[object], args: list[Any]) -> Iterator[Binding]:
    """Bindings for the field's extra arguments, its modules' tensors and layers, and its closures."""
    for i, value in enumerate(args):
        yield Binding(partial(args.__getitem__, i), partial(args.__setitem__, i), value)
    for found in reachable_objects:
        if isinstance(found, nn.Module):
            spaces: list[Any] = [own_parameters(found), own_modules(found), vars(found)]
            for space in filter(lambda space: isinstance(space, dict), spaces):  # TorchScript's are not
                yield from (
                    _entry(space, key) for key, x in space.items() if isinstance(x, Tensor | nn.Module)
                )
        elif isinstance(found, FunctionType):
            yield from _cells(found)


def caches_of(reachable_objects: list[object], may_hold: Callable[[Tensor], bool]) -> Iterator[Cache]:
    """One cache for each object, dict, closure or Python module with a tensor that `may_hold` accepts."""
    functions = [found for found in reachable_objects if isinstance(found, FunctionType)]
    functions += [getter for kind in {*map(type, reachable_objects)} for getter in _getters(kind)]
    groups = [list(_cells(function)) for function in functions]
    for space, names in (*_own_spaces(reachable_objects), *_named_globals(functions)):
        if any(_holds_tensors(space[name]) for name in names):
            groups.append([_entry(space, name) for name in names])
    for group in groups:
        entries = [binding for binding in group if _holds_tensors(binding.value)]
        dicts = [binding.value for binding in entries if isinstance(binding.value, dict)]
        entries += [_entry(space, key) for space in dicts for key in space if isinstance(space[key], Tensor)]
        if entries := [
            binding for binding in entries if isinstance(binding.value, dict) or may_hold(binding.value)
        ]:
            yield Cache(entries, [binding for binding in group if isinstance(binding.value, int | None)])


def _was_dropped(then: Any, now: Any) -> bool:
    if isinstance(then, dict) and isinstance(now, dict):
        return not then.keys() <= now.keys()
    return now is None or now is MISSING


def _holds_tensors(value: Any) -> bool:
    if issubclass(type(value), dict):  # by type, since a mock or a proxy may only claim to be one
        return len(value) <= _MOST_CACHED and any(issubclass(type(x), Tensor) for x in value.values())
    return issubclass(type(value), Tensor)


def _own_spaces(reachable_objects: list[object]) -> Iterator[tuple[dict[Any, Any], Iterable[Any]]]:
    for found in reachable_objects:
        if not isinstance(found, Tensor | FunctionType | MethodType | ModuleType | type):
            space = found if isinstance(found, dict) else getattr(found, "__dict__", None)
            if isinstance(space, dict):
                yield space, set(islice(space, _MOST_CACHED)) - _MODULE_INTERNALS


def _named_globals(functions: list[FunctionType]) -> Iterable[tuple[dict[str, Any], set[str]]]:
    spaces: dict[int, tuple[dict[str, Any], set[str]]] = {}
    for function in functions:
        space, names = spaces.setdefault(id(function.__globals__), (function.__globals__, set()))
        names.update(filter(space.__contains__, names_in(function.__code__)))
    return spaces.values()


def _getters(kind: type) -> Iterator[FunctionType]:
    """The property getters and `__getattr__` of `kind`, and the functions in their closures."""
    for base in kind.__mro__:
        if not base.__module__.startswith(_WITHOUT_GETTERS):
            for name, member in vars(base).items():
                getter = (
                    member.fget if isinstance(member, property) else member if name == "__getattr__" else None
                )
                if isinstance(getter, FunctionType):
                    yield getter
                    yield from (cell.value for cell in _cells(getter) if isinstance(cell.value, FunctionType))


def _cells(function: FunctionType) -> Iterator[Binding]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            read = partial(read_variable, cell, "cell_contents")
            yield Binding(read, partial(write_variable, cell, "cell_contents"), cell.cell_contents)


def _entry(space: dict[Any, Any], key: Any) -> Binding:
    return Binding(partial(space.get, key, MISSING), partial(write_variable, space, key), space[key])


def read_variable(owner: Any, name: str) -> Any:
    """The entry of a dict or the attribute of another object, or `MISSING` if there is none."""
    if type(owner) is dict:
        return owner.get(name, MISSING)
    try:
        return getattr(owner, name, MISSING)
    except ValueError:  # a closure's cell that has no value yet
        return MISSING


def write_variable(owner: Any, name: Any, value: Any) -> None:
    if isinstance(owner, dict):
        owner.pop(name, None) if value is MISSING else setitem(owner, name, value)
    else:
        delattr(owner, name) if value is MISSING else setattr(owner, name, value)
