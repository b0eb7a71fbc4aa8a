"""Fixed steps in the place of adaptive ones, which a recorded model cannot have."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise
from typing import Any

from torch import Tensor, nn

from nodeflow import ODEBlock, Solver, SolverError, Stats
from nodeflow.block import named_blocks
from nodeflow.export.errors import ExportError
from nodeflow.ode.methods.catalogue import method_of
from nodeflow.ode.methods.tableau import Tableau
from nodeflow.ode.torch_internals import map_tensors

# For each interval that a block solves, the step times of the solve that took the most steps.
Grids = dict[tuple[float, float], list[float]]

MOST_STEPS = 200  # the limit for one solve, since each step is unrolled in the file


def find_grids(model: nn.Module, batches: Iterable[Tensor]) -> dict[ODEBlock, Grids]:
    """Give every block an explicit method, and see which steps it then takes."""
    grids: dict[ODEBlock, Grids] = {}
    names = {block: name for name, block in named_blocks(model).items()}

    def note(block: ODEBlock, stats: Stats, step_times: Tensor) -> None:
        for row in step_times.reshape(len(step_times), -1).T:  # with per_sample, one for each image
            times = row.unique_consecutive().tolist()
            if len(times) > MOST_STEPS + 1:
                raise _too_many_steps(f"{names[block]} takes {len(times) - 1}")
            known, interval = grids.setdefault(block, {}), (times[0], times[-1])
            known[interval] = max(known.get(interval, times), times, key=len)

    with ExitStack() as hooks:
        for block in names:
            block.t_span = (float(block.t_start), float(block.t_end))  # an end may have been learned
            block.solver = _explicit(block.solver)
            hooks.enter_context(block.register_solve_hook(note))
        try:
            for batch in batches:
                model(batch)
        except SolverError as error:
            raise _too_many_steps(f"an explicit method fails on this model ({error})") from error
    for block in names:
        if block.solver.per_sample:
            block.dynamics = _with_time_for_each_row(block.dynamics)  # type: ignore[method-assign]
            block.solver = replace(block.solver, per_sample=False)
    return {block: found for block, found in grids.items() if block.solver.adaptive}


def fix_steps(block: ODEBlock, grids: Grids, parts: int) -> None:
    """Make a block take the steps of `grids`, each in so many equal parts."""
    steps = [step for times in grids.values() for step in pairwise(times)]
    stops = {start + (end - start) * part / parts for start, end in steps for part in range(parts)}
    longest = max(abs(end - start) for start, end in grids) or 1.0
    step_times = tuple(sorted(stops - set(block.solver.jump_times)))
    block.solver = replace(block.solver, step_size=longest, step_times=step_times)


def _explicit(solver: Solver) -> Solver:
    """Replace a stiff method, because it takes its Jacobian from autograd, which the file lacks."""
    if not isinstance(method_of(solver.method), Tableau):
        solver = replace(solver, method="dopri5", step_size=None, max_steps=5 * MOST_STEPS, gradient="aca")
    return replace(solver, compile=False, gradient="aca")


def _with_time_for_each_row(dynamics: Callable[..., Any]) -> Callable[..., Any]:
    """A field that was written for per-sample steps still gets `t` with the shape [batch]."""

    def field(t: Tensor, z: Any, *args: Any) -> Any:
        members: list[Tensor] = []
        map_tensors(members.append, z)
        return dynamics(t.expand(members[0].shape[0]), z, *args)

    return field


def _too_many_steps(finding: str) -> ExportError:
    return ExportError(
        f"An export holds up to {MOST_STEPS} explicit steps of a solve, but {finding}. If the field is not "
        "stiff, try wider tolerances or a longer step_size. Otherwise run the model with Classifier.classify."
    )
