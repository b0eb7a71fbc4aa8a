"""Packages that import their contents on first use, so that `--help` does not wait for torch."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any


def import_on_use(
    package: dict[str, Any], modules: Sequence[str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """The `__getattr__` and `__dir__` of a package, given its globals.

    The package offers `modules`, and each name of its `__all__` from the first of them that has it.
    """

    def get(name: str) -> Any:
        if name not in (*package["__all__"], *modules):
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        loaded = [import_module(f"{package['__name__']}.{module}") for module in modules]
        for wanted in package["__all__"]:
            if wanted not in package:
                package[wanted] = next(vars(module)[wanted] for module in loaded if wanted in vars(module))
        return package[name]

    return get, lambda: sorted({*package, *package["__all__"], *modules})
