"""Event functions that are undefined or of the wrong type, and events that pile up."""

import math

import pytest
import torch

from nodeflow import NonFiniteError, Solver, StepSizeError, odeint_event, solve

GRAVITY = 9.81
entries = pytest.mark.parametrize("entry", ["solve", "per_sample", "odeint_event"])


def next_event(entry, field, z0, t0, event, method="dopri5", step_size=None):
    """The time and the state, which has one row."""
    if entry == "odeint_event":
        options = {} if step_size is None else {"step_size": step_size}
        start = torch.tensor(t0, dtype=z0.dtype)
        t, z = odeint_event(field, z0, start, event_fn=event, method=method, options=options)
        return t.item(), z[-1]
    solver = Solver(method, step_size=step_size, per_sample=entry == "per_sample")
    found = solve(field, z0, [t0, math.inf], solver, event=event).event
    return found.t.item(), found.z


def sinking(t, z):
    return -torch.ones_like(z)


@entries
@pytest.mark.parametrize("steps", [{}, {"method": "rk4", "step_size": 0.3}, {"method": "rodas5p"}], ids=str)
@pytest.mark.parametrize(
    ("event", "time"),
    [
        (lambda t, z: z.sqrt() + 1, 1),
        (lambda t, z: torch.cat([z + 5, 0 * z.log()], dim=1), 1),
        (lambda t, z: (-z).sqrt() - 1, 0),
    ],
    ids=["on the way", "in an element at zero", "at the start"],
)
def test_an_event_function_that_turns_nan_is_an_error(event, time, steps, entry):
    if entry == "odeint_event" and (event(0, torch.ones(1, 1)) == 0).any():
        assert next_event(entry, sinking, torch.ones(1, 1), 0.0, event, **steps)[0] == 0  # as in torchdiffeq
        return
    with pytest.raises(NonFiniteError, match="event function became NaN") as caught:
        next_event(entry, sinking, torch.ones(1, 1), 0.0, event, **steps)
    assert caught.value.time == pytest.approx(time, abs=1e-9)


@entries
def test_a_crossing_counts_although_the_function_is_nan_later_in_its_step(entry):
    t, _ = next_event(entry, sinking, torch.ones(1, 1), 0.0, lambda t, z: z.sqrt() - 0.5, "euler", 4.0)
    assert t == pytest.approx(0.75)


def test_only_a_running_sample_is_blamed_for_a_nan():
    z0, solver = torch.tensor([[-1.0], [1.0], [9.0]]), Solver(per_sample=True)
    t = [0, torch.tensor([0.0, 20.0, 20.0])]
    event = solve(sinking, z0, t, solver, event=lambda t, z: z.sqrt() - 0.5).event
    assert event.t.tolist() == pytest.approx([0, 0.75, 8.75])
    with pytest.raises(NonFiniteError, match="In sample 1: The event function became NaN at t=1,"):
        solve(sinking, z0, t, solver, event=lambda t, z: z.sqrt() + 1)


@pytest.mark.parametrize("per_sample", [False, True])
@pytest.mark.parametrize("dtype", [torch.bool, torch.int64, torch.complex128])
def test_an_event_function_of_another_type_is_told_its_dtype(dtype, per_sample):
    with pytest.raises(TypeError, match=f"floating-point tensor, not one of dtype {dtype}.*z - 1"):
        solve(sinking, torch.ones(1), [0, 2], Solver(per_sample=per_sample), event=lambda t, z: z.to(dtype))


def falling(t, z):
    return torch.stack([z[:, 1], torch.full_like(z[:, 1], -GRAVITY)], dim=1)


def bounces(entry, restitution=0.5, floor=0.0, start=0.0, reset=False, dtype=torch.float64, **steps):
    """The times of up to 80 bounces from height 5, until the solver says that they have piled up."""
    t, z, times = start, torch.tensor([[floor + 5, 0.0]], dtype=dtype), []
    try:
        while len(times) < 80:
            t, z = next_event(entry, falling, z, t, lambda t, z: z[:, 0] - floor, **steps)
            assert z[0, 0] >= floor
            z = torch.stack(
                [torch.full_like(z[:, 0], floor) if reset else z[:, 0], -restitution * z[:, 1]], 1
            )
            times.append(t - start)
    except StepSizeError as error:
        assert "events have piled up" in str(error)
    return times


@entries
@pytest.mark.parametrize(
    "ball",
    [
        {},
        {"restitution": 0.01},
        {"restitution": 0.0},
        {"floor": 1.0},
        {"start": 1e6},
        {"dtype": torch.float32},
        {"method": "rodas5p"},
        {"method": "tsit5"},
    ],
    ids=str,
)
def test_a_ball_bounces_at_the_closed_forms_times_until_they_pile_up(ball, entry):
    if entry == "odeint_event" and ball.get("method") == "tsit5":
        ball = {"method": "bosh3"}
    times, e = bounces(entry, **ball), ball.get("restitution", 0.5)
    expected = [math.sqrt(10 / GRAVITY) * (1 + e - 2 * e**n) / (1 - e) for n in range(1, len(times) + 1)]
    accuracy = 1e-4 if "dtype" in ball else 1e-5
    assert times == pytest.approx(expected, abs=accuracy)
    assert times[-1] == pytest.approx(math.sqrt(10 / GRAVITY) * (1 + e) / (1 - e), abs=accuracy)


@pytest.mark.parametrize("entry", ["solve", "per_sample"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_a_ball_that_is_put_back_on_the_floor_does_not_fall_through(floor, dtype, entry):
    times = bounces(entry, floor=floor, reset=True, dtype=dtype)
    assert times[-1] == pytest.approx(3 * math.sqrt(10 / GRAVITY), abs=1e-2)


@entries
def test_a_ball_does_not_fall_through_where_a_fixed_step_is_longer_than_its_flight(entry):
    times = bounces(entry, method="rk4", step_size=0.05)
    assert times[-1] == pytest.approx(3 * math.sqrt(10 / GRAVITY), abs=0.1)


@pytest.mark.parametrize("entry", ["solve", "per_sample"])
def test_a_start_that_only_touches_zero_is_no_bounce(entry):
    # The tangent leaves the unit circle, while the path x = 1 - t**2, y = t enters it, and is back at t = 1.
    def field(t, z):
        return torch.stack([-2 * z[:, 1], torch.ones_like(z[:, 1])], dim=1)

    t, _ = next_event(entry, field, torch.tensor([[1.0, 0.0]]), 0.0, lambda t, z: z.square().sum(1) - 1)
    assert t == pytest.approx(1)
