"""How finely a case is solved, and how close to the closed form it must then come."""

from nodeflow.ode.methods.catalogue import METHODS
from tests.ode.combinations.table import STIFF

# By the method's order: the step size and the error that it may leave, which is two to five times what it
# does leave. No output time lies on these grids.
_FIXED_STEPS = {1: (0.0041, 3e-2), 2: (0.0147, 2e-3), 3: (0.0293, 3e-4), 4: (0.0437, 1e-4), 5: (0.0437, 1e-5)}
_TOLERANCES = {1: 1e-5, 2: 1e-5, 3: 1e-6, 4: 1e-7, 5: 1e-7}
# The tolerances bound the state's error in one step, and the errors here are those of whole gradients.
_ALLOWED_TOLERANCES = 200
# Below float64: the least tolerance that rounding lets a solve meet, and the error that rounding may leave.
_ROUNDING = {"float32": (1e-6, 1e-4), "mixed_tuple": (1e-6, 1e-4), "float16": (1e-4, 2e-2)}


def step_size(case):
    return _FIXED_STEPS[_order(case)][0]


def tolerance(case):
    # Fehlberg's two solutions nearly agree, so their difference is far below the error of either.
    return _accuracy_of_a_step(case) / (100 if case.method == "fehlberg2" else 1)


def allowed_error(case):
    errors = [_ROUNDING.get(case.state, (0, 0))[1]]
    if case.steps == "fixed":
        errors.append(_FIXED_STEPS[_order(case)][1])
    if case.steps == "adaptive" or case.gradient == "adjoint_by_dopri5":
        errors.append(_ALLOWED_TOLERANCES * _accuracy_of_a_step(case))
    return max(errors)


def _accuracy_of_a_step(case):
    return max(_TOLERANCES[_order(case)], _ROUNDING.get(case.state, (0, 0))[0])


def _order(case):
    """Orders above 5 are treated alike."""
    return 5 if case.method in STIFF else min(METHODS[case.method].order, 5)
