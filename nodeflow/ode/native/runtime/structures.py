"""The structs that Python shares with the compiled loop. `cpp/loop/job.h` is their one definition."""

import ctypes
import re
from array import array
from collections.abc import Iterable, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any, cast

import numpy as np

_TYPES: dict[str, Any] = {"Index": ctypes.c_int64, "double": ctypes.c_double}


def read_definitions(header: str) -> dict[str, str]:
    """The body of each struct and enum in `header`, by its name. Any other code is refused."""
    code = re.sub(r"//.*|#pragma once|#include .*", "", header)
    parts = re.split(r"(?:struct (\w+)|enum (\w+) : Index) \{([^{}=]*)\};", code)
    if rest := "".join(parts[::4]).strip():
        raise ValueError(f"job.h may hold only plain structs and enums, not {rest!r}.")
    return {parts[i] or parts[i + 1]: parts[i + 2] for i in range(1, len(parts), 4)}


def read_fields(body: str, **structs: type) -> list[tuple[str, Any]]:
    """The ctypes fields of a struct whose members are an `Index`, a double, a pointer or one of `structs`."""
    fields, types = [], _TYPES | structs
    for declaration in filter(None, map(str.strip, body.split(";"))):
        kind, *words = re.findall(r"\w+|\S", re.sub(r"\bconst\b", "", declaration))
        for member in " ".join(words).split(","):
            match = re.fullmatch(r"([* ]*)(\w+) ?", member)
            if match is None or not ("*" in match[1] or kind in types):
                raise ValueError(f"Python cannot read the declaration {declaration!r} in job.h.")
            fields.append((match[2], ctypes.c_void_p if "*" in match[1] else types[kind]))
    return fields


_BODIES = read_definitions((Path(__file__).parents[1] / "cpp/loop/job.h").read_text(encoding="utf-8"))


# With slots, assigning to a name that job.h lacks is an error. `pointers` keeps a struct's arrays alive.
class Method(ctypes.Structure):
    __slots__ = ("pointers",)
    _fields_ = read_fields(_BODIES["Method"])


class Control(ctypes.Structure):
    __slots__ = ()
    _fields_ = read_fields(_BODIES["Control"])


class Times(ctypes.Structure):
    _fields_ = read_fields(_BODIES["Times"])


class Job(ctypes.Structure):
    __slots__ = ("pointers",)
    _fields_ = read_fields(_BODIES["Job"], Times=Times)


PROGRESS = np.dtype(read_fields(_BODIES["Progress"]))
Status = cast(Any, IntEnum)("Status", _BODIES["Status"], start=0)


class Pointers:
    """Gives the addresses of structs and arrays, and keeps them alive while the C++ code may read them."""

    def __init__(self) -> None:
        self._kept: list[Any] = []

    def to(self, structure: Any) -> int:
        self._kept.append(structure)
        return ctypes.addressof(structure)

    def to_array(self, code: str, numbers: Iterable[float]) -> int:
        self._kept.append(packed := array(code, numbers))
        return packed.buffer_info()[0]

    def to_table(self, table: np.ndarray) -> Times:
        self._kept.append(table := np.ascontiguousarray(table))
        return Times(ctypes.addressof(ctypes.c_char.from_buffer(table.data)), len(table))

    def to_times(self, times: Sequence[float]) -> Times:
        return Times(self.to_array("d", times), len(times))
