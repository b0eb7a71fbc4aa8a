"""The structures of `cpp/loop/job.h`."""

import ctypes
from array import array
from collections.abc import Iterable, Sequence
from ctypes import c_double, c_int64, c_void_p
from enum import IntEnum
from typing import Any

import numpy as np


def _fields(*groups: tuple[str, Any]) -> list[tuple[str, Any]]:
    return [(name, kind) for names, kind in groups for name in names.split()]


class Method(ctypes.Structure):
    _fields_ = _fields(
        ("stages all_stages powers first_same_as_last error_order", c_int64),
        ("a times b error interpolant", c_void_p),
        ("error_constant error_underestimate stability_limit", c_double),
        ("of_slopes of_states", c_void_p),
        ("of_end_slope gamma", c_double),
        ("c d", c_void_p),
    )


class Control(ctypes.Structure):
    _fields_ = _fields(
        ("first_step min_step max_step max_steps safety min_factor max_factor", c_double),
        ("gain previous_gain sliver lowest_remembered_ratio diverged_ratio", c_double),
        ("force_min_step shrink_after_accepting even_finish max_non_finite_in_a_row", c_int64),
        ("trusted_ratio stable_share quiet_share decay_cosine first_vector_share least_share", c_double),
        ("control_gradient few_elements steps_between_estimates halvings", c_int64),
        ("most_shortening warning_sum stiffness_limit", c_double),
        ("stiff_steps calm_steps", c_int64),
    )


class Times(ctypes.Structure):
    _fields_ = _fields(("values", c_void_p), ("count", c_int64))


PROGRESS = np.dtype(_fields(("t size warm_step", np.float64), ("accepted rejected stiff", np.int64)))


class Job(ctypes.Structure):
    _fields_ = _fields(
        ("field explicit_method stiff_method control", c_void_p),
        ("stops jumps", Times),
        ("jumps_everywhere rows members", c_int64),
        ("member_sizes rtol atol", c_void_p),
        ("same_rtol same_atol level rounding noise fast_step allowed_sum", c_double),
        ("has_small_weight", c_void_p),
        ("has_kinks uses_time moving_outcomes fixed_outcomes", c_int64),
        ("outputs", Times),
        ("end_only z0_has_gradient", c_int64),
        ("budget", c_double),
        ("max_checkpoints slice", c_int64),
        ("tensors z0 first_direction z progress", c_void_p),
        ("failed_row evaluations saved_bytes has_jumped has_tightened has_accumulated_error", c_int64),
        ("grid", Times),
        ("solve", c_void_p),
    )


class Status(IntEnum):
    DONE, PAUSED, NON_FINITE, TOO_SHORT, OUT_OF_STEPS, FAULT, OUT_OF_MEMORY, NEEDS_TANGENT = range(8)


class Pointers:
    """Gives the addresses of things, and keeps the things alive for as long as it lives."""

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
