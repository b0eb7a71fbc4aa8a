"""A field that generated code has made, and that therefore needs no watching."""

from collections.abc import Callable, Hashable
from typing import Any


class UnchangingField:
    """It makes the same calls for all arguments of one shape, and those after `t` and `z` are tensors.

    It has no layers with state. The native engine follows it once for each shape, and not in every solve.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self.function, self.__qualname__ = function, name
        self.recognised: dict[Hashable, Any] = {}

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)
