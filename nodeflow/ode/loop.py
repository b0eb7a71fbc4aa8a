"""The one integration loop, which defines a solve."""

from typing import Any, Protocol

from torch import Tensor

from nodeflow.ode.control.base import Controller
from nodeflow.ode.step.elementwise import Numbers, any_of, negation
from nodeflow.ode.step.outputs import BatchedOutputs
from nodeflow.ode.step.stepper import Step, Stepper
from nodeflow.ode.time.clock import Time


class GradientMethod(Protocol):
    """Decides what becomes of an accepted step's graph, and holds the results."""

    outputs: BatchedOutputs

    def record(self, step: Step) -> Step:
        """Take an accepted step. Return it as the next step should start from it."""


class EventLocator(Protocol):
    def locate(self, step: Step) -> Time | None:
        """The time of the event, if it falls in `step`. It then stops the clock."""


def integrate(
    stepper: Stepper,
    controller: Controller,
    gradient_method: GradientMethod,
    z: Tensor,
    slope: Any = None,
    locator: EventLocator | None = None,
) -> tuple[list[Time], Numbers]:
    """Step from the start of the clock to its end, or to an event.

    The stepper computes a step, the controller decides where it ends and whether it is accepted, and the
    gradient method records it. `slope` is the field's value at the current state, or None while unknown.

    Returns:
        The times that were reached, and the number of rejected attempts.
    """
    clock, outputs = stepper.clock, gradient_method.outputs
    t, grid, rejected = clock.start, [clock.start], 0
    while not clock.is_over(t):
        if slope is None:
            z = stepper.copy_of_state(z) if outputs.need_last_state else z
            slope = stepper.first_slope(t, z) if stepper.adaptive else None
        t1 = controller.propose(t, z, slope)
        # torchdiffeq's callbacks expect to hear of a fixed step before the field is called for it.
        step = stepper.attempt(t, t1, z, stepper.first_slope(t, z) if slope is None else slope)
        accepted = controller.accepts(step)
        rejected = rejected + (t1 != t) * negation(accepted)
        if any_of(accepted):
            stepper.accept(step, accepted)
            event_time = None if locator is None else locator.locate(step)
            if event_time is not None:
                outputs.stop_at(event_time, step)
            step = gradient_method.record(step)
            t, z, slope = step.t1, step.z1, None if clock.jumps_at(step.t1) else step.end_slope
            grid.append(t if event_time is None else event_time)
        else:
            stepper.undo_attempt()
        del step  # which frees its graph before the next attempt builds one
    controller.finish()
    return grid, rejected
