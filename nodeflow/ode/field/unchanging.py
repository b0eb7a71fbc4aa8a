"""A field that nodeflow has generated itself, and that therefore needs no guards."""

from collections.abc import Callable, Hashable
from typing import Any


class UnchangingField:
    """It makes the same calls to torch for all arguments of one shape, and all its arguments are tensors.

    It has no modules with state. So the native engine traces it once for each shape, and not in every solve.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.__qualname__ = function, name
        self.programs: dict[Hashable, Any] = {}  # the native engine's cache, by the arguments' shapes

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
