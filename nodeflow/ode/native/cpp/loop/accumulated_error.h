// control/accumulated_error.py, for one clock: tightening the tolerances of a long solve.
#pragma once
#include "clock.h"

struct AccumulatedError {
    double sum;

    // The error ratio of a step of this size, by the tightened tolerances.
    double tightened(const Job& job, const Clock& clock, Index order, double ratio, double size) const {
        if (sum <= job.allowed_sum) return ratio;
        const double most_factor = smaller(power(job.control->most_shortening, order), job.level / job.noise);
        const double factor = smaller(__builtin_exp(sum / job.allowed_sum - 1), most_factor);
        const double most_steps = smaller(job.control->max_steps, 1e30) / 2;
        const double of_shortest =
            power(smaller(size * quotient(most_steps, magnitude(clock.end - clock.start)), 1e3), order);
        return larger(ratio, smaller(ratio * factor, of_shortest));
    }

    void add(Job& job, double error) {
        sum += error;
        job.has_accumulated_error |= sum > job.control->warning_sum * larger(job.noise / job.level, 1.0);
    }
};
