"""The whole solve as machine code: a faster way to the Python loop's result.

`trace` finds out what the field computes, `codegen` writes that as C++, and `build` compiles it. The loop is
hand-written in `cpp`, compiled once for each precision, and calls the field through pointers.
"""

from nodeflow.ode.native.engine import NativeSolve as NativeSolve
from nodeflow.ode.native.refusal import NotWorthCompiling as NotWorthCompiling
from nodeflow.ode.native.refusal import Refusal as Refusal
from nodeflow.ode.native.trace.recognition import refuse_outer_field as refuse_outer_field
