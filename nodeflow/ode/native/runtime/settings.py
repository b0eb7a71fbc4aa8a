"""Copying a plan's methods and step control into the C++ structs, so that no constant is written twice."""

import weakref
from collections.abc import Sequence
from functools import lru_cache
from itertools import zip_longest
from typing import Any

from nodeflow.ode.control import accumulated_error, adaptive, discontinuities, gradient_control
from nodeflow.ode.control.adaptive import AdaptiveSteps
from nodeflow.ode.control.step_size import LOWEST_REMEMBERED_RATIO, PIController
from nodeflow.ode.methods.stiff import RosenbrockTableau, Switch
from nodeflow.ode.methods.tableau import Tableau, stage_time
from nodeflow.ode.native.runtime.structures import Control, Job, Method, Pointers
from nodeflow.ode.per_sample.stepper import DIVERGED_RATIO
from nodeflow.ode.plan import Stepping
from nodeflow.ode.step.power_iteration import FIRST_VECTOR_SHARE
from nodeflow.ode.step.runge_kutta import NEGLIGIBLE
from nodeflow.ode.step.spectral_radius import DECAY_COSINE, STEPS_BETWEEN_ESTIMATES, fast_step
from nodeflow.ode.step.tolerance import level_of

_CONSTANTS = {
    "sliver": adaptive.SLIVER,
    "max_non_finite_in_a_row": adaptive.MAX_NON_FINITE_IN_A_ROW,
    "lowest_remembered_ratio": LOWEST_REMEMBERED_RATIO,
    "diverged_ratio": DIVERGED_RATIO,
    "trusted_ratio": gradient_control.TRUSTED_RATIO,
    "stable_share": gradient_control.STABLE_SHARE,
    "quiet_share": gradient_control.QUIET_SHARE,
    "few_elements": gradient_control.FEW_ELEMENTS,
    "decay_cosine": DECAY_COSINE,
    "steps_between_estimates": STEPS_BETWEEN_ESTIMATES,
    "first_vector_share": FIRST_VECTOR_SHARE,
    "least_share": discontinuities.LEAST_SHARE,
    "halvings": discontinuities.HALVINGS,
    "warning_sum": accumulated_error.WARNING_SUM,
    "min_step_margin": accumulated_error.MIN_STEP_MARGIN,
}
_templates: dict[tuple[int, bool], Job] = {}  # keyed by the id of a `Stepping`, which is slow to hash


def job_for(stepping: Stepping, dense: bool, pointers: Pointers) -> Job:
    """A new job with the solver's settings filled in. `dense` says that outputs lie between the ends."""
    key = id(stepping), dense
    if (template := _templates.get(key)) is None:
        template = _templates[key] = _template(stepping, dense)
        weakref.finalize(stepping, _templates.pop, key, None)
    pointers.to(template)
    return Job.from_buffer_copy(template)


def _template(stepping: Stepping, dense: bool) -> Job:
    job, switch = Job(), stepping.switch
    job.pointers = pointers = Pointers()
    for tableau in (stepping.tableau, *(() if switch is None else (switch.stiff,))):
        interpolant = (stepping.interpolant or tableau.interpolant) if dense else None
        tables = (interpolant.weights, interpolant.extra_stages) if interpolant else ((), ())
        method = _method(tableau, *(tuple(map(tuple, table)) for table in tables))
        member = "explicit_method" if isinstance(tableau, Tableau) else "stiff_method"
        setattr(job, member, pointers.to(method))
    if isinstance(stepping.control, AdaptiveSteps):
        job.control = pointers.to(_control(stepping.control, switch))
        job.level = level_of(stepping.rtol, stepping.atol)
        job.allowed_sum = accumulated_error.allowed_sum(stepping.rtol, job.level)
        if isinstance(stepping.tableau, Tableau):
            job.fast_step = fast_step(stepping.tableau, job.level)
        job.stops = pointers.to_times(sorted({*stepping.control.stops}))
    job.jumps = pointers.to_times(sorted(stepping.jumps.times))
    job.jumps_everywhere = stepping.jumps.everywhere
    return job


@lru_cache(maxsize=64)
def _method(tableau: Tableau | RosenbrockTableau, weights: Any, extra_stages: Any) -> Method:
    stages, pointers = len(tableau.a), Pointers()
    tableau = tableau.with_defects if weights and isinstance(tableau, RosenbrockTableau) else tableau
    rows = [*tableau.a, *extra_stages]

    def matrix(*lines: Sequence[float], least: float = NEGLIGIBLE) -> int:
        padded = (x for line in lines for x, _ in zip_longest(line, rows, fillvalue=0.0))
        return pointers.to_array("d", (x if abs(x) > least else 0.0 for x in padded))

    method = Method(stages=stages, all_stages=len(rows), powers=len(weights))
    method.a, method.b = matrix(*rows), matrix(tableau.b)
    method.pointers, method.interpolant = pointers, matrix(*weights, least=0.0)
    method.error = matrix([x - y for x, y in zip(tableau.b, tableau.b_embedded or tableau.b, strict=True)])
    if tableau.b_embedded:
        method.error_order, method.error_constant = tableau.error_order, tableau.error_constant
        method.error_underestimate = tableau.error_underestimate
    if isinstance(tableau, RosenbrockTableau):
        method.times, method.gamma = matrix(tableau.times), tableau.gamma
        method.c, method.d = matrix(*tableau.c), matrix(tableau.d)
    else:
        method.times = matrix([stage_time(row) for row in rows])
        method.first_same_as_last = tableau.first_same_as_last
        of_slopes, method.of_end_slope, of_states = tableau.stage_difference
        method.of_slopes, method.of_states = matrix(of_slopes), matrix(of_states)
        method.stability_limit = tableau.stability_limit
    return method


def _control(steps: AdaptiveSteps, switch: Switch | None) -> Control:
    """Each member of the struct takes the setting or the constant of its name, which must exist."""
    assert isinstance(steps.controller, PIController)
    values = _CONSTANTS | vars(steps) | vars(steps.controller)
    values["first_step"] = steps.first_step or 0.0
    values["gain"], values["previous_gain"] = steps.controller.gains
    values["most_shortening"] = accumulated_error.MOST_SHORTENING if steps.tightens else 1.0
    values["loosest_tangent_atol"] = gradient_control.loosest_tangent_atol(steps)
    values |= vars(switch) if switch else {"limit": 0.0, "stiff_steps": 0, "calm_steps": 0}
    values["stiffness_limit"] = values["limit"]
    return Control(*[values[name] for name, *_ in Control._fields_])
