// The structs that Python and the loop share. runtime/structures.py parses this file, so a member must be an
// Index, a double, a pointer or Times, with no initial value.
#pragma once
#include "../field.h"

struct Method {
    // `all_stages` also counts the stages that serve only the interpolant, or the estimate of its error.
    Index stages, all_stages;
    Index powers, first_same_as_last, error_order;
    const double *a, *times, *b, *error, *interpolant;
    double error_constant, error_underestimate;
    double stability_limit;  // this and the next three members describe an explicit method
    const double *of_slopes, *of_states;
    double of_end_slope;
    double gamma;  // this, `c` and `d` describe a Rosenbrock method
    const double *c, *d;
};

struct Control {
    double first_step, min_step, max_step, max_steps, safety, min_factor, max_factor, gain, previous_gain;
    double sliver, lowest_remembered_ratio, diverged_ratio;
    Index force_min_step, shrink_after_accepting, even_finish, max_non_finite_in_a_row;
    double trusted_ratio, stable_share, quiet_share, decay_cosine, first_vector_share, least_share;
    Index control_gradient, few_elements, steps_between_estimates, halvings;
    double most_shortening, warning_sum, min_step_margin, loosest_tangent_atol, stiffness_limit;
    Index stiff_steps, calm_steps;
};

struct Times {
    const double* values;
    Index count;
};

// The progress of one row. A row is the whole state, or with `per_sample` one sample.
struct Progress {
    double t, size, warm_step;  // Python may set `size`, as a warm start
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
    const Method *explicit_method, *stiff_method;  // with both, a row switches once it is stiff
    const Control* control;                        // null for fixed steps
    Times stops, jumps;  // ascending; for fixed steps, `stops` is the grid as [count, rows]
    Index jumps_everywhere;

    Index rows, width, members;  // each row has its own time and step size, and `width` elements
    const Index* member_sizes;
    const void *rtol, *atol;  // one for each element, or null if `same_rtol` or `same_atol` applies
    double same_rtol, same_atol;
    double level, rounding, noise, fast_step, allowed_sum;
    const bool* has_small_weight;  // for each row
    Index has_kinks;
    Index moving_outcomes, fixed_outcomes;  // of the field's comparisons

    Times outputs;  // [count, rows]
    Index end_only, z0_has_gradient;
    double budget;          // in bytes; negative if there will be no backward pass
    Index max_checkpoints;  // 0 means no limit
    Index slice;            // the loop pauses after this many steps, so that Python can interrupt it

    const void* const* tensors;
    const void *z0, *first_direction;
    void* z;  // the outputs; after a failure, the first is the state reached
    Progress* progress;

    Index failed_row, evaluations, saved_bytes, has_jumped, has_tightened, has_accumulated_error;
    Times grid;  // the step times as [count, rows]; a row with fewer steps repeats its last time
    void* solve;
};
