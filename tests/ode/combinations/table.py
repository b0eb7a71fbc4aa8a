"""The settings of a solve as one table: their values, and the rules for those that do not go together.

A case takes one value of each dimension. Unless a rule applies to it, it must run on the engine that it
names and agree with the closed form. A new setting is a dimension or a value here, and a line in `calls.py`,
`problem.py` or `fields.py` that gives it its meaning.
"""

from collections import namedtuple
from enum import IntEnum

from nodeflow.ode.methods.catalogue import METHODS

TORCHDIFFEQ = ("odeint", "odeint_adjoint", "odeint_event")
STIFF = ("rodas5p", "auto")
FIXED_ONLY = tuple(name for name, tableau in METHODS.items() if not tableau.b_embedded)
ADJOINTS = ("adjoint", "adjoint_by_dopri5")
TIME_TABLES = ("table", "learned_table")

DIMENSIONS = {
    "entry": ("solve", "ODEBlock", *TORCHDIFFEQ),
    "engine": ("python", "native", "inductor"),
    "gradient": ("aca", "naive", *ADJOINTS, "no_grad"),
    "method": (*METHODS, *STIFF),
    "steps": ("adaptive", "fixed"),
    "controller": ("i", "pi", "own_controller"),
    "per_sample": (False, True),
    "memory": ("kept", "partly_kept", "replayed", "max_checkpoints"),
    "control_gradient": (False, True),
    "state": ("tensor", "transposed", "float32", "float16", "complex", "tuple", "mixed_tuple", "dict"),
    "times": ("ends", "many", "decreasing", "repeated", "learned", *TIME_TABLES),
    "event": ("no_event", "event_met", "event_missed"),
    "habit": ("module", "args", "captures_leaf", "captures_computed", "counts", "in_place", "calls_autograd"),
}


class Case(namedtuple("Case", DIMENSIONS)):
    def __str__(self):
        """A flag appears by its name, if it is set."""
        return "-".join(name if value is True else value for name, value in self._asdict().items() if value)


class Outcome(IntEnum):
    """What becomes of a case. A greater one tests more."""

    CANNOT_BE_WRITTEN = 0
    REFUSED = 1
    FALLS_BACK = 2
    RUNS = 3


class Rule:
    """Applies to a case that has, in every dimension of `when`, the value or one of the values given.

    Args:
        reason: Why the case is an exception.
        message: A pattern for what the user is told.
        error: The type of a refusal.
    """

    def __init__(self, reason, message=None, error=ValueError, **when):
        self.reason, self.message, self.error = reason, message, error
        self.when = {name: given if isinstance(given, tuple) else (given,) for name, given in when.items()}
        assert all({*values} <= {*DIMENSIONS[name]} for name, values in self.when.items()), reason

    def applies_to(self, case):
        return all(getattr(case, name) in values for name, values in self.when.items())


def _other_than(name, *values):
    return tuple(value for value in DIMENSIONS[name] if value not in values)


# The entry point has no way to ask for these.
CANNOT_BE_WRITTEN = [
    Rule("torchdiffeq has no per-sample steps", entry=TORCHDIFFEQ, per_sample=True),
    Rule("torchdiffeq has one controller", entry=TORCHDIFFEQ, controller=("pi", "own_controller")),
    Rule("torchdiffeq has no max_checkpoints", entry=TORCHDIFFEQ, memory="max_checkpoints"),
    Rule("torchdiffeq has no control_gradient", entry=TORCHDIFFEQ, control_gradient=True),
    Rule("torchdiffeq has no naive gradient", entry=TORCHDIFFEQ, gradient="naive"),
    Rule("torchdiffeq passes no args", entry=TORCHDIFFEQ, habit="args"),
    Rule("torchdiffeq's rk4 is the 3/8 rule, not the classical one", entry=TORCHDIFFEQ, method="rk4"),
    Rule(
        "torchdiffeq's method names decide the kind of steps, and only Heun's has one for each",
        entry=TORCHDIFFEQ,
        method=_other_than("method", *FIXED_ONLY, "heun_euler"),
        steps="fixed",
    ),
    Rule("those names mean fixed steps", entry=TORCHDIFFEQ, method=FIXED_ONLY, steps="adaptive"),
    Rule("odeint has no adjoint", entry="odeint", gradient=ADJOINTS),
    Rule("odeint_adjoint has only the adjoint", entry="odeint_adjoint", gradient="aca"),
    Rule("odeint_event needs an event", entry="odeint_event", event="no_event"),
    Rule("odeint_event takes only a start", entry="odeint_event", times=("many", "repeated", *TIME_TABLES)),
    Rule("torchdiffeq looks for an event without end", entry=TORCHDIFFEQ, event="event_missed"),
]

REFUSALS = [
    Rule(
        "adaptive steps need an error estimate",
        "has no error estimate, so it needs a step_size",
        method=FIXED_ONLY,
        steps="adaptive",
    ),
    Rule("a controller chooses the steps", "takes no step_size", controller="own_controller", steps="fixed"),
    Rule(
        "it would have to differentiate Python",
        "cannot differentiate your own",
        controller="own_controller",
        gradient="naive",
    ),
    Rule("auto reads stiffness from adaptive steps", "takes no step_size", method="auto", steps="fixed"),
    Rule(
        "only ACA keeps the samples apart",
        "does not support per_sample=True",
        per_sample=True,
        gradient=("naive", *ADJOINTS),
    ),
    Rule(
        "only ACA replays from checkpoints",
        "max_checkpoints limits the states that ACA replays from",
        memory="max_checkpoints",
        gradient=("naive", *ADJOINTS),
    ),
    Rule(
        "a stiff system blows up backwards",
        "backward solve cannot use (rodas5p|auto)",
        gradient="adjoint",
        method=STIFF,
    ),
    Rule(
        "odeint_adjoint checks its backward solve, needed or not",
        "backward solve cannot use (rodas5p|auto)",
        entry="odeint_adjoint",
        gradient="no_grad",
        method=STIFF,
    ),
    Rule("shared steps need shared times", "need per_sample=True", times=TIME_TABLES, per_sample=False),
    Rule(
        "torchdiffeq's events have no outputs on the way",
        "With an event_fn, `t` is a start and a time beyond it",
        entry=TORCHDIFFEQ,
        event="event_met",
        times=("many", "repeated", *TIME_TABLES),
    ),
    Rule("torchdiffeq has no such method", "Invalid method", entry=TORCHDIFFEQ, method="tsit5"),
]

# The Python engine solves these, and the user is told so in the log or in a warning.
_IN_PYTHON = "It runs on the python engine"
FALLBACKS = [
    Rule(
        "the native loop locates no events",
        "the solve has an event",
        engine="native",
        event=("event_met", "event_missed"),
    ),
    Rule(
        "the native loop has only ACA",
        "its gradient is (naive|adjoint), not aca",
        engine="native",
        gradient=("naive", *ADJOINTS),
    ),
    Rule(
        "the native loop has two dtypes",
        "neither float32 nor float64",
        engine="native",
        state=("float16", "complex"),
    ),
    Rule(
        "the native loop holds its times constant",
        "its times need a gradient",
        engine="native",
        times=("learned", "learned_table"),
        gradient=_other_than("gradient", "no_grad"),
    ),
    Rule(
        "native code calls no Python",
        "a step controller of its own",
        engine="native",
        controller="own_controller",
    ),
    Rule("native code would skip the count", "it changes Python objects", engine="native", habit="counts"),
    Rule(
        "native code would change a copy of the state",
        "it changes the state in place",
        engine="native",
        entry=TORCHDIFFEQ,
        habit="in_place",
    ),
    Rule("only explicit steps are compiled", _IN_PYTHON, engine="inductor", method=STIFF),
    Rule("only shared steps are compiled", _IN_PYTHON, engine="inductor", per_sample=True),
    Rule(
        "a graph would skip the count, and Dynamo does not trace autograd",
        "cannot compile this field and runs it eagerly",
        engine="inductor",
        habit=("counts", "calls_autograd"),
    ),
    Rule(
        "a graph would change a copy of the state",
        _IN_PYTHON,
        engine="inductor",
        entry=TORCHDIFFEQ,
        habit="in_place",
    ),
]

# The first kind that has a rule for a case decides its outcome.
RULES = {
    Outcome.CANNOT_BE_WRITTEN: CANNOT_BE_WRITTEN,
    Outcome.REFUSED: REFUSALS,
    Outcome.FALLS_BACK: FALLBACKS,
}


def expected_of(case):
    """The outcome of `case`, and the rules that lead to it."""
    for outcome, rules in RULES.items():
        if applying := [rule for rule in rules if rule.applies_to(case)]:
            return outcome, applying
    return Outcome.RUNS, []
