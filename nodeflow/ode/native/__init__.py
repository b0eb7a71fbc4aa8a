"""The native engine, which runs a whole solve as compiled C++ and gives the Python loop's result.

`trace` records what the field computes, `codegen` writes that as C++, and `runtime` compiles and calls it.
The loop in `cpp` is compiled once for each precision, and calls the field through function pointers.
"""

from nodeflow.ode.native.engine import NativeSolve as NativeSolve
from nodeflow.ode.native.refusal import NotWorthCompiling as NotWorthCompiling
from nodeflow.ode.native.refusal import Refusal as Refusal
from nodeflow.ode.native.trace.lookup import refuse_outer_field as refuse_outer_field
