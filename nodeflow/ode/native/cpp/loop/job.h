// The structs that Python and the loop share. runtime/structures.py parses this file, so a member must be an
// Index, a double, a pointer or Times, with no initial value.
#pragma once
#include "../field.h"

struct Method {
    // Without and with those that only the interpolant needs, or for a Rosenbrock method only its defects.
    Index stages, all_stages;
    Index powers, first_same_as_last, error_order;
    const double *a, *times, *b, *error, *interpolant;
    double error_constant, error_underestimate;
    double stability_limit;  // this and the `StageDifference`: of an explicit method
    const double *of_slopes, *of_states;
    double of_end_slope;
    double gamma;  // this and the rest: of a Rosenbrock method
    const double *c, *d;
};

struct Control {
    double first_step, min_step, max_step, max_steps, safety, min_factor, max_factor, gain, previous_gain;
    double sliver, lowest_remembered_ratio, diverged_ratio;
    Index force_min_step, shrink_after_accepting, even_finish, max_non_finite_in_a_row;
    double trusted_ratio, stable_share, quiet_share, decay_cosine, first_vector_share, least_share;
    Index control_gradient, few_elements, steps_between_estimates, halvings;
    double most_shortening, warning_sum, stiffness_limit;
    Index stiff_steps, calm_steps;
};

struct Times {
    const double* values;
    Index count;
};

// Of one clock: the whole state's, or one sample's.
struct Progress {
    double t, size, warm_step;  // `size` may come in as a warm start
    Index accepted, rejected, stiff;
};

enum Status : Index {
    DONE,
    PAUSED,
    NON_FINITE,
    TOO_SHORT,
    OUT_OF_STEPS,
    FAULT,
    OUT_OF_MEMORY,
    NEEDS_TANGENT
};

struct Job {
    const Field* field;
    const Method *explicit_method, *stiff_method;  // with both, the first changes over to the second
    const Control* control;                        // null for fixed steps
    Times stops, jumps;  // ascending; for fixed steps, `stops` is the grid as [count, rows]
    Index jumps_everywhere;

    Index rows, members;  // the state has one row for each clock
    const Index* member_sizes;
    const void *rtol, *atol;  // for each element, or null where the two numbers below do
    double same_rtol, same_atol;
    double level, rounding, noise, fast_step, allowed_sum;
    const bool* has_small_weight;  // for each row
    Index has_kinks, uses_time;
    Index moving_outcomes, fixed_outcomes;  // of the field's comparisons

    Times outputs;  // [count, rows]
    Index end_only, z0_has_gradient;
    double budget;          // in bytes; negative if there will be no backward pass
    Index max_checkpoints;  // or 0
    Index slice;            // after so many steps, Python gets the chance to interrupt

    const void* const* tensors;
    const void *z0, *first_direction;
    void* z;  // the outputs; after a failure, the first is the state reached
    Progress* progress;

    Index failed_row, evaluations, saved_bytes, has_jumped, has_tightened, has_accumulated_error;
    Times grid;  // [count, rows]: a clock with fewer steps repeats its last time
    void* solve;
};
