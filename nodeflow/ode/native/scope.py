"""Which solves the native engine takes on, as far as that shows without looking into the field."""

import torch

from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.step_size import PIController
from nodeflow.ode.field.state import Layout
from nodeflow.ode.native.codegen.graph import check_size
from nodeflow.ode.native.refusal import NotWorthCompiling, Refusal, too_large
from nodeflow.ode.native.runtime.build import find_compiler
from nodeflow.ode.native.trace.calls import is_ordinary
from nodeflow.ode.plan import Plan, Problem
from nodeflow.ode.torch_internals import in_operation_mode

_MOST_STIFF_UNKNOWNS = 128


def check_scope(problem: Problem, plan: Plan, layout: Layout) -> None:
    stepping, control, members = plan.stepping, plan.stepping.control, layout.leaves(problem.z0)
    if not all(map(is_ordinary, members)):
        raise Refusal("its state is not an ordinary tensor on the CPU")
    if not {*layout.dtypes} <= {torch.float32, torch.float64}:
        raise Refusal("its state is neither float32 nor float64")
    if problem.event is not None:
        raise Refusal("the solve has an event")
    if plan.gradient != "aca" and torch.is_grad_enabled():
        raise Refusal(f"its gradient is {plan.gradient}, not aca")
    if stepping.norm is not None and stepping.adaptive:
        raise Refusal("the solve has a norm of its own")
    if isinstance(control, AdaptiveSteps) and not isinstance(control.controller, PIController):
        raise NotWorthCompiling("the solve has a step controller of its own")
    if stepping.wrappers:
        raise Refusal("the solve has callbacks or max_num_steps")
    if plan.sync_steps and torch.distributed.is_available() and torch.distributed.is_initialized():
        raise Refusal("its steps are synchronised between processes")
    if in_operation_mode() or torch.is_anomaly_enabled():
        raise NotWorthCompiling("anomaly detection or a tracer needs to see its operations")
    if not (size := sum(member.numel() for member in members)):
        raise NotWorthCompiling("its state is empty")
    check_size(size)
    if stepping.stiff_name and sum(layout.sizes) > _MOST_STIFF_UNKNOWNS:
        raise too_large(f"its Jacobian has more than {_MOST_STIFF_UNKNOWNS} rows")
    find_compiler()
