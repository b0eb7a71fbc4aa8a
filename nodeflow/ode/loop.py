"""The one integration loop."""

from typing import Any, Protocol

from torch import Tensor

from nodeflow.ode.control.base import Controller
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time


class GradientMethod(Protocol):
    """Decides what becomes of an accepted step's graph."""

    outputs: BatchedOutputs

    def record(self, step: Step) -> Step:
        """Take an accepted step. Return it as the next step should start from it."""


class EventLocator(Protocol):
    """Looks for an event."""

    def locate(self, step: Step) -> Time | None:
        """The time of the event, if `step` holds it."""


def integrate(
    stepper: Stepper,
    controller: Controller,
    gradient_method: GradientMethod,
    z: Tensor,
    locator: EventLocator | None = None,
) -> tuple[list[Time], int]:
    """Step from the start of the clock to its end, or to an event. Return the grid and the rejections.

    The stepper is the method, the controller chooses the steps, and the recorder is the gradient method,
    which holds the results afterwards. None of the three knows which the other two are.
    """
    clock, outputs = stepper.clock, gradient_method.outputs
    t, grid, rejected = clock.start, [clock.start], 0
    slope: Any = None  # at (t, z), once it is known
    while not (clock.is_over(t) or outputs.stopped):
        if slope is None:
            z = stepper.copy_of_state(z) if outputs.need_last_state else z
            slope = stepper.first_slope(t, z) if stepper.adaptive else None
        t1 = controller.propose(t, z, slope)
        # A fixed step is announced before the field is called for it.
        step = stepper.attempt(t, t1, z, stepper.first_slope(t, z) if slope is None else slope)
        if controller.accepts(step):
            step.stages = None  # they have served to judge the step, and a recorder may keep it
            event_time = None if locator is None else locator.locate(step)
            if event_time is not None:
                outputs.stop_at(event_time, step)
            step = gradient_method.record(step)
            t, z, slope = step.t1, step.z1, None if clock.jumps_at(step.t1) else step.end_slope
            grid.append(t if event_time is None else event_time)
        else:
            stepper.undo_attempt()
            rejected += 1
        del step  # before the next attempt builds its graph
    controller.finish()
    return grid, rejected
