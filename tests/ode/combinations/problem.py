"""One system with a closed form, in every kind of state and times.

With c = 1 + t, each of three independent rows follows

    x' = -a c x²,    y' = b c x y,    w' = x' - rate (w - x).

It is nonlinear, coupled and depends on time, so that no term of a gradient vanishes. With u = 1 + a x0 ∫c,

    x = x0 / u,      y = y0 u^(b/a),  w = x + (w0 - x0) exp(-rate (t - t0)).

The event is where x reaches a level, whose time is the root of a quadratic.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from tests.ode.combinations.fields import components, field_for
from tests.ode.combinations.table import ADJOINTS, STIFF, TIME_TABLES, TORCHDIFFEQ

_START = [[1.0, 0.5, 1.3], [0.8, -1.0, 0.4], [0.6, 0.7, 0.9]]  # (x, y, w) in each row
_STIFF_RATE = 500
_DTYPES = {"float32": torch.float32, "float16": torch.float16, "complex": torch.complex128}
_TIMES = {
    "ends": [0.2, 1.0],
    "many": [0.2, 0.33, 0.47, 0.48, 0.81, 1.0],
    "decreasing": [0.9, 0.77, 0.43, 0.2],
    "repeated": [0.2, 0.2, 0.47, 0.47, 1.0, 1.0],
    "learned": [0.2, 0.43, 0.81, 1.0],
    # A column for each row. The second row runs backwards, and the third has fewer times.
    **dict.fromkeys(TIME_TABLES, ((0.2, 0.9, 0.1), (0.43, 0.77, 0.35), (0.81, 0.43, 0.6), (1.0, 0.2, 0.6))),
}
# As multiples of x0, forwards and backwards in time. The third row never reaches its level.
_LEVELS = {"event_met": ([0.78, 0.79, 0.1], [1.5, 1.3, 9.0]), "event_missed": ([0.1] * 3, [9.0] * 3)}


class Result(NamedTuple):
    """States are `[..., row, (x, y, w)]`."""

    outputs: Tensor
    event_time: Tensor | None = None
    event_state: Tensor | None = None


class Problem:
    """The system as `case` asks for it.

    Attributes:
        leaves: Every tensor that has a gradient, by name.
        z0, t, field, args, event: What a solve is given.
    """

    def __init__(self, case):
        self._case = case
        dtype = _DTYPES.get(case.state, torch.float64)
        wide = torch.promote_types(dtype, torch.float32)  # as under mixed precision
        real = wide.to_real()
        self.t = torch.tensor(_TIMES[case.times], dtype=torch.float64)
        if case.entry in TORCHDIFFEQ and case.event != "no_event" and case.times in ("decreasing", "learned"):
            self.t = self.t[[0, -1]]
        forwards = (self.t[-1] > self.t[0]).expand(3)

        start = torch.tensor(_START, dtype=dtype)
        self.leaves = {
            "z0": start + torch.tensor([0, 0.4j, -0.3j], dtype=dtype) if dtype.is_complex else start,
            "a": nn.Parameter(torch.tensor([0.5, 0.6, 0.4], dtype=real)),
            "b": nn.Parameter(torch.tensor(0.7 + 0.9j if dtype.is_complex else 0.7, dtype=wide)),
        }
        if case.times.startswith("learned"):
            self.leaves["t"] = self.t
        if case.event != "no_event":
            shares = torch.where(forwards, *torch.tensor(_LEVELS[case.event], dtype=real))
            self.leaves["level"] = shares * torch.tensor(_START, dtype=real)[:, 0]
        for leaf in self.leaves.values():
            leaf.requires_grad_()

        # Stiff enough that auto changes method. The adjoint could not solve that backwards, fixed steps
        # would not follow its start, and float16 would turn it into noise.
        stiff = case.method in STIFF and case.steps == "adaptive"
        stiff &= case.gradient not in ADJOINTS and case.state != "float16"
        self._rate = torch.where(forwards, 1, -1).to(real) * (_STIFF_RATE if stiff else 1)
        self.z0 = self._first_state()
        self.field, self.args = field_for(case, self.leaves["a"], self.leaves["b"], self._rate)
        self.event = None if case.event == "no_event" else self._distance_to_level

    def as_array(self, state):
        """From the structure of the case's state, with any leading dimensions."""
        return torch.stack(components(state), dim=-1)

    def exactly(self):
        """The closed form of what the case's entry point returns, in double precision."""
        case = self._case
        t = self.t.view(len(self.t), -1).expand(-1, 3)
        if case.event != "event_met":
            return Result(self._state_at(t))
        crossing = self._time_of_crossing(t[0])
        direction = (t[-1] - t[0]).sign()
        if case.per_sample:  # each row stays at its own event, or runs to its end
            stop = torch.cat([crossing, t[-1, 2:]])
            outputs = self._state_at(torch.where(direction * t <= direction * stop, t, stop))
            return Result(outputs, stop, self._state_at(stop))
        stop = crossing[(direction[:2] * crossing).argmin()]
        state = self._state_at(stop)
        if case.entry in TORCHDIFFEQ:
            return Result(torch.stack([_double(self.leaves["z0"]), state]), stop, state)
        return Result(self._state_at(t[direction[0] * (t[:, 0] - stop) <= 0]), stop, state)

    def _state_at(self, t):
        x0, y0, w0 = _double(self.leaves["z0"]).unbind(-1)
        a, b, t0 = _double(self.leaves["a"]), _double(self.leaves["b"]), self.t[0]
        u = 1 + a * x0.real * ((1 + t) ** 2 - (1 + t0) ** 2) / 2
        x = x0.real / u
        w = x + (w0 - x0.real) * torch.exp(-self._rate * (t - t0))
        return torch.stack([x + (x0 - x0.real), y0 * torch.exp(b / a * u.log()), w], dim=-1)

    def _time_of_crossing(self, t0):
        """For the two rows that have one."""
        x0, a, level = (_double(self.leaves[name])[:2] for name in ("z0", "a", "level"))
        integral = (1 / level - 1 / x0[:, 0].real) / a
        return ((1 + t0[:2]) ** 2 + 2 * integral).sqrt() - 1

    def _distance_to_level(self, t, state):
        return components(state)[0].real - self.leaves["level"]

    def _first_state(self):
        z0, kind = self.leaves["z0"], self._case.state
        if kind == "transposed":
            return z0.T.contiguous().T
        if kind in ("tuple", "mixed_tuple"):
            return z0[:, 0], z0[:, 1:].to(torch.float32 if kind == "mixed_tuple" else z0.dtype)
        return {"x": z0[:, 0], "others": {"y": z0[:, 1], "w": z0[:, 2]}} if kind == "dict" else z0


def _double(x):
    return x.to(torch.promote_types(x.dtype, torch.float64))
