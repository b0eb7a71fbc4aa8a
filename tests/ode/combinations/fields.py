"""The system of `problem.py` as a field, for every structure of the state and with every habit."""

import torch
from torch import nn

from tests.ode.combinations.table import TORCHDIFFEQ


def field_for(case, a, b, rate):
    """The field with the case's habit, and its `args`."""
    habit = case.habit
    if habit == "module":
        return _Module(a, b, rate), ()
    if habit == "args":
        return _slope, (a, b, rate)
    if habit == "captures_computed":
        twice = 2 * a
        ratio = b / twice[0]  # one captured tensor depends on the other
        return (lambda t, z: _slope(t, z, twice / 2, ratio * twice[0], rate)), ()
    if habit == "counts":
        return _Counting(a, b, rate), ()
    if habit == "in_place":
        # torchdiffeq's functions let a change stand, and the others must keep it from the solve.
        halved = _halved_in_place if case.entry in TORCHDIFFEQ else _halved
        return (lambda t, z: _slope(t, _each(halved, _each(_doubled_in_place, z)), a, b, rate)), ()
    square = _square_by_autograd if habit == "calls_autograd" else torch.square
    return (lambda t, z: _slope(t, z, a, b, rate, square)), ()


class _Module(nn.Module):
    def __init__(self, a, b, rate):
        super().__init__()
        self.a, self.b = a, b
        self.register_buffer("rate", rate)

    def forward(self, t, z):
        return _slope(t, z, self.a, self.b, self.rate)


class _Counting(_Module):
    calls = 0

    def forward(self, t, z):
        self.calls += 1
        return super().forward(t, z)


def _slope(t, state, a, b, rate, square=torch.square):
    x, y, w = components(state)
    x, c = x.real if x.is_complex() else x, 1 + t
    dx = -a * c * square(x)
    dy, dw = b * c * x * y, dx - rate * (w - x)
    if isinstance(state, dict):
        return {"x": dx, "others": {"y": dy, "w": dw}}
    if isinstance(state, tuple):
        return dx, torch.stack([dy, dw], dim=-1)
    return torch.stack([dx, dy, dw], dim=-1)


def components(state):
    if isinstance(state, dict):
        return state["x"], state["others"]["y"], state["others"]["w"]
    if isinstance(state, tuple):
        return state[0], state[1][..., 0], state[1][..., 1]
    return state[..., 0], state[..., 1], state[..., 2]


def _each(function, state):
    if isinstance(state, dict):
        return {key: _each(function, member) for key, member in state.items()}
    if isinstance(state, tuple):
        return tuple(_each(function, member) for member in state)
    return function(state)


def _doubled_in_place(x):
    return x.mul_(2)


def _halved_in_place(x):
    return x.div_(2)


def _halved(x):
    return x / 2


def _square_by_autograd(x):
    """As a continuous normalising flow or a Hamiltonian network gets its slope."""
    with torch.enable_grad():
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad((x**3).sum(), x, create_graph=True)[0] / 3
