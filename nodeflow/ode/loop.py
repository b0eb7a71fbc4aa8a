"""The one integration loop."""

from typing import Protocol

from torch import Tensor

from nodeflow.ode.control.base import Controller
from nodeflow.ode.step.events import EventWatch
from nodeflow.ode.step.outputs import Outputs
from nodeflow.ode.step.stepper import Step, Stepper


class Recorder(Protocol):
    """Decides what becomes of an accepted step's graph."""

    outputs: Outputs

    def record(self, step: Step) -> Step:
        """Take an accepted step. Return it as the next step should start from it."""


def integrate(
    stepper: Stepper, controller: Controller, recorder: Recorder, z: Tensor, watch: EventWatch | None = None
) -> tuple[list[float], int]:
    """Step from the start of the clock to its end, or to an event. Return the grid and the rejections.

    The stepper is the method, the controller chooses the steps, and the recorder is the gradient method,
    which holds the results afterwards. None of the three knows which the other two are.
    """
    clock = stepper.clock
    t, slope = clock.start, None
    grid, rejected = [float(t)], 0
    while t != clock.end and not recorder.outputs.stopped:
        if slope is None:
            slope = stepper.first_slope(t, z)
        step = stepper.attempt(t, controller.propose(t, z, slope), z, slope)
        if controller.accepts(step):
            event_time = None if watch is None else watch.locate(step)
            if event_time is not None:
                recorder.outputs.stop_at(event_time)
            step = recorder.record(step)
            t, z, slope = step.t1, step.z1, None if clock.jumps_at(step.t1) else step.end_slope
            grid.append(float(t) if event_time is None else event_time)
        else:
            stepper.undo_attempt()
            rejected += 1
        del step  # before the next attempt builds its graph
    controller.finish()
    return grid, rejected
