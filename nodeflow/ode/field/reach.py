"""Finding the objects that a field can reach, such as its modules, random generators and tensors."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from itertools import chain, islice
from types import CodeType, FunctionType, MethodType, ModuleType
from weakref import ProxyTypes

from torch import Tensor, nn

from nodeflow.ode.field.unchanging import UnchangingField
from nodeflow.ode.solution import Stats
from nodeflow.ode.torch_internals import own_buffers, own_modules

_MAX_DEPTH = 6
_MAX_ITEMS = 64  # of one container; a longer one holds data, not layers
_MAX_OBJECTS = 2000
_MODULE_INTERNALS = frozenset(vars(nn.Module())) | {"_solver", "_solve_hooks"}  # the last are an ODEBlock's
_LEAVES = (Tensor, ModuleType, type, UnchangingField)
_ORDINARY_TYPES = frozenset((Tensor, nn.Parameter, FunctionType, MethodType, ModuleType, tuple, list, dict))
_PLAIN = frozenset((type(None), bool, int, float, str, Stats))


def reachable(*roots: object) -> Iterator[object]:
    """Objects in the attributes, closures, named globals and containers of `roots`, nearest first.

    A module's submodules are always included, however many and however deep.
    """
    queue = deque((root, 0) for root in roots)
    seen: dict[int, object] = {}
    while queue:
        found, depth = queue.popleft()
        if id(found) in seen:
            continue
        seen[id(found)] = found
        if type(found) not in _ORDINARY_TYPES and _is_mock_or_proxy(found):
            queue += [(near, depth + 1) for near in _attributes(found) if depth < _MAX_DEPTH]
            continue
        yield found
        if isinstance(found, nn.Module):
            queue += [(child, depth) for child in own_modules(found).values()]
        if depth < _MAX_DEPTH and len(seen) < _MAX_OBJECTS and not isinstance(found, _LEAVES):
            queue += [
                (near, depth + 1)
                for near in _neighbours(found)
                if type(near) not in _PLAIN and id(near) not in seen
            ]


def _is_mock_or_proxy(found: object) -> bool:
    """Whether `found` claims a type that it cannot be used as: a mock, a proxy or a half-built module."""
    try:
        if isinstance(found, nn.Module):
            return not (hasattr(own_modules(found), "items") and hasattr(own_buffers(found), "items"))
        return found.__class__ is not type(found) and not isinstance(found, ProxyTypes)
    except Exception:  # inspecting an unknown object must not fail the solve
        return True


def _attributes(found: object) -> Iterable[object]:
    try:
        return list(islice(getattr(found, "__dict__", {}).values(), _MAX_ITEMS))
    except Exception:
        return ()


def _neighbours(found: object) -> Iterable[object]:
    if isinstance(found, nn.Module):
        attributes = vars(found)
        own = [attributes[name] for name in sorted(attributes.keys() - _MODULE_INTERNALS)]
        return [*own, *_methods(found, ["forward"])]
    if isinstance(found, MethodType):
        names = names_in(found.__func__.__code__) if isinstance(found.__func__, FunctionType) else ()
        return found.__self__, found.__func__, *_methods(found.__self__, names)
    if isinstance(found, FunctionType):
        return _used_by(found)
    if isinstance(found, partial):
        return found.func, found.args, found.keywords
    if isinstance(found, (list, tuple)):
        return found[:_MAX_ITEMS]
    contents = list(islice(found.values(), _MAX_ITEMS)) if isinstance(found, dict) else _attributes(found)
    return [*contents, *_methods(found, ["__call__"])]


def _methods(owner: object, names: Iterable[str]) -> list[MethodType]:
    kind = type(owner)
    return [
        MethodType(f, owner)
        for name in names
        if type(f := getattr(kind, name, None)) is FunctionType and not is_library(f)
    ]


def _used_by(function: FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            yield cell.cell_contents
    yield from function.__defaults__ or ()
    if not is_library(function):
        yield from map(function.__globals__.get, names_in(function.__code__))


@lru_cache(maxsize=1024)
def names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that a function names, in its comprehensions and inner functions too."""
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return tuple(chain(code.co_names, *map(names_in, inner)))


def is_library(function: FunctionType) -> bool:
    return (function.__module__ or "").startswith(("torch.", "nodeflow.block", "nodeflow.ode."))
