"""The user's event function, as a function of the packed state."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from nodeflow.ode.field.inference import with_autograd
from nodeflow.ode.field.state import Layout, describe
from nodeflow.ode.torch_internals import needs_autograd

EventFunction = Callable[[Tensor, Any], Tensor]


class EventValues:
    """Calls `function(t, z)`, checks what comes back, and returns it as `[*batch, elements]`."""

    def __init__(self, function: EventFunction, layout: Layout) -> None:
        self._function, self._layout = function, layout
        self._calls_autograd = False

    def __call__(self, t: Tensor, z: Tensor) -> Tensor:
        try:
            values = self._function(t, self._layout.unpack(z.clone()))
        except RuntimeError as error:
            # The search has no graph, which only a function that differentiates its state will miss.
            if self._calls_autograd or not needs_autograd(error):
                raise
            self._function, self._calls_autograd = with_autograd(self._function), True
            return self(t, z)
        if not isinstance(values, Tensor) or not values.is_floating_point():
            given = f"one of dtype {values.dtype}" if isinstance(values, Tensor) else describe(values)
            raise TypeError(
                f"The event function must return a floating-point tensor, not {given}. The event is where "
                "that changes sign, so write z - 1 in place of z > 1."
            )
        if (batch := self._layout.batch) and values.shape[:1] != batch:
            raise ValueError(
                f"With per_sample=True, the event function must return a value or a row for each of the "
                f"{len(t)} samples, not {describe(values)}."
            )
        return values.reshape(*batch, -1)
