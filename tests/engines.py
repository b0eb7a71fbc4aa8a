"""Seeing which engine really did the work, which `odeint` does not report and `stats` could misreport."""

from nodeflow.ode import native, run
from nodeflow.ode.errors import SolverError
from nodeflow.ode.step.compiled import engine, kernel
from tests.fallbacks import CANNOT_COMPILE, TAKES_NO_STEP


class EngineLog:
    """What the compiled engines do during one test.

    Attributes:
        ran: The engines whose own code ran: a native solve, or a kernel of the Inductor engine.
        refusals: Why the native engine handed a solve on.
    """

    def __init__(self, monkeypatch):
        self.ran, self.refusals, self._kinds = set(), [], {}
        # What earlier tests compiled, failed to compile or had explained must not decide this one.
        monkeypatch.setattr(engine, "_CACHE", self._kinds)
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

    @property
    def failed_to_compile(self):
        """Whether the Inductor engine gave up on a field, in the forward or the backward pass."""
        return any(kind.failed for kind in self._kinds.values())

    def assert_ran(self, name):
        """The engine `name` ran, and handed no solve on."""
        handed_on = self.refusals if name == "native" else self.failed_to_compile
        assert self.ran == {name} - {"python"} and not handed_on, (
            f"The {name} engine should have run every solve. Ran: {self.ran or 'python'}. "
            f"Handed on: {handed_on}. If it cannot run this test, list the test in tests/fallbacks.py."
        )

    def assert_fell_back(self, name, reason):
        """The engine `name` handed a solve on, for a `reason` of those in `tests.fallbacks`."""
        if name == "native":
            assert self.refusals and all(reason in given for given in self.refusals), self.refusals
        else:
            assert self._kinds, "No solve reached the Inductor engine."
            assert not self.ran
            assert reason == (CANNOT_COMPILE if self.failed_to_compile else TAKES_NO_STEP)
