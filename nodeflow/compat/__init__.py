"""torchdiffeq's functions, translated onto nodeflow's loop."""

from nodeflow.compat.dense import odeint_dense
from nodeflow.compat.functions import odeint, odeint_adjoint, odeint_event

__all__ = ["odeint", "odeint_adjoint", "odeint_dense", "odeint_event"]
