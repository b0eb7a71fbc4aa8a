"""The loop by itself, with stubs for its three parts. A state is a number that counts the time passed."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

from nodeflow.ode.loop import integrate


class StubStepper:
    def __init__(self, log, end, start=0.0, adaptive=True, jumps=(), passes_slope_on=True):
        self.log, self.adaptive, self._passes_slope_on = log, adaptive, passes_slope_on
        self.clock = SimpleNamespace(
            start=start, stopped=False, jumps_at=lambda t: bool(jumps) and t in jumps
        )
        self.clock.is_over = lambda t: np.all(t == end) or self.clock.stopped

    def copy_of_state(self, z):
        return z

    def first_slope(self, t, z):
        self.log.append(("slope", t))
        return "fresh"

    def attempt(self, t0, t1, z, slope):
        self.log.append(("attempt", t0, t1, slope))
        end_slope = "passed on" if self._passes_slope_on else None
        return SimpleNamespace(t0=t0, t1=t1, z0=z, z1=z + t1 - t0, end_slope=end_slope)

    def accept(self, step, rows):
        if isinstance(rows, np.ndarray):
            step.t1, step.z1 = np.where(rows, step.t1, step.t0), np.where(rows, step.z1, step.z0)

    def undo_attempt(self):
        self.log.append(("undo",))


class StubController:
    """Follows a script of (end, accepted)."""

    def __init__(self, log, script):
        self.log, self._script = log, iter(script)

    def propose(self, t, z, slope):
        self.log.append(("propose", t, slope))
        t1, self._accepted = next(self._script)
        return t1

    def accepts(self, step):
        return self._accepted

    def finish(self):
        self.log.append(("finish",))


class StubGradientMethod:
    def __init__(self, shift=0):
        self.steps, self._shift = [], shift
        self.outputs = SimpleNamespace(need_last_state=False, stop_at=lambda t, step: None)

    def record(self, step):
        self.steps.append(step)
        return SimpleNamespace(**vars(step) | {"z1": step.z1 + self._shift})


def run(script, end=2.0, z=0.0, slope=None, locate=None, shift=0, **stepper):
    log, method = [], StubGradientMethod(shift)
    parts = StubStepper(log, end, **stepper), StubController(log, script), method
    locator = locate and SimpleNamespace(locate=partial(locate, parts[0].clock))
    grid, rejected = integrate(*parts, z, slope, locator)
    return SimpleNamespace(grid=grid, rejected=rejected, log=log, steps=method.steps)


def test_a_rejected_attempt_is_undone_and_never_recorded():
    result = run([(2.0, False), (1.0, True), (2.0, True)])
    assert (result.grid, result.rejected) == ([0.0, 1.0, 2.0], 1)
    assert [(step.t0, step.t1) for step in result.steps] == [(0.0, 1.0), (1.0, 2.0)]
    assert [entry for entry in result.log if entry[0] != "propose"] == [
        ("slope", 0.0),
        ("attempt", 0.0, 2.0, "fresh"),
        ("undo",),
        ("attempt", 0.0, 1.0, "fresh"),
        ("attempt", 1.0, 2.0, "passed on"),
        ("finish",),
    ]


@pytest.mark.parametrize("stepper", [{"jumps": [1.0]}, {"passes_slope_on": False}], ids=str)
def test_the_slope_is_evaluated_afresh_after_a_jump_or_if_the_method_lacks_it(stepper):
    log = run([(1.0, True), (2.0, True)], **stepper).log
    assert [entry for entry in log if entry[0] == "slope"] == [("slope", 0.0), ("slope", 1.0)]


def test_a_known_first_slope_is_used():
    assert run([(2.0, True)], slope="given").log[:2] == [
        ("propose", 0.0, "given"),
        ("attempt", 0, 2, "given"),
    ]


def test_a_fixed_step_is_proposed_before_the_field_is_called():
    assert run([(2.0, True)], adaptive=False).log[:2] == [("propose", 0.0, None), ("slope", 0.0)]


def test_the_next_step_starts_from_what_the_gradient_method_returns():
    assert [step.z0 for step in run([(1.0, True), (2.0, True)], shift=10).steps] == [0.0, 11.0]


def test_an_event_ends_the_grid_and_only_accepted_steps_are_searched():
    searched = []

    def locate(clock, step):
        searched.append(step.t1)
        clock.stopped = step.t1 > 1.25
        return 1.25 if clock.stopped else None

    result = run([(2.0, False), (1.0, True), (1.5, True)], locate=locate)
    assert (result.grid, searched, result.log[-1]) == ([0.0, 1.0, 1.25], [1.0, 1.5], ("finish",))


def test_an_interval_without_length_takes_no_step():
    result = run([], end=0.0)
    assert (result.grid, result.log) == ([0.0], [("finish",)])


def test_each_sample_counts_its_own_rejections():
    ends, zeros = np.array([2.0, 2.0]), np.zeros(2)
    script = [(ends, np.array(accepted)) for accepted in ([False, False], [True, False], [False, True])]
    result = run(script, end=ends, z=zeros, start=zeros)
    assert result.rejected.tolist() == [1, 2]
    assert np.stack(result.grid).tolist() == [[0, 0], [2, 0], [2, 2]]
