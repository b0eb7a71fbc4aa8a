"""The arithmetic of one Rosenbrock step."""

from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from nodeflow.ode.methods.stiff import RosenbrockTableau
from nodeflow.ode.step.runge_kutta import Sum
from nodeflow.ode.step.stiff.jacobian import Linearisation, as_real_rows, from_real_rows
from nodeflow.ode.step.stiff.linear_system import LinearSystems


def rosenbrock_stages(
    fields: Sequence[Callable[[Tensor], Tensor]],
    tableau: RosenbrockTableau,
    linear: Linearisation,
    h: float | Tensor,
    z0: Tensor,
    slope: Tensor,
) -> list[Tensor]:
    """The stages k of `RosenbrockTableau`. `fields[i - 1]` evaluates the field at the time of stage i."""
    count, unknowns = linear.by_time.shape
    identity = torch.eye(unknowns, dtype=linear.by_state.dtype, device=z0.device)
    each_h = h.reshape(-1, 1, 1) if isinstance(h, Tensor) else h
    # Both sides of the formula are divided by gamma, which saves an operation in each stage.
    systems = LinearSystems((identity - tableau.gamma * each_h * linear.by_state) / tableau.gamma)
    drift = h * from_real_rows(linear.by_time, z0)

    stages: list[Tensor] = []
    for i, (a, c, d) in enumerate(_sums(tableau)):
        if i > 0:
            slope = fields[i - 1](a.added_to(z0, h, stages))
            slope = c.added_to(slope, 1.0, stages)
        forcing = torch.add(slope, drift, alpha=d) if d else slope
        if z0.is_complex():
            stages.append(from_real_rows(systems.solve(as_real_rows(forcing, count)), z0))
        else:  # reshaping is skipped, because it would add two nodes to the graph
            stages.append(systems.solve(forcing))
    return stages


@cache
def _sums(tableau: RosenbrockTableau) -> list[tuple[Sum, Sum, float]]:
    return list(zip(map(Sum.of, tableau.a), map(Sum.of, tableau.c), tableau.d, strict=True))
