"""The tuples and dicts that hold the members of a state."""

from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch import Tensor

Outline = Any  # a state with each member replaced by its number


def outline_of(state: Any, members: list[Any]) -> Outline:
    """The members of `state` are appended to `members`, in the order in which they are written."""
    if isinstance(state, tuple):
        return _like(state, [outline_of(part, members) for part in state])
    if isinstance(state, dict):
        return _like(state, [outline_of(part, members) for part in state.values()])
    members.append(state)
    return len(members) - 1


def filled(outline: Outline, members: Sequence[Any]) -> Any:
    """The state that has these members."""
    if isinstance(outline, int):
        return members[outline]
    parts = outline.values() if isinstance(outline, dict) else outline
    return _like(outline, [filled(part, members) for part in parts])


def members_of(outline: Outline, value: Any) -> list[Any]:
    """In the outline's order, whatever that of a dict's keys. A part of another structure gives None."""
    if isinstance(outline, int):
        return [value]
    if isinstance(outline, dict):
        if not (isinstance(value, dict) and value.keys() == outline.keys()):
            return [None]
        return [member for key, part in outline.items() for member in members_of(part, value[key])]
    if not (isinstance(value, tuple | list) and len(value) == len(outline)):
        return [None]
    return [member for part, given in zip(outline, value, strict=True) for member in members_of(part, given)]


def describe(value: object) -> str:
    """The structure of `value`, for an error message."""
    if isinstance(value, Tensor):
        return f"a {'complex ' * value.is_complex()}tensor of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        return f"a {type(value).__name__} of {len(value)} ({', '.join(map(describe, value[:8]))})"
    if isinstance(value, dict):
        return f"a dict ({', '.join(f'{key!r}: {describe(part)}' for key, part in value.items())})"
    return "None" if value is None else f"a {type(value).__name__}"


def _like(container: Any, parts: list[Any]) -> Any:
    if isinstance(container, dict):
        kind = OrderedDict if isinstance(container, OrderedDict) else dict
        return kind(zip(container, parts, strict=True))
    return type(container)(*parts) if hasattr(container, "_fields") else tuple(parts)


def nested_tensors(items: Iterable[Any]) -> Iterator[Tensor]:
    """The tensors among `items`, and in any tuples and lists among them."""
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, tuple | list):
            yield from nested_tensors(item)
