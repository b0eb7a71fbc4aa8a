"""The structures of `cpp/loop/job.h`, filled from the objects that the Python loop uses."""

import ctypes
import weakref
from array import array
from collections.abc import Iterable, Sequence
from ctypes import c_double, c_int64, c_void_p
from enum import IntEnum
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from nodeflow.ode.control.adaptive import MAX_NON_FINITE_IN_A_ROW, SLIVER, AdaptiveSteps
from nodeflow.ode.methods.interpolant import Interpolant
from nodeflow.ode.methods.stiff import RosenbrockTableau, Switch
from nodeflow.ode.methods.tableau import Tableau, stage_time
from nodeflow.ode.step.runge_kutta import NEGLIGIBLE


def _fields(*groups: tuple[str, Any]) -> list[tuple[str, Any]]:
    return [(name, kind) for names, kind in groups for name in names.split()]


class Method(ctypes.Structure):
    _fields_ = _fields(
        ("stages all_stages powers first_same_as_last error_order", c_int64),
        ("a times b error interpolant", c_void_p),
        ("gamma", c_double),
        ("c d", c_void_p),
    )


class Control(ctypes.Structure):
    _fields_ = _fields(
        ("first_step min_step max_step max_steps safety min_factor max_factor", c_double),
        ("gain previous_gain sliver", c_double),
        ("force_min_step shrink_after_accepting even_finish max_non_finite_in_a_row", c_int64),
        ("stiffness_limit", c_double),
        ("stiff_steps calm_steps", c_int64),
    )


class Times(ctypes.Structure):
    _fields_ = _fields(("values", c_void_p), ("count", c_int64))


class Progress(ctypes.Structure):
    _fields_ = _fields(("t size warm_step", c_double), ("accepted rejected stiff", c_int64))


class Job(ctypes.Structure):
    _fields_ = _fields(
        ("field explicit_method stiff_method control", c_void_p),
        ("stops jumps", Times),
        ("jumps_everywhere rows members", c_int64),
        ("member_sizes rtol atol", c_void_p),
        ("same_rtol same_atol", c_double),
        ("outputs", Times),
        ("own_outputs end_only", c_int64),
        ("budget", c_double),
        ("slice", c_int64),
        ("tensors z0 z progress", c_void_p),
        ("failed_row evaluations saved_bytes", c_int64),
        ("grid", Times),
        ("solve", c_void_p),
    )


class Status(IntEnum):
    DONE, PAUSED, NON_FINITE, TOO_SHORT, OUT_OF_STEPS, FAULT, OUT_OF_MEMORY = range(7)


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

    def to_times(self, times: Sequence[float]) -> Times:
        return Times(self.to_array("d", times), len(times))


def method_for(tableau: Tableau | RosenbrockTableau, interpolant: Interpolant | None) -> Method:
    """`interpolant` is None for a solve without outputs between its ends."""
    if interpolant is None:
        return _method(tableau, (), ())
    if (method := _WITH_INTERPOLANT.get(id(interpolant))) is None:
        rows = (tuple(map(tuple, rows)) for rows in (interpolant.weights, interpolant.extra_stages))
        method = _WITH_INTERPOLANT[id(interpolant)] = _method(tableau, *rows)
        weakref.finalize(interpolant, _WITH_INTERPOLANT.pop, id(interpolant), None)
    return method


_WITH_INTERPOLANT: dict[int, Method] = {}  # its lists cannot be hashed


@lru_cache(maxsize=64)
def _method(tableau: Tableau | RosenbrockTableau, weights: Any, extra_stages: Any) -> Method:
    rows, pointers = [*tableau.a, *extra_stages], Pointers()

    def matrix(*lines: Sequence[float], least: float = NEGLIGIBLE) -> int:
        padded = (x for line in lines for x, _ in zip_longest(line, rows, fillvalue=0.0))
        return pointers.to_array("d", (x if abs(x) > least else 0.0 for x in padded))

    method = Method(len(tableau.a), len(rows), len(weights), a=matrix(*rows), b=matrix(tableau.b))
    method.pointers, method.interpolant = pointers, matrix(*weights, least=0.0)
    method.error = matrix([x - y for x, y in zip(tableau.b, tableau.b_embedded or tableau.b, strict=True)])
    method.error_order = tableau.error_order if tableau.b_embedded else 0
    if isinstance(tableau, RosenbrockTableau):
        method.times, method.gamma = matrix(tableau.times), tableau.gamma
        method.c, method.d = matrix(*tableau.c), matrix(tableau.d)
    else:
        method.times = matrix([stage_time(row) for row in rows])
        method.first_same_as_last = tableau.first_same_as_last
    return method


def control_for(steps: AdaptiveSteps, switch: Switch | None) -> Control:
    return Control(
        *(steps.first_step or 0.0, steps.min_step, steps.max_step, steps.max_steps),
        *(steps.safety, steps.min_factor, steps.max_factor, *steps.gains, SLIVER),
        *(steps.force_min_step, steps.shrink_after_accepting, steps.even_finish, MAX_NON_FINITE_IN_A_ROW),
        *(() if switch is None else (switch.limit, switch.stiff_steps, switch.calm_steps)),
    )
