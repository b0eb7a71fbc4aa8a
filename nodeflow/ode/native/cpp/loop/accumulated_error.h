// Mirrors control/accumulated_error.py for one row: the tolerances tighten as a long solve's errors add up.
#pragma once
#include "controller.h"

struct AccumulatedError {
    double sum;

    // The error ratio that a step of this size has under the tightened tolerances.
    double tightened(Job& job, const Controller& own, Index order, double ratio, double size) const {
        if (sum <= job.allowed_sum) return ratio;
        const double most_factor = smaller(power(job.control->most_shortening, order), job.level / job.noise);
        job.has_tightened |= most_factor > 1;
        const double result = ratio * smaller(__builtin_exp(sum / job.allowed_sum - 1), most_factor);
        const double max_steps = job.control->max_steps, length = magnitude(own.clock.end - own.clock.start);
        double shortest = job.control->min_step_margin * job.control->min_step;
        if (own.accepted + own.rejected > max_steps / 4) shortest = larger(shortest, 2 * length / max_steps);
        if (!shortest) return larger(ratio, result);
        return larger(ratio, smaller(result, power(smaller(size / shortest, 1e3), order)));
    }

    void add(Job& job, double error) {
        sum += error;
        job.has_accumulated_error |= sum > job.control->warning_sum * larger(job.noise / job.level, 1.0);
    }
};
