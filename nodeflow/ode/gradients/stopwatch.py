"""Timing the part of a backward pass that belongs to one solve."""

from time import perf_counter

from torch import Tensor

from nodeflow.ode.solution import Stats
from nodeflow.ode.torch_internals import after_backward_pass, is_transformed


def time_backward(start: Tensor, result: Tensor, stats: Stats) -> None:
    """Add to `stats` the time that gradients take to get from `result` back to `start`."""
    if result.grad_fn is None or result is start or is_transformed():
        return
    began: list[float] = []

    def end(*_: object) -> None:
        if began:
            stats.backward_seconds += perf_counter() - began.pop()

    def begin(_: object) -> None:
        began[:] = [perf_counter()]
        # If the first state needs no gradient, the solve lasts until the whole pass is over.
        after_backward_pass(end)

    result.grad_fn.register_prehook(begin)
    if start.grad_fn is not None:
        start.grad_fn.register_prehook(end)
