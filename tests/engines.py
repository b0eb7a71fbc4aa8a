"""Seeing which engine really did the work, which `odeint` does not report and `stats` could misreport."""

from nodeflow.ode import native, run
from nodeflow.ode.errors import SolverError
from nodeflow.ode.step.compiled import engine, kernel


class EngineLog:
    """What the compiled engines do during one test.

    Attributes:
        ran: The engines whose own code ran: a native solve, or a kernel of the Inductor engine.
        refusals: Why the native engine handed a solve on.
    """

    def __init__(self, monkeypatch):
        self.ran, self.refusals = set(), []
        # What earlier tests compiled, failed to compile or had explained must not decide this one.
        monkeypatch.setattr(engine, "_KINDS", {})
        monkeypatch.setattr(run, "_explained", set())
        native_solve, run_kernel = native.NativeSolve, kernel.Kernel.run
        log = self

        class LoggedSolve:
            def __init__(self, problem, plan):
                self._arguments = problem, plan

            def solve(self):
                try:
                    result = native_solve(*self._arguments).solve()
                except native.Refusal as refusal:
                    log.refusals.append(str(refusal))
                    raise
                except SolverError:  # the native loop ran, and found that the solve fails
                    log.ran.add("native")
                    raise
                log.ran.add("native")
                return result

        def logged_run(compiled, inputs):
            results = run_kernel(compiled, inputs)
            self.ran.add("inductor")
            return results

        monkeypatch.setattr(native, "NativeSolve", LoggedSolve)
        monkeypatch.setattr(kernel.Kernel, "run", logged_run)
